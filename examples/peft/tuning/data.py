"""Made-up instructions, so that the example downloads no data. Put your own here."""

import random

CITIES = ["Oslo", "Lima", "Cairo", "Delhi", "Rome", "Quito", "Perth", "Seoul"]
DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday"]
TEMPLATE = "Request: a train from {} to {} on {}. Answer: day {} | to {} | from {}."


def instructions(count: int, rng: random.Random) -> list[str]:
    """Requests, each with its answer in a form that the model must learn."""
    trips = [(*rng.sample(CITIES, 2), rng.choice(DAYS)) for _ in range(count)]
    return [TEMPLATE.format(*trip, *reversed(trip)) for trip in trips]

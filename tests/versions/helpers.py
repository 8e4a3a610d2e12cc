"""A server's model that moves in every way, and its published versions."""

from functools import cache

import numpy as np

from m22_flwr.versions.history import History, SketchPlan
from m22_flwr.versions.publication import Publication
from m22_flwr.versions.version import all_values
from tests.reply.helpers import normal

SHAPE = (24, 64)
#: The spacing of each version is 2 to this power, or finer.
COARSEST = -6


class Server:
    """Publishes each model that it is given, and keeps both in `sent`."""

    def __init__(self):
        self.history, self.publication, self.sent = History(), Publication({}, None), []

    def publish(self, model, exponent=-8, plan=None):
        self.history.advance(model, set(), plan, seed=len(self.sent))
        version = self.publication.publish(self.history, lambda *_: exponent, len(self.sent))
        self.sent.append((model, version))
        return version

    def after_sketched_round(self, seed):
        """The model that the mean of sketched replies leads to."""
        tracks = {name: track for name, track in self.history.tracks.items() if track.open}
        update = normal(seed, SHAPE, 0.01)
        means = {name: track.open.sketch.project(update) for name, track in tracks.items()}
        stepped = self.history.propose(tracks, means, spacing=0.5)
        return tied(self.history.model | {name: track.model for name, track in stepped.items()})


def tied(model):
    return model | {"z tied": model["w"].T.copy()}


def first_model():
    return tied(
        {
            "w": normal(0, SHAPE),
            "half": normal(1, SHAPE).astype(np.float16),
            "frozen": normal(2, SHAPE).astype(np.float64),
            "pruned": normal(3, SHAPE) * (normal(4, SHAPE) > 0),
            "bias": normal(5, 24),
            "running_var": np.exp(normal(6, 24)) / 100,
            "count": np.array(0),
        }
    )


def moved(model, seed):
    """After a step that no layer explains."""
    new = {
        name: (model[name] * (1 + normal([seed, at], model[name].shape, 0.02))).astype(
            model[name].dtype
        )
        for at, name in enumerate(["w", "half", "pruned", "bias", "running_var"])
    }
    return tied(model | new | {"count": np.array(seed)})


@cache
def eventful_run():
    """Pairs of a model and its version: rounded, sketched, rolled back, and with a new tensor."""
    server, model = Server(), first_model()
    fresh = SketchPlan(ratios={"w": 4, "half": 3}, ranks={"w": 2})
    held = SketchPlan(ratios={"w": 4, "half": 3}, hold=3)
    server.publish(model)
    server.publish(model := moved(model, 1), COARSEST)
    server.publish(moved(model, 2), -9, fresh)
    for seed, plan in enumerate([fresh, held, held, held, held]):
        server.publish(server.after_sketched_round(seed), -9, plan)
    server.publish(model)
    server.publish(moved(model, 3) | {"new": normal(7, SHAPE)}, plan=fresh)
    server.publish(server.after_sketched_round(9), plan=fresh)
    return server.sent


def bits_of(tensors):
    """Equal only for the very same arrays, in the same order."""
    arrays = {name: np.asarray(tensor) for name, tensor in all_values(tensors).items()}
    return [(name, each.dtype, each.shape, each.tobytes()) for name, each in arrays.items()]

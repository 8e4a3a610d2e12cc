"""Made-up support tickets, so that the example downloads no data. Put your own here.

The phrases are model-written. The test tickets use phrases that no node has seen.
"""

import random

PHRASES = {
    "billing": [
        "I was charged twice",
        "the invoice shows the wrong amount",
        "my card payment was declined",
        "I want a refund",
        "the monthly fee went up",
        "the discount is missing from my bill",
        "you took too much money from my bank",
        "the tax on my receipt is incorrect",
    ],
    "delivery": [
        "my parcel has not arrived",
        "the courier went to the wrong address",
        "the tracking number shows nothing",
        "the shipment is a week late",
        "the box was left in the rain",
        "my order is stuck at the depot",
        "the driver never brought my package",
        "the post lost my goods in transit",
    ],
    "account": [
        "I forgot my password",
        "I cannot log in",
        "my profile is locked",
        "I need to change my username",
        "the verification code is rejected",
        "please delete my account",
        "signing in fails with my credentials",
        "two-factor authentication blocks my access",
    ],
    "defect": [
        "the screen is cracked",
        "the battery does not hold a charge",
        "the motor makes a grinding noise",
        "a button has fallen off",
        "the device overheats",
        "the speaker stopped working",
        "the display flickers and goes dark",
        "the hinge snapped on the first day",
    ],
}
OPENINGS = ["", "Hello, ", "Good morning, ", "Sorry to bother you, but ", "Once again "]
CLOSINGS = [".", ". Please help.", ". What can I do?", ". Thank you.", "!"]


def tickets(count: int, seed: int, *, test: bool = False) -> tuple[list[str], list[int]]:
    """Texts, and the index of each one's topic."""
    rng, topics = random.Random(seed), list(PHRASES.values())
    labels = [index % len(topics) for index in range(count)]
    phrases = [rng.choice(topics[label][6:] if test else topics[label][:6]) for label in labels]
    return [rng.choice(OPENINGS) + phrase + rng.choice(CLOSINGS) for phrase in phrases], labels

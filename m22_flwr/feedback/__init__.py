"""Error feedback, which the paper calls memory: a node sends later what compression dropped.

For each tensor, with g the node's training step and e the residual of its last round::

    o  = weight · b · e                          what is owed; b ≤ 1 is the damping
    u  = g + o + b · gain · g · ‖o‖² / (‖o‖² + ‖g‖²)    what the codec is given
    e' = u − decode(encode(u))                   the next residual

With the paper's placement, "model", weight · e is added to the model before training, and u is the
trained model minus the received one. The gain acts as a higher learning rate for tensors with a
large residual, and so fades at higher bit rates.

    settings  the weight, the placement, the gain, and their defaults
    cycle     one round: recall e, form u, keep e'
    residual  how e is bounded and stored
    damping   b
"""

from m22_flwr.feedback.cycle import ErrorFeedback
from m22_flwr.feedback.residual import Memory, MemoryState
from m22_flwr.feedback.settings import FeedbackSettings, MemoryPlacement

__all__ = ["ErrorFeedback", "FeedbackSettings", "Memory", "MemoryPlacement", "MemoryState"]

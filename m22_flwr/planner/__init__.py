"""Measurements in, a round's plan out. docs/adaptive.md states the rules.

    constants    every tuned number, with its reason
    projections  the few exact numbers by which a node tells what its update really was
    record       what the rounds so far have shown
    uplink       codec, rates and subspace for the replies
    downlink     the reference and the rates for each message
    planner      the user's settings and the record, kept for one run

`uplink` and `downlink` are pure functions.
"""

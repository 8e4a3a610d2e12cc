"""Measurements in, a round's plan out. Every choice of `Adaptive()` is made here.

constants  every tuned number
probe      a node's own measurement of how much of an error its training undoes
gauge      one round's measurements on the server
price      what all rounds so far say that noise costs
uplink     the noise of the replies
sketching  their sketch
downlink   the spacing of the published model
promise    whether a user's own aggregation is the weighted sum that was promised
secure     the bits and steps under secure aggregation
planner    the user's settings and the price, resolved for each message
"""

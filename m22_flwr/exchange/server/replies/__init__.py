"""What becomes of a reply on the server.

checks    what it cost, and whether the strategy may have it
reader    a payload as a whole model, and as measurements for the planner
summing   the weighted mean of a round's replies
restored  the whole model that the strategy sees
"""

"""What becomes of a reply on the server.

checks    what it cost, and whether the strategy may have it
summing   the weighted mean of a round's replies, added up in their short form
gauge     the measurements for the planner
restored  the whole model that the strategy sees
"""

"""The linear map that shortens a matrix's update, and its way back.

count   the count sketch
linear  low-rank factors beside a count sketch, in bases that all nodes share
layer   a sum of such replies in integers, which every machine expands to the same bits
"""

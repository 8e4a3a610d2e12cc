"""Updates as short vectors of integers, whose sum a protocol for secure aggregation can take.

instructions  a plan as text
words         an update into integers, and their sum into a model
rotation      what makes the coarse values Gaussian, so that few bits hold their sum
packing       the low bits of masked integers, as bytes
"""

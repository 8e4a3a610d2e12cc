"""The unbiased codec. Its stages, in the order of encoding:

segments   the rows that moved, cut into lengths that are powers of two
rotation   random signs and a Hadamard transform, which make each segment Gaussian
rates      the bits for each segment
quantizer  a uniform quantizer for Gaussian values, and what it costs and loses
runs       the entropy code
"""

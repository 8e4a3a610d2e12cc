"""The unbiased codec. Its stages, in the order of encoding:

segments   the rows that moved, cut into lengths that are powers of two
rotation   random signs and a Hadamard transform, which make each segment Gaussian
rates      the bits for each segment
quantizer  a uniform quantizer for Gaussian values, and what it costs and loses
runs       the entropy code

A codec of least error shrinks an update towards its strongest directions. All nodes share that
bias, so averaging does not remove it. This codec accepts a larger error of mean zero: at 0.3 bits,
3.1 times the energy of Gaussian values, where Shannon's bound for an unbiased codec is 1.9.
"""

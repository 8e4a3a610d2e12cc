"""M22Plus, a transform codec. Its stages, in the order of encoding:

    transform     a DCT and two rotations gather each tensor's energy into few values
    classes       the values of the whole model, sorted by their expected variance
    coefficients  each class through the trellis, or through a dead zone where it is faint
    levels        each value's cell, and the levels for the cells

`rate_model` is the cost by which every stage makes its choices.

Top-K spends most of its bits on positions, and treats values as independent. But real updates are
smooth across a convolution kernel, and much of their energy lies in a few directions.
"""

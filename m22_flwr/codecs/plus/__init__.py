"""M22Plus, a transform codec. Its stages, in the order of encoding:

    cubes         each weight tensor as taps × rows × columns, with a DCT over the taps
    spectrum      the leading eigenvectors along each axis
    basis         those that pay for their bits, as coarse Householder reflections
    scales        a coarse scale for each tap, row and column, which sort values into classes
    coefficients  each class through the trellis, or through a dead zone where it is faint

`analysis` runs the first four and writes the side section; `water` is their model of cost.
"""

"""The published model. All nodes at one version hold the same one, to the last bit.

The server's model x stays its own. A tensor of the published model w is a *root*, which is x
exactly or rounded to a grid, plus the *layers* that sketched rounds have added to both since.

grid         the rounding, which keeps |w − x| within the grid's spacing
kinds        which tensors may be rounded, and on which scale
version      a version, and the model that it stands for
history      how each tensor of x has moved: by layers, in another way, or not at all
publication  the versions of x for the nodes that have one base and one setting
step         from any version to any other, as bytes
integers     the step's entropy code
blob         the array that takes the model's place in a message
cache        a version as a node stores it
"""

"""What both sides hold to build on, and a model coded against it.

A *reference* is any model that both sides hold. A *base* is one that the node has on its own, and
a *copy* is one that it was sent.

    history   how the server's model has moved: which tensors, which rows, in which subspace
    coding    a model against a reference, into a blob and out again
    blob      what travels
    blob_v1   the same, with a server or a node of an earlier release
    probes    a few numbers by which a node sees that it has decoded wrongly
"""

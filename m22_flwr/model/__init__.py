"""A whole model against a reference that both ends hold. Both directions use it.

matching    which tensor of the reference each one is coded against
planning    a route for each tensor: unchanged, tied, exact, by palette, or through the codec
routes      those routes, and their place in the payload
difference  a tensor's update, and the way back
subspace    an update folded into fewer values, alike on all nodes
shares      the rate and the scale at which each update meets the codec
encoding    the encoder, under a `policy`
decoding    the decoder
report      how much arrived
"""

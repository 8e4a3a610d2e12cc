"""A whole model against a reference that both ends hold. Both directions use it.

policy      what the encoder is asked to do
routing     a route for each tensor: unchanged, tied, exact, by palette, or through the codec
matching/   which tensor of the reference each one is coded against
routes      the routes, and their place in the payload
difference  a tensor's update, and the way back
strong/     an update's strong directions
subspace    an update folded into fewer values, alike on all nodes
shares      the rate and the scale at which each update meets the codec
encoding    the encoder
arrival     how much of each update arrives
report      the section that says so
decoding    the decoder
reading/    a payload of any version, for users and the command line
v1/         replies in format version 1
"""

"""A reply: tensors of any kind, coded against the model that the node received.

policy       what the encoder is asked to do
routing      a route for each tensor: unchanged, tied, exact, by palette, or through the codec
matcher      which received tensor each one is coded against
routes       the routes, and their place in the payload
difference   a tensor's update, and the way back
shares       the rate and the scale at which each update meets the codec
encoding     the encoder
arrival      how much of each update arrives
report       the section that says so
decoding     the decoder
stored/      `decode` and `describe`, for a payload of any release
"""

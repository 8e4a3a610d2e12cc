"""What a user might pick in the place of M22, each written from its paper.

Their values are really rounded, but no bytes are packed. Positions are charged at their entropy,
so a real format would take a little more.

base       what a peer is, and its two kinds of downlink
blockwise  8-bit and 4-bit quantization, as in NVFlare
powersgd   low-rank factors with error feedback
sparse     SparseLoCo and ResFed
"""

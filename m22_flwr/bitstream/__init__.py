"""The container and the entropy coding, as spec/payload.md specifies them.

Knows no statistics of updates. Everything that decides how bits are read is integer arithmetic.
"""

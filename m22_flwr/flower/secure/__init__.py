"""Flower's SecAgg+, unmodified, on short vectors. Keys, shares, masks and drop-outs are Flower's.

protocol  how integers pass through Flower's quantizer, and where M22's settings lie
pairing   the errors for a mod or a strategy that meets the protocol without these
mod       the node: it builds its model, and sends the low bits of its masked integers
stages    the grid that Flower's workflow is given: it compresses, unpacks and counts
workflow  the server: a plan for each try, and what becomes of its sum
"""

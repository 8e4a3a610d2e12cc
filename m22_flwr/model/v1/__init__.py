"""Replies in format version 1, which a node writes for a server that reads no other."""

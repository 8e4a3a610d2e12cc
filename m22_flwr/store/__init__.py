"""Tensors by name, read when they are asked for, and in their own dtype.

lazy         a tensor whose values are made a block at a time
npy          one tensor as Flower serialises it
files        many tensors in a file, and a node's folder of such files
spill        a large round's replies, on the server's disk
checkpoint   a server's saved state as flat bytes
safetensors  a checkpoint's file or folder, as a base
base         digests, by which a node finds the server's tensors among its own
"""

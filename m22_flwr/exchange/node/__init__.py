"""The node's side of a transfer."""

"""The server's side of all transfers. `core.Exchange` is the way in."""

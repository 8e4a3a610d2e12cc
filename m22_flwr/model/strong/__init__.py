"""The strong directions of an update, which travel apart from its fold."""

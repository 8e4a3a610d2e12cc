"""A network learns the digits under SecAgg+, with both directions compressed."""

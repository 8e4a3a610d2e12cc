"""The figures of the README and the manual, from the committed results."""

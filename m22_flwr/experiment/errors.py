"""The errors of experiments, beside the library's own."""

from m22_flwr.errors import M22Error


class DataError(M22Error):
    """A data set is missing, unreadable or too small."""


class RunError(M22Error):
    """A run failed, or its folder cannot be used."""

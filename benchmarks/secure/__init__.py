"""Whole runs under SecAgg+, with and without compression."""

"""The experiments behind the `m22` command: models, data, training, run folders and reports.

This is the only package that needs an extra. Its interface is the command line, the
settings and the run folder; the Python names in here may change between releases.
"""

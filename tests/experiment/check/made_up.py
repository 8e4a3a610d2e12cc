"""Runs with made-up results, for tests of what follows from them."""

from dataclasses import replace

from m22_flwr.experiment.check.runs import Run


def exact(**metrics):
    """A run of 100 trainings. `server_x=1` ends the curve of `server/x` at 1."""
    curves = {name.replace("_", "/", 1): [(1, 9.0), (2, value)] for name, value in metrics.items()}
    return Run(curves, 2000, 2000, 4000, sampling=0, trainings=100, unused=0)


def compressed(**metrics):
    return replace(exact(**metrics), up_bytes=10, down_bytes=30)

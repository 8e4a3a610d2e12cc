"""Federated tasks, trained with and without compression: `python -m benchmarks.tasks`."""

"""The defaults that follow from `model` and from `task`."""

from typing import Any

#: How the paper trains each of its models.
PAPER_TRAINING: dict[str, dict[str, Any]] = {
    "cnn": {"optimizer": "sgd", "learning_rate": 0.01, "batch_size": 64},
    "resnet18": {"optimizer": "adam", "learning_rate": 0.001, "batch_size": 64},
    "vgg16": {"optimizer": "adam", "learning_rate": 0.0005, "batch_size": 32},
}

# fmt: off
_COLUMNS = (
    "clients", "fraction", "rounds", "local_steps", "batch_size", "optimizer", "learning_rate",
    "learning_rate_schedule",
)
_ROWS = {
    "silos":     (8,   1.0,   25,  30, 64, "sgd",  0.12, "falling"),
    "devices":   (200, 0.05,  80,  15, 32, "sgd",  0.1,  "falling"),
    "speakers":  (32,  0.25,  40,  15, 16, "adam", 4e-3, "falling"),
    "adapters":  (5,   1.0,   15,  10, 16, "adam", 5e-3, "falling"),
    "finetune":  (5,   1.0,   12,  10, 16, "adam", 3e-4, "falling"),
    "phones":    (40,  0.1,   12,  8,  16, "adam", 2e-4, "constant"),
    "tuners":    (20,  0.1,   50,  10, 16, "adam", 3e-3, "falling"),
    "clinics":   (20,  0.2,   15,  6,  32, "adam", 5e-4, "constant"),
    "poets":     (3,   1.0,   6,   4,  4,  "adam", 1e-4, "constant"),
    "bards":     (4,   0.5,   24,  4,  4,  "adam", 1e-4, "constant"),
    "scribes":   (4,   0.5,   6,   4,  4,  "adam", 1e-4, "constant"),
    "scholars":  (20,  0.1,   24,  3,  4,  "adam", 2e-4, "constant"),
    "dons":      (20,  0.1,   100, 3,  4,  "adam", 2e-4, "constant"),
    "cameras":   (2,   1.0,   40,  20, 32, "adam", 5e-4, "constant"),
    "helpdesks": (12,  1 / 3, 30,  12, 32, "sgd",  1.0,  "constant"),
}
# fmt: on

#: The tasks of docs/benchmarks.md. Each has a model and data of its own, in `tasks.workloads`.
TASKS: dict[str, dict[str, Any]] = {
    task: dict(zip(_COLUMNS, row, strict=True), device="cpu", precision="float32")
    for task, row in _ROWS.items()
}

"""The data and the model. Nothing here knows about M22."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

_PIXELS, _CLASSES = 64, 10
_BATCH, _LEARNING_RATE = 16, 0.05


def load_data() -> list[np.ndarray]:
    """Training images, test images, training labels and test labels."""
    images, labels = load_digits(return_X_y=True)
    return train_test_split((images / 16).astype(np.float32), labels, random_state=0)


def new_weights(hidden_units: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    shapes = (_PIXELS, hidden_units), (hidden_units, _CLASSES)
    return [rng.standard_normal(shape, np.float32) / shape[0] ** 0.5 / 2 for shape in shapes]


def train(weights: list[np.ndarray], images: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """One epoch of SGD on the cross-entropy."""
    first, second = (each.copy() for each in weights)
    for start in range(0, len(labels), _BATCH):
        inputs, targets = images[start : start + _BATCH], labels[start : start + _BATCH]
        hidden = np.maximum(inputs @ first, 0)
        logits = hidden @ second
        error = np.exp(logits - logits.max(axis=1, keepdims=True))
        error /= error.sum(axis=1, keepdims=True)
        error[np.arange(len(targets)), targets] -= 1
        error *= _LEARNING_RATE / _BATCH
        first -= inputs.T @ ((error @ second.T) * (hidden > 0))
        second -= hidden.T @ error
    return [first, second]


def evaluate(
    weights: list[np.ndarray], images: np.ndarray, labels: np.ndarray
) -> tuple[float, float]:
    """The cross-entropy and the accuracy."""
    first, second = weights
    logits = np.maximum(images @ first, 0) @ second
    losses = np.logaddexp.reduce(logits, axis=1) - logits[np.arange(len(labels)), labels]
    return float(losses.mean()), float(np.mean(logits.argmax(axis=1) == labels))

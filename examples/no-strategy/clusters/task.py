"""Softmax regression on made-up clusters, in NumPy. Nothing here knows about M22."""

import numpy as np

FEATURES, CLASSES = 2048, 100
SPREAD = 8.0
BATCH_SIZE, LEARNING_RATE = 100, 0.002


def load_data(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and their labels. All seeds share the clusters' centres."""
    centres = np.random.default_rng(0).standard_normal((CLASSES, FEATURES), np.float32)
    rng = np.random.default_rng([1, seed])
    labels = rng.integers(CLASSES, size=count)
    return centres[labels] + SPREAD * rng.standard_normal((count, FEATURES), np.float32), labels


def initial_weights() -> np.ndarray:
    return 1e-4 * np.random.default_rng(2).standard_normal((FEATURES, CLASSES), np.float32)


def train(weights: np.ndarray, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The weights after one epoch."""
    for start in range(0, len(labels), BATCH_SIZE):
        batch = slice(start, start + BATCH_SIZE)
        logits = points[batch] @ weights
        error = np.exp(logits - logits.max(axis=1, keepdims=True))
        error /= error.sum(axis=1, keepdims=True)
        error[np.arange(len(error)), labels[batch]] -= 1
        weights = weights - LEARNING_RATE * points[batch].T @ error / len(error)
    return weights


def accuracy(weights: np.ndarray, points: np.ndarray, labels: np.ndarray) -> float:
    return float(np.mean((points @ weights).argmax(axis=1) == labels))

"""A NumPy network with two hidden layers, and the digits that it learns."""

import math
from functools import cache
from itertools import pairwise

import numpy as np
from sklearn.datasets import load_digits

from m22_flwr.arrays import Array

_PIXELS, _CLASSES = 64, 10
_IMAGES_A_NODE, _TEST_IMAGES = 128, 500
_BATCH, _LEARNING_RATE = 32, 0.1


def initial_model(values: int, seed: int) -> list[Array]:
    """Each layer's weights and then its biases: about so many values in all."""
    beside_the_square = _PIXELS + _CLASSES + 2
    width = round(math.sqrt(values + beside_the_square**2 / 4) - beside_the_square / 2)
    rng, model = np.random.default_rng(seed), []
    for inputs, outputs in pairwise((_PIXELS, width, width, _CLASSES)):
        weights = math.sqrt(2 / inputs) * rng.standard_normal((inputs, outputs), np.float32)
        model += [weights, np.zeros(outputs, np.float32)]
    return model


def train(model: list[Array], partition: int) -> None:
    """One epoch of SGD on a node's own images, in place."""
    images, labels = _digits()
    first = _TEST_IMAGES + partition * _IMAGES_A_NODE
    for start in range(first, first + _IMAGES_A_NODE, _BATCH):
        _descend(model, images[start : start + _BATCH], labels[start : start + _BATCH])


def accuracy(model: list[Array], partition: int = 0, partitions: int = 1) -> float:
    """On a share of the test images."""
    images, labels = (each[partition:_TEST_IMAGES:partitions] for each in _digits())
    return float(np.mean(_activations(model, images)[-1].argmax(axis=1) == labels))


@cache
def _digits() -> tuple[Array, Array]:
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return ((images[order] - images.mean()) / 16).astype(np.float32), labels[order]


def _activations(model: list[Array], images: Array) -> list[Array]:
    """The input of each layer, and then the logits."""
    *hidden, (last_weights, last_biases) = zip(model[::2], model[1::2], strict=True)
    layers = [images]
    for weights, biases in hidden:
        layers.append(np.maximum(layers[-1] @ weights + biases, 0))
    return [*layers, layers[-1] @ last_weights + last_biases]


def _descend(model: list[Array], images: Array, labels: Array) -> None:
    *inputs, logits = _activations(model, images)
    error = np.exp(logits - logits.max(axis=1, keepdims=True))
    error /= error.sum(axis=1, keepdims=True)
    error[np.arange(len(labels)), labels] -= 1
    error *= _LEARNING_RATE / len(labels)
    layers = list(zip(model[::2], model[1::2], inputs, strict=True))
    for weights, biases, layer_input in reversed(layers):
        earlier_error = (error @ weights.T) * (layer_input > 0)
        weights -= layer_input.T @ error
        biases -= error.sum(axis=0)
        error = earlier_error

"""The data and the model. Nothing here knows about M22."""

import numpy as np
from flwr.app import ArrayRecord
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier


def load_data() -> list[np.ndarray]:
    """Training images, test images, training labels and test labels."""
    images, labels = load_digits(return_X_y=True)
    return train_test_split((images / 16).astype(np.float32), labels, random_state=0)


def new_model(hidden_units: int) -> MLPClassifier:
    model = MLPClassifier([hidden_units], solver="sgd", learning_rate_init=0.05, batch_size=1)
    # scikit-learn creates the weights at the first fit.
    model.partial_fit(np.zeros((1, 64), np.float32), [0], classes=range(10))
    return model.set_params(batch_size=32)


def to_arrays(model: MLPClassifier) -> ArrayRecord:
    return ArrayRecord(model.coefs_ + model.intercepts_)


def from_arrays(arrays: ArrayRecord) -> MLPClassifier:
    weights = arrays.to_numpy_ndarrays()
    model = new_model(hidden_units=weights[0].shape[1])
    model.coefs_, model.intercepts_ = weights[:2], weights[2:]
    return model

"""The data sets, as 32×32 colour images of bytes."""

import hashlib
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image

from m22_flwr.experiment.errors import DataError
from m22_flwr.experiment.files import replacing
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.image_files import SIDE
from m22_flwr.experiment.tasks.image_folder import ImageFolder
from m22_flwr.experiment.tasks.seeds import Stream

_Arrays = tuple[NDArray[np.uint8], NDArray[np.int64], NDArray[np.uint8], NDArray[np.int64]]

_DECODER = 2  # Raise it when a file decodes to other pixels, so that no old cache is used.


@dataclass(frozen=True)
class Images:
    """Labelled images. `pixels` has the shape (count, 32, 32, 3)."""

    pixels: NDArray[np.uint8]
    labels: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, indices: NDArray[np.int64]) -> "Images":
        """Return a copy of the images at `indices`."""
        return Images(self.pixels[indices], self.labels[indices])

    def tensors(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the pixels and the labels, without a copy."""
        return torch.from_numpy(self.pixels), torch.from_numpy(self.labels)


@dataclass(frozen=True)
class Dataset:
    """What the clients train on, and what the server tests on."""

    train: Images
    test: Images
    classes: int

    @cached_property
    def fingerprint(self) -> str:
        """A digest of every pixel and label, which tells whether two runs saw the same."""
        digest = hashlib.sha256()
        for images in (self.train, self.test):
            digest.update(np.ascontiguousarray(images.pixels).data)
            digest.update(images.labels.astype("<i8").data)
        return digest.hexdigest()[:16]


def load_dataset(settings: Settings) -> Dataset:
    """Return the data of a run. A subset is the same for every seed."""
    return _load(settings.dataset, settings.data_dir, settings.train_images, settings.test_images)


def load_folder(path: Path) -> Dataset:
    """Return all images under `path`."""
    return _load("folder", str(path), None, None)


def cache_home() -> Path:
    """Return the folder in which programs keep the user's caches."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()


@lru_cache(maxsize=1)  # a simulation's worker serves many clients and rounds
def _load(name: str, data_dir: str | None, train: int | None, test: int | None) -> Dataset:
    if name == "digits":
        arrays = _digits()
    elif name == "cifar10":
        arrays = _cifar10(Path(data_dir) if data_dir else cache_home() / "m22-flwr")
    else:
        folder = ImageFolder(Path(str(data_dir)))
        for note in folder.notes:
            logging.getLogger(__name__).warning(note)
        arrays = _cached(f"folder-{_DECODER}-{folder.signature()}", folder.decode)
    return Dataset(
        train=_subset(Images(*arrays[:2]), train, "train-images"),
        test=_subset(Images(*arrays[2:]), test, "test-images"),
        classes=int(arrays[1].max()) + 1,
    )


def _subset(images: Images, count: int | None, key: str) -> Images:
    if count is None or count == len(images):
        return images
    if count > len(images):
        raise DataError(f"{key} is {count:,}, but the data set has only {len(images):,}")
    return images.take(Stream.SUBSET.generator(0).permutation(len(images))[:count])


def _digits() -> _Arrays:
    from sklearn.datasets import load_digits

    digits = load_digits()
    small = np.round(digits.images * (255 / 16)).astype(np.uint8)
    large = [Image.fromarray(x).resize((SIDE, SIDE), Image.Resampling.BILINEAR) for x in small]
    pixels = np.stack([np.asarray(image.convert("RGB")) for image in large])
    labels = digits.target.astype(np.int64)
    order = Stream.SUBSET.generator(0).permutation(len(labels))
    test, train = np.split(order, [len(order) // 5])
    return pixels[train], labels[train], pixels[test], labels[test]


def _cifar10(root: Path) -> _Arrays:
    from torchvision.datasets import CIFAR10

    try:
        train, test = (CIFAR10(str(root), train=part, download=True) for part in (True, False))
    except (OSError, RuntimeError) as error:
        raise DataError(
            f"torchvision could not get CIFAR-10 into {root}: {error}. Put cifar-10-python.tar.gz "
            "there yourself, or use dataset=folder."
        ) from error
    train_labels, test_labels = (np.array(part.targets, np.int64) for part in (train, test))
    return train.data, train_labels, test.data, test_labels


def _cached(name: str, decode: Callable[[], _Arrays]) -> _Arrays:
    path = cache_home() / "m22-flwr" / f"{name}.npz"
    try:
        with path.open("rb") as file, np.load(file) as saved:
            return saved["arr_0"], saved["arr_1"], saved["arr_2"], saved["arr_3"]
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        arrays = decode()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as output:
            np.savez(output, *arrays)
    except OSError as error:
        raise DataError(
            f"cannot cache the images in {path.parent}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you can write to."
        ) from error
    return arrays

"""The paper's networks on a data set of images. A round is `local-epochs` passes over a share."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from m22_flwr.arrays import Array
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.data import load_dataset
from m22_flwr.experiment.tasks.models import build_model
from m22_flwr.experiment.tasks.partition import partition
from m22_flwr.experiment.tasks.seeds import Stream
from m22_flwr.experiment.tasks.workloads.base import Batch, Weights, Workload, in_batches

_TEST_BATCH = 100


class PaperWorkload(Workload):
    momentum, gradient_norm = 0.0, None

    def __init__(self, settings: Settings) -> None:
        self._data = load_dataset(settings)
        self._shares = partition(self._data.train.labels, settings)
        self._model = settings.model, self._data.classes, settings.seed
        with torch.device("meta"):  # Drawing weights takes long, and a client never needs them.
            self._use(build_model(*self._model))

    def initial(self) -> dict[str, Array]:
        return {name: each.numpy() for name, each in build_model(*self._model).state_dict().items()}

    def examples(self, client: int) -> int:
        return len(self._shares[client])

    def facts(self) -> dict[str, Any]:
        return {
            "train-images": len(self._data.train),
            "test-images": len(self._data.test),
            "classes": self._data.classes,
            "fingerprint": self._data.fingerprint,
        }

    def batches(self, settings: Settings, client: int, server_round: int) -> list[Batch]:
        order = Stream.DATA_ORDER.generator(settings.seed, server_round, client)
        torch.manual_seed(Stream.DROPOUT.torch_seed(settings.seed, server_round, client))
        share, found = self._shares[client], list[Batch]()
        for _ in range(settings.local_epochs):
            images = self._data.train.take(share[order.permutation(len(share))])
            found += in_batches(images.tensors(), settings.batch_size)
        return [batch for batch in found if len(batch[1]) > 1]  # Batch norm needs two images.

    def test_batches(self) -> Iterator[Batch]:
        return in_batches(self._data.test.tensors(), _TEST_BATCH)

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        # Pixels are stored with the channel last, so this view is channels-last with no copy.
        images = inputs.permute(0, 3, 1, 2).float().div_(255)
        return super().outputs(weights, images, training=training)

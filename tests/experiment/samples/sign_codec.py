"""A user's own codec, for the `codec-file` setting: a sign for each value, and one step size."""

from dataclasses import dataclass

import numpy as np

from m22_flwr import Body, Codec


@dataclass(frozen=True, kw_only=True)
class Sign(Codec, name="sample-sign"):
    step_size: float = 0.001

    def compress(self, update, budget):
        signs = np.concatenate([tensor.ravel() > 0 for tensor in update.values()])
        return Body(side=np.float32(self.step_size).tobytes(), values=np.packbits(signs).tobytes())

    @classmethod
    def decompress(cls, body, like):
        (step,) = np.frombuffer(body.side, np.float32)
        values = np.where(np.unpackbits(np.frombuffer(body.values, np.uint8)), step, -step)
        ends = np.cumsum([tensor.size for tensor in like.values()])
        return dict(zip(like, np.split(values, ends), strict=False))

"""How models and payloads look inside Flower's records.

A payload is one array with a serialisation type of its own. That spares the 128 bytes of an NPY
header, and it makes a strategy without M22 raise where it would average the bytes of a uint8 array.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from flwr.app import Array as Serialized
from flwr.app import ArrayRecord, Error, RecordDict

from m22_flwr.arrays import Array, Tensors
from m22_flwr.store.lazy import Stream
from m22_flwr.store.npy import serialised, view

#: The config keys of the instructions: for training, and for any other reply.
CONFIG_KEY, ECHO_KEY = "m22-settings", "m22-reply"
PAYLOAD_STYPE = "m22 (make M22Strategy or M22MessageStrategy the outermost strategy)"
MODEL_STYPE = "m22 model (a node needs m22_mod or M22Client of the server's release to read it)"
#: The metric that holds a node's `Receipt`.
RECEIPT_KEY = "m22-copy"
#: A `Refusal` is an error of this code on the Message API, and this metric on the `Strategy` API.
REFUSAL_CODE, REFUSAL_KEY = 2200, "m22-refusal"
#: Where the `Strategy` API's results keep their metrics in a message.
LEGACY_METRICS = ("fitres.metrics", "evaluateres.metrics")
NUMPY_STYPE = "numpy.ndarray"

# A NumPyClient can only return arrays. No arithmetic is defined on this dtype.
PAYLOAD_DTYPE = np.dtype([("m22", np.uint8)])


def widened(tensor: Array) -> Array:
    """bfloat16 as float32, which is exact. No Flower strategy can compute on the former."""
    return (
        tensor.astype(np.float32)
        if tensor.dtype.kind == "V" and tensor.dtype.name == "bfloat16"
        else tensor
    )


def views(tensors: Mapping[str, bytes]) -> Tensors:
    """`view` for each tensor."""
    return {name: view(data) for name, data in tensors.items()}


def views_if_numpy(tensors: Mapping[str, bytes]) -> Tensors:
    """The same, or no arrays at all for a serialisation that only the user's code knows."""
    try:
        return views(tensors)
    except ValueError:
        return {}


def record_bytes(record: ArrayRecord) -> dict[str, bytes]:
    """The serialised tensors of a record. Bytes cannot change, so this is a snapshot."""
    return {name: array.data for name, array in record.items()}


def to_record(model: Stream) -> ArrayRecord:
    """`model` as Flower serialises it."""
    record = ArrayRecord()  # Its constructor would make each array anew.
    for name, data in serialised(model).items():
        record[name] = Serialized(_text(model[name].dtype), model[name].shape, NUMPY_STYPE, data)
    return record


@lru_cache(maxsize=64)
def _text(dtype: np.dtype[Any]) -> str:
    return str(dtype)


def numpy_records(content: RecordDict) -> dict[str, Tensors]:
    """The array records that hold NumPy arrays, as views."""
    records = {key: views_if_numpy(record_bytes(r)) for key, r in content.array_records.items()}
    return {key: record for key, record in records.items() if record}


def blob_record(blob: bytes) -> ArrayRecord:
    """The record that takes the model's place on its way down."""
    return ArrayRecord({"m22": Serialized("uint8", (len(blob),), MODEL_STYPE, blob)})


def key_of(content: RecordDict, stype: str) -> str | None:
    """The key of the record that holds a payload or a blob."""
    records = content.array_records.items()
    return next((key for key, r in records if any(a.stype == stype for a in r.values())), None)


def payload_record(payload: bytes) -> ArrayRecord:
    """The record that takes the model's place in a reply."""
    return ArrayRecord({"m22": Serialized("uint8", (len(payload),), PAYLOAD_STYPE, payload)})


def model_key(content: RecordDict, preferred: str | None = "arrays") -> str | None:
    """The key of the model among a message's array records: `preferred`, or else the largest."""
    records = content.array_records
    if preferred in records:
        return preferred
    return max(sorted(records), key=lambda key: records[key].count_bytes(), default=None)


def error_text(error: Error) -> str:
    """Flower's error in place of a reply, for the ledger."""
    return f"error {error.code}: {error.reason}"


def payload_in(tensors: Mapping[str, bytes], stype: str) -> bytes | None:
    """The payload among a reply's serialised tensors, if that is what they are."""
    if stype == PAYLOAD_STYPE:
        return b"".join(tensors.values())
    arrays = list(views_if_numpy(tensors).values()) if len(tensors) == 1 else []
    return arrays[0].tobytes() if arrays and arrays[0].dtype == PAYLOAD_DTYPE else None

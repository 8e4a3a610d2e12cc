"""The section of a client's reply that relates its tensors to the model that it received."""

from dataclasses import dataclass
from typing import Self

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import DTYPES, dtype_named, in_wire_order, is_float
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.model.difference import ZERO_FLOOR, Form, TensorForm
from m22_flwr.model.routes import DTYPE_BITS, TAG_BITS


@dataclass(frozen=True)
class Frame:
    #: Binds the reply to a round and a global model.
    tag: int
    entries: dict[str, TensorForm]

    def pack(self, reference: Tensors) -> bytes:
        out = Writer()
        out.bits(self.tag, TAG_BITS)
        retyped = {
            n for n, entry in self.entries.items() if entry.dtype.name != reference[n].dtype.name
        }
        out.flag(bool(retyped))
        for name in in_wire_order(reference):
            entry = self.entries[name]
            if retyped:
                out.flag(name in retyped)
            if name in retyped:
                out.bits(DTYPES.index(entry.dtype.name), DTYPE_BITS)
            out.flag(entry.form is not Form.DIFFERENCE)
            if entry.form is not Form.DIFFERENCE:
                out.flag(entry.form is not Form.UNCHANGED)
            if entry.form in (Form.FLOORED, Form.RATIO):
                out.flag(entry.form is Form.RATIO)
                out.natural(-entry.floor_exponent, 2)
        return out.finish()

    @classmethod
    def unpack(cls, section: bytes, reference: Tensors) -> Self:
        source = Reader(section)
        tag, any_retyped, entries = source.bits(TAG_BITS), source.flag(), {}
        for name, tensor in in_wire_order(reference).items():
            dtype = tensor.dtype
            if any_retyped and source.flag():
                code = source.bits(DTYPE_BITS)
                require(code < len(DTYPES), "a dtype is unknown")
                dtype = dtype_named(DTYPES[code])
            if not source.flag():
                entries[name] = TensorForm(dtype, Form.DIFFERENCE)
            elif not source.flag():
                entries[name] = TensorForm(dtype, Form.UNCHANGED)
            else:
                require(is_float(dtype) and tensor.size > 0, "a floor is out of place")
                form = Form.RATIO if source.flag() else Form.FLOORED
                entries[name] = TensorForm(dtype, form, -source.natural(2, most=-ZERO_FLOOR))
        source.finish()
        return cls(tag, entries)

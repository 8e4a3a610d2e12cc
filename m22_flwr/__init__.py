"""Compression for Flower, in both directions, with every bit counted."""

from typing import TYPE_CHECKING, Any

from m22_flwr import flower
from m22_flwr.adaptive import Adaptive
from m22_flwr.codecs import (
    M22,
    Body,
    Codec,
    CountSketch,
    M22Plus,
    TinyScript,
    TopKFloat,
    TopKUniform,
    Unbiased,
    Uncompressed,
)
from m22_flwr.errors import BudgetError, M22Error, PayloadError, SettingsError, UpdateError
from m22_flwr.ledger import Ledger, LedgerEntry, Totals
from m22_flwr.quantizer import Law, Quantizer, design_quantizer
from m22_flwr.reply.stored.reading import decode

if TYPE_CHECKING:
    from m22_flwr.flower import (
        M22Client,
        M22Grid,
        M22MessageStrategy,
        M22Mod,
        M22SecAggMod,
        M22SecAggWorkflow,
        M22Strategy,
        m22_mod,
        m22_secagg_mod,
    )

    __version__: str

__all__ = [
    "M22",
    "Adaptive",
    "Body",
    "BudgetError",
    "Codec",
    "CountSketch",
    "Law",
    "Ledger",
    "LedgerEntry",
    "M22Client",
    "M22Error",
    "M22Grid",
    "M22MessageStrategy",
    "M22Mod",
    "M22Plus",
    "M22SecAggMod",
    "M22SecAggWorkflow",
    "M22Strategy",
    "PayloadError",
    "Quantizer",
    "SettingsError",
    "TinyScript",
    "TopKFloat",
    "TopKUniform",
    "Totals",
    "Unbiased",
    "Uncompressed",
    "UpdateError",
    "__version__",
    "decode",
    "design_quantizer",
    "m22_mod",
    "m22_secagg_mod",
]


def __getattr__(name: str) -> Any:
    """Flower is imported only with the first adapter, as a codec needs none of it."""
    if name == "__version__":  # From pyproject.toml, where Flower needs it as a literal.
        from importlib.metadata import version

        return version("m22-flwr")
    if name not in flower.__all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(flower, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

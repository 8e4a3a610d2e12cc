"""The mathematics of M22: laws, their fit, and Lloyd's design. Knows no bytes."""

from m22_flwr.quantizer.fit import fit_shape
from m22_flwr.quantizer.laws import Law, law_named
from m22_flwr.quantizer.lloyd import MAX_BITS, MAX_M, Quantizer, design_quantizer

__all__ = ["MAX_BITS", "MAX_M", "Law", "Quantizer", "design_quantizer", "fit_shape", "law_named"]

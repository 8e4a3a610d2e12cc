"""`m22 inspect`: where a saved payload's bits went."""

from pathlib import Path

from rich.table import Column, Table

from m22_flwr.bitstream.container import MAGIC
from m22_flwr.cli.terminal import print_table
from m22_flwr.errors import PayloadError
from m22_flwr.reply.stored.description import describe

_MEANINGS = {
    "header": "format, codec, layout, lengths, checksum",
    "frame": "round, dtypes, floors of positive tensors",
    "exact": "integer and boolean tensors",
    "side": "scales, levels, bases",
    "positions": "which weights were kept",
    "values": "the weights",
    "vectors": "biases and norm statistics",
    "parts": "tensors with a rate of their own",
    "report": "the size of the error",
    "directions": "low-rank factors",
    "sketch": "sketches and their factors",
}


def show(path: Path) -> None:
    """Print a payload's sections. Needs neither the model nor the codec."""
    with path.open("rb") as file:
        start = file.read(len(MAGIC))
        payload = start + file.read() if start == MAGIC else start
    try:
        info = describe(payload)
    except PayloadError as error:
        raise PayloadError(f"{path}: {error}") from None

    total, values = info.total_bytes, max(info.values, 1)
    print(f"{info.codec}: {total:,} bytes for {info.values:,} floating-point values")
    print(f"{8 * total / values:.4g} bits per value; float32 is {4 * values / total:.4g}x as large")
    if info.nominal_bits is not None:
        print(f"{8 * total:,} true bits; {info.nominal_bits:,} nominal bits, as the paper counts")
    figures = [Column(title, justify="right") for title in ("bytes", "share", "bits/value")]
    table = Table("section", *figures, "", box=None, pad_edge=False)
    for name, size in {"header": info.header_bytes, **info.sections}.items():
        cells = f"{size:,}", f"{size / total:.1%}", f"{8 * size / values:.4f}"
        table.add_row(name, *cells, _MEANINGS.get(name, ""))
    print()
    print_table(table)

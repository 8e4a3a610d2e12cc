"""Figures of time and memory."""

from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.common import read
from benchmarks.publish.markdown import paragraph, table
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN

RESULTS = Path("results/speed")
_MB = 2**20


def cost(folder: Path) -> str:
    """The CPU that a round takes."""
    on_node = read(folder / "node-round-resnet18.json")
    [path] = folder.glob("server-round-resnet18*.json")
    on_server = read(path)
    node = median(on_node["seconds"]["Adaptive"]["warm"])
    plain, server = (on_server["methods"][m]["steady_seconds"] for m in (PLAIN, ADAPTIVE_BOTH))
    text = (
        f"The price is CPU time. A steady round of ResNet18 costs a client {node:.1f} s more. For "
        f"{on_server['replies']} replies it takes the server {server:.1f} s in place of "
        f"{plain:.1f}."
    )
    return paragraph(text)


def node_round(folder: Path) -> str:
    rows = []
    for model, result in _node_rounds(folder).items():
        warm = {name: median(times["warm"]) for name, times in result["seconds"].items()}
        for name, seconds in warm.items():
            times = f"{1e3 * seconds:,.0f}", f"{1e9 * seconds / result['values']:.0f}"
            cold = median(result["seconds"][name]["cold"])
            ratio = f"{warm['NNCodec'] / seconds:.1f}×" if "NNCodec" in warm else "–"
            rows.append((model, name, *times, ratio, f"{cold:.2f}"))
    return table(("Update", "Codec", "ms", "ns a value", "Against NNCodec", "Cold, s"), rows)


def paper_round(folder: Path) -> str:
    """Medians over the rounds. What `M22Client` adds is its `fit` less the plain one."""
    rows = []
    for path in sorted(folder.glob("paper-round-*.json")):
        medians = {
            name: {key: median(each[key] for each in rounds) for key in rounds[0]}
            for name, rounds in read(path)["rounds"].items()
        }
        plain, peer = medians["plain"], medians.get("NNCodec")
        for name, ours in medians.items():
            if "=" not in name:  # Such as rate=0.3.
                continue
            added = ours["client"] - plain["client"]
            row = [path.stem.removeprefix("paper-round-"), f"`{name}`", f"{ours['bits']:.2f}"]
            row += [f"{1e3 * each:,.1f}" for each in (ours["client"], added)]
            row += [f"{1e3 * peer['client']:,.0f}" if peer else "–"]
            row += [f"{peer['client'] / added:.1f}×" if peer else "–"]
            rows.append([*row, *(f"{1e3 * each['server']:,.1f}" for each in (ours, plain))])
    titles = "Model", "`M22`", "Bits a value", "`fit`, ms", "Added, ms", "NNCodec, ms"
    return table((*titles, "Against NNCodec", "Server, ms", "Plain server, ms"), rows)


def scaling(folder: Path) -> str:
    rows = []
    for name in ("Unbiased", "M22Plus"):
        found = map(read, folder.glob(f"scaling-*-{name.lower()}.json"))
        for result in sorted(found, key=lambda each: each["values"]):
            values = result["values"]
            ns = {key: 1e9 * median(each) / values for key, each in result["seconds"].items()}
            row = [name, f"{values / 1e6:.0f} million", f"{ns['one']:.0f}"]
            row += [f"{ns['one'] / ns['two']:.2f}×", f"{ns['decode']:.0f}"]
            rows.append([*row, f"{result['extra_bytes'] / (4 * values):.1f}×"])
    titles = "Uplink", "Values", "Round, ns a value", "Two threads", "Decode, ns a value"
    return table((*titles, "Extra RAM"), rows)


def streaming(folder: Path) -> str:
    """A steady round is the median of those after the first."""
    rows, found = [], map(read, folder.glob("streaming-*.json"))
    for result in sorted(found, key=lambda each: (each["values"], each.get("white", False))):
        values = result["values"]
        plain, ours = (result["methods"][method] for method in (PLAIN, ADAPTIVE_BOTH))
        for side in ("node", "server"):
            first, *later = ours[f"{side}_seconds"]
            seconds = first, median(later), plain[f"{side}_seconds"][-1]
            peaks = ours[f"{side}_peak"], plain[f"{side}_peak"]
            row = [_labelled(f"{values / 1e6:,.0f} million", result), side.capitalize()]
            row += [f"{1e9 * each / values:.1f}" for each in seconds]
            rows.append([*row, *(f"{peak / (4 * values):.2f}" for peak in peaks)])
    titles = "Values", "Side", "First contact, ns a value", "Steady round", "Plain's"
    return table((*titles, "Peak, in models", "Plain's"), rows)


def no_constriction(folder: Path) -> str:
    rows = [
        (model, *(f"{1e3 * median(times['warm']):,.0f}" for times in result["seconds"].values()))
        for model, result in _node_rounds(folder).items()
    ]
    return table(("Update", "Adaptive, ms", "Unbiased, ms", "M22Plus, ms"), rows)


def server_round(folder: Path) -> str:
    rows = []
    for path in sorted(folder.glob("server-round-*.json")):
        result, model = read(path), path.stem.split("-")[2]
        model = _labelled(model, result)
        runs = result["methods"][PLAIN], result["methods"][ADAPTIVE_BOTH]
        row = [model, result["replies"], *(f"{run['steady_seconds']:.2f}" for run in runs)]
        row.append(f"{runs[1]['steady_seconds'] / runs[0]['steady_seconds']:.1f}×")
        rows.append([*row, *(f"{run['peak_models']:.1f}" for run in runs)])
    titles = "Model", "Replies", "Plain, CPU s", "Compressed", "Against plain"
    return table((*titles, "Plain's peak, in models", "Compressed"), rows)


def fleet(folder: Path) -> str:
    rows = [
        (f"{each['nodes']:,}", f"{each['peak_memory'] / _MB:.0f}")
        for each in read(folder / "server-fleet.json")["fleets"]
    ]
    return table(("Nodes", "Peak memory, MB"), rows)


def trace(folder: Path) -> str:
    found = read(folder / "round-trace.json")
    functions, files, frames = found["functions"], len(found["files"]), found["frames"]
    return f"{functions} functions in {files} files, at most {frames} frames deep."


def _labelled(model: str, result: dict[str, Any]) -> str:
    return f"{model}, white" if result.get("white") else model


def _node_rounds(folder: Path) -> dict[str, Any]:
    paths = sorted(folder.glob("node-round-*.json"))
    return {path.stem.removeprefix("node-round-"): read(path) for path in paths}

"""The public surface, and the direction of imports."""

import ast
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import m22_flwr

ROOT = Path(m22_flwr.__file__).parent
LAYERS = [
    "quantizer",
    "bitstream",
    "store",
    "codecs",
    "sketch",
    "reply",
    "versions",
    "feedback",
    "planner",
    "exchange",
    "flower",
    "experiment",
    "cli",
]
FIRST_ALLOWED = {"flwr": "flower", "torch": "experiment", "ray": "experiment"}


def test_a_codec_loads_neither_flower_nor_torch_nor_ray_nor_scipy():
    code = "import sys; from m22_flwr import M22Plus; "
    code += "print(sorted({'flwr', 'torch', 'ray', 'scipy'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT.parent).strip() == b"[]"


def test_a_node_imports_no_server_and_nothing_slow():
    code = "import sys, flwr.clientapp; before = set(sys.modules); from m22_flwr import m22_mod; "
    code += "print(*set(sys.modules) - before)"
    added = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT.parent, text=True)
    slow = "numpy.ma", "scipy", "m22_flwr.exchange.server", "m22_flwr.flower.server"
    assert [name for name in added.split() if name in slow] == []


def test_the_public_names():
    codecs = (
        "M22 M22Plus TopKUniform TopKFloat CountSketch TinyScript Uncompressed Unbiased Adaptive"
    )
    flower = "M22Strategy M22Client M22MessageStrategy M22Grid M22Mod m22_mod"
    flower += " M22SecAggWorkflow M22SecAggMod m22_secagg_mod"
    errors = "M22Error PayloadError BudgetError SettingsError UpdateError"
    names = f"{codecs} {flower} {errors} decode design_quantizer Codec Body Law".split()
    names += ["Ledger", "LedgerEntry", "Quantizer", "Totals", "__version__"]
    assert sorted(m22_flwr.__all__) == sorted(names)
    assert all(hasattr(m22_flwr, name) for name in names)


def test_the_version_is_the_projects():
    project = tomllib.loads((ROOT.parent / "pyproject.toml").read_text(encoding="utf-8"))
    assert m22_flwr.__version__ == project["project"]["version"]


def test_no_folder_is_a_heap():
    counts = Counter(path.parent for path in ROOT.rglob("[!_]*.py"))
    assert [folder for folder, count in counts.items() if count > 10] == []


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    assert (ROOT / layer / "__init__.py").exists()
    for path in (ROOT / layer).rglob("*.py"):
        for module in imported(path):
            top, _, inner = module.partition(".")
            needs = inner.partition(".")[0] if top == "m22_flwr" else FIRST_ALLOWED.get(top)
            assert needs not in LAYERS[LAYERS.index(layer) + 1 :], f"{path} imports {module}"

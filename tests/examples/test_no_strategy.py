"""The example with no strategy, on a real SuperLink and a SuperNode."""

import re
import shutil

import pytest

from benchmarks.deployment.site import SUPERLINK, TOOLS, Site
from benchmarks.deployment.terminals import ROOT

ROUNDS = 3
MODEL_BYTES = 4 * 2048 * 100


@pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason="needs bash, openssl and ssh-keygen")
def test_it_learns_and_both_directions_of_the_socket_are_compressed(tmp_path):
    shutil.copytree(ROOT / "examples" / "no-strategy", tmp_path / "no-strategy")
    with Site(tmp_path) as site:
        site.start_superlink()
        _, relay = site.start_node(site.node_commands[0])
        settings = f"rounds={ROUNDS} min-nodes=1"
        log = site.complete("run", f"flwr run no-strategy {SUPERLINK} --stream -c '{settings}'")

    accuracy = re.search(r"Accuracy: ([\d.]+)%", log)
    assert accuracy, log
    assert float(accuracy[1]) > 50
    assert len(re.findall(r"M22: round \d: [\d.]+ kB up", log)) == ROUNDS
    # The first rounds replace the weights, and later updates are white. Both take several bits.
    assert relay.up.bytes() < ROUNDS * MODEL_BYTES / 5
    assert relay.down.bytes() < ROUNDS * MODEL_BYTES / 5

"""Follow docs/deployment.md: a real SuperLink and two SuperNodes, with TLS and authentication.

One run serves all tests. Each node reaches the SuperLink through a relay that counts its bytes, and
the second is killed in the last round.
"""

import re
import shutil
import time
from types import SimpleNamespace

import pytest

from benchmarks.deployment.site import TOOLS, Site
from benchmarks.deployment.terminals import ROOT

ROUNDS = 3
VALUES = 64 * 8192 + 8192 + 8192 * 10 + 10

# The overhead that the guide states.
TLS_FACTOR, BYTES_A_ROUND, BYTES_A_SECOND = 1.002, 30_000, 300

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, TOOLS)),
    reason="the guide needs bash, openssl and ssh-keygen",
)


class Meter:
    """Notes the time and a relay's count each time that its node has sent a reply."""

    def __init__(self, node, relay):
        self._node, self._relay, self._readings = node, relay, {}

    def read(self):
        replies = self._node.output.count("Sent successfully")
        self._readings.setdefault(replies, (self._relay.up.bytes(), time.monotonic()))

    def round(self, number):
        """The bytes and the seconds from one reply to the next."""
        before, after = self._readings[number - 1], self._readings[number]
        return after[0] - before[0], after[1] - before[1]


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    home = tmp_path_factory.mktemp("deployment")
    shutil.copytree(ROOT / "examples" / "scikit-learn", home / "examples" / "scikit-learn")
    # The example has no seed, and its accuracy after three rounds varies by several points.
    task = home / "examples" / "scikit-learn" / "digits" / "task.py"
    seeded = task.read_text().replace("batch_size=1)", "batch_size=1, random_state=0)")
    assert seeded != task.read_text()
    task.write_text(seeded)

    with Site(home) as site:
        ids = site.start_superlink()
        site.complete("stranger-key", "ssh-keygen -q -t ecdsa -b 384 -N '' -f keys/stranger")
        nodes, relays = zip(*map(site.start_node, site.node_commands), strict=True)

        run, meters = (
            site.terminal("run", site.run_command),
            [Meter(*pair) for pair in zip(nodes, relays, strict=True)],
        )

        def last_round_begins():
            for meter in meters:
                meter.read()
            return nodes[1].output.count("Receiving: train") == ROUNDS

        run.wait_until(last_round_begins)
        nodes[1].kill()

        # The SuperLink takes up to a minute to miss the node: time enough for a stranger to knock.
        command = site.node_commands[0].replace("keys/node0", "keys/stranger")
        stranger = site.terminal("stranger", command)
        stranger_code = stranger.exit_code()
        run.exit_code()

    rows = re.findall(r"Round (\d), node (\d+): (\S+), (\d+) bytes", run.output)
    assert rows, run.output
    return SimpleNamespace(
        log=run.output,
        ledger={(int(n), ids.index(node)): (status, int(size)) for n, node, status, size in rows},
        meters=meters,
        stranger=(stranger_code, stranger.output),
    )


def test_the_model_learns(deployment):
    assert float(re.search(r"Accuracy: ([\d.]+)%", deployment.log)[1]) > 85


def test_an_unregistered_node_is_refused(deployment):
    code, output = deployment.stranger
    assert code != 0
    assert "SuperNode ID" not in output
    assert "Failed to activate SuperNode" in output, output


@pytest.mark.parametrize(("node", "rate"), [(0, 2.0), (1, 0.5)])
def test_each_node_keeps_its_budget(deployment, node, rate):
    for number in (1, 2):
        status, size = deployment.ledger[number, node]
        assert status == "ok"
        assert 0.9 * rate < 8 * size / VALUES <= rate


@pytest.mark.parametrize("node", [0, 1])
def test_the_ledger_agrees_with_the_socket(deployment, node):
    billed, (sent, seconds) = deployment.ledger[2, node][1], deployment.meters[node].round(2)
    print(f"Node {node}, round 2: {billed} bytes billed, {sent} sent in {seconds:.0f} s")
    assert billed < sent <= TLS_FACTOR * billed + BYTES_A_ROUND + BYTES_A_SECOND * seconds


def test_the_round_goes_on_without_a_killed_node(deployment):
    assert len(deployment.ledger) == 2 * ROUNDS
    assert deployment.ledger[ROUNDS, 0][0] == "ok"
    assert deployment.ledger[ROUNDS, 1] == ("failed", 0)
    assert "Node Unavailable" in deployment.log

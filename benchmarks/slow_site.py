"""Whether a node joins a run whose timeout is too short for it to fetch its first model.

A real SuperLink and two SuperNodes train and evaluate a made-up model, on each of Flower's APIs.
The second node's downlink needs about two timeouts for the first model.
"""

import time
from pathlib import Path
from typing import Any

from benchmarks.common import command, save
from benchmarks.deployment.made_up_node import made_up_model
from benchmarks.deployment.measure import MADE_UP_NODE, SERVER, Deployment
from benchmarks.deployment.relay import UNLIMITED
from benchmarks.publish.sockets import slow_site
from benchmarks.tasks.methods import ADAPTIVE_BOTH

_APPS = {
    "Message API": (SERVER, MADE_UP_NODE),
    "Strategy API": ("deployment.legacy:server", "deployment.legacy:node"),
}
_SLOW_LINK = 5e6, 0.5e6
_CONFIG = {"method": ADAPTIVE_BOTH, "rounds": 5, "timeout": 20}


def run(deployment: Deployment, apps: tuple[str, str]) -> dict[str, Any]:
    """For the fast and the slow node: the rounds that it trained in, and its bytes down."""
    began = time.time()
    ledger = deployment.run(made_up_model(2**21, 8), apps, _CONFIG)["ledger"]
    used = [entry for entry in ledger if (entry["kind"], entry["status"]) == ("train", "ok")]
    joined = [[e["round"] for e in used if e["node"] == node] for node in deployment.node_ids]
    down = [relay.down.bytes(began) for relay in deployment.relays]
    return {"joined": joined, "down": down, "ledger": ledger}


def main(*, out: Path = Path("results/slow-site.json")) -> None:
    with Deployment([UNLIMITED, _SLOW_LINK]) as deployment:
        save(out, **_CONFIG, runs={api: run(deployment, apps) for api, apps in _APPS.items()})
    print(slow_site(out))


if __name__ == "__main__":
    command(main)

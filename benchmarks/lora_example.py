"""The example `peft` on a real SuperLink and two SuperNodes, and all bytes on their sockets.

    python -m benchmarks.lora_example

Its model comes from the Hugging Face hub.
"""

import argparse
import os
import re
import sys
import tomllib
from pathlib import Path

from benchmarks.deployment.measure import Deployment
from benchmarks.deployment.relay import UNLIMITED
from benchmarks.deployment.terminals import ROOT
from benchmarks.speed import common

NODES = 2


def adapters_bytes() -> int:
    """This also fetches the model, so that the run needs no network."""
    from huggingface_hub.constants import HF_HOME
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM, AutoTokenizer

    project = tomllib.loads((ROOT / "examples/peft/pyproject.toml").read_text(encoding="utf-8"))
    config = project["tool"]["flwr"]["app"]["config"]
    AutoTokenizer.from_pretrained(config["model"])
    lora = LoraConfig(r=config["rank"], target_modules="all-linear")
    model = get_peft_model(AutoModelForCausalLM.from_pretrained(config["model"]), lora)
    os.environ |= {"HF_HOME": HF_HOME, "HF_HUB_OFFLINE": "1"}
    return 4 * sum(weight.numel() for weight in model.parameters() if weight.requires_grad)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results/lora-example.json"))
    options = parser.parse_args()
    rounds, size = options.rounds, adapters_bytes()
    with Deployment([UNLIMITED] * NODES) as deployment:
        log = deployment.run_example("peft", f"rounds={rounds}")
        up = sum(relay.up.bytes() for relay in deployment.relays)
        down = sum(relay.down.bytes() for relay in deployment.relays)
    if log.count(f"aggregate_train: Received {NODES} results") != rounds:
        sys.exit(f"Error: a round failed.\n{log}")
    plain = 2 * NODES * rounds * size
    losses = list(map(float, re.findall(r"(?:results|MetricRecord): {'loss': ([\d.]+)", log)))
    common.save(
        options.out, rounds=rounds, values=size // 4, up=up, down=down, plain=plain, losses=losses
    )
    print(log, f"The sockets carried {plain / (up + down):.0f} times less than plain's arrays.")


if __name__ == "__main__":
    main()

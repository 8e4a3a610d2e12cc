"""The example `peft` on a real SuperLink and two SuperNodes, and all bytes on their sockets.

It runs at the default quality. Its model comes from the Hugging Face hub.
"""

import os
import re
import tomllib
from pathlib import Path

from benchmarks.common import command, require, save
from benchmarks.deployment.measure import Deployment
from benchmarks.deployment.relay import UNLIMITED
from benchmarks.deployment.terminals import ROOT
from benchmarks.publish.sockets import lora_example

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


def main(*, rounds: int = 3, out: Path = Path("results/lora-example.json")) -> None:
    size = adapters_bytes()
    with Deployment([UNLIMITED] * NODES) as deployment:
        log = deployment.run_example("peft", f"rounds={rounds} m22-quality='normal'")
        up = sum(relay.up.bytes() for relay in deployment.relays)
        down = sum(relay.down.bytes() for relay in deployment.relays)
    require(
        log.count(f"aggregate_train: Received {NODES} results") == rounds, f"A round failed.\n{log}"
    )
    plain = 2 * NODES * rounds * size
    losses = list(map(float, re.findall(r"(?:results|MetricRecord): {'loss': ([\d.]+)", log)))
    save(out, rounds=rounds, values=size // 4, up=up, down=down, plain=plain, losses=losses)
    print(lora_example(out))


if __name__ == "__main__":
    command(main)

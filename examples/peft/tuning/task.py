"""The model, its training and its evaluation. Nothing here knows about M22."""

import torch
from flwr.app import ArrayRecord, Context
from peft import LoraConfig, get_peft_model, get_peft_model_state_dict, set_peft_model_state_dict
from transformers import AutoModelForCausalLM, AutoTokenizer

BATCH_SIZE = 8


class Tuner:
    """A frozen language model with LoRA adapters. Only the adapters are trained and sent."""

    def __init__(self, context: Context) -> None:
        name, rank = str(context.run_config["model"]), int(context.run_config["rank"])
        self.tokenizer = AutoTokenizer.from_pretrained(name)
        self.tokenizer.pad_token = self.tokenizer.pad_token or self.tokenizer.eos_token
        lora = LoraConfig(r=rank, lora_alpha=2 * rank, target_modules="all-linear")
        frozen = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        with torch.random.fork_rng():  # The server and all nodes draw the same first adapters.
            torch.manual_seed(int(context.run_config["seed"]))
            self.net = get_peft_model(frozen, lora)

    def to_arrays(self) -> ArrayRecord:
        return ArrayRecord(get_peft_model_state_dict(self.net))

    def load(self, arrays: ArrayRecord) -> None:
        set_peft_model_state_dict(self.net, arrays.to_torch_state_dict())

    def train(self, texts: list[str], learning_rate: float) -> None:
        self.net.train()
        optimizer = torch.optim.AdamW(self.net.parameters(), lr=learning_rate)
        for start in range(0, len(texts), BATCH_SIZE):
            optimizer.zero_grad()
            self._loss(texts[start : start + BATCH_SIZE]).backward()
            optimizer.step()

    @torch.no_grad()
    def test_loss(self, texts: list[str]) -> float:
        self.net.eval()
        return self._loss(texts).item()

    def _loss(self, texts: list[str]) -> torch.Tensor:
        inputs = self.tokenizer(texts, padding=True, return_tensors="pt")
        ids, mask = inputs["input_ids"], inputs["attention_mask"]
        labels = ids.masked_fill(mask == 0, -100)
        return self.net(input_ids=ids, attention_mask=mask, labels=labels).loss

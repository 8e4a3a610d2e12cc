"""LoRA on a language model, in the manner of FlowerTune."""

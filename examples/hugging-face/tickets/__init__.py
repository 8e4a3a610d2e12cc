"""Fine-tune a Hugging Face text classifier over a compressed uplink."""

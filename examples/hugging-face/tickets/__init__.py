"""Fine-tune a Hugging Face text classifier with both directions compressed."""

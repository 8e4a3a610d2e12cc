"""An app that runs its own rounds, with both directions compressed."""

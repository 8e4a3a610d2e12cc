"""Adapters between Flower's two APIs and the one core in `m22_flwr.uplink`."""

from m22_flwr.flower.client import M22Client
from m22_flwr.flower.message_strategy import M22MessageStrategy
from m22_flwr.flower.mod import m22_mod
from m22_flwr.flower.strategy import M22Strategy

__all__ = ["M22Client", "M22MessageStrategy", "M22Strategy", "m22_mod"]

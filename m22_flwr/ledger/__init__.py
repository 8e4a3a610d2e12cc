"""The account of what each node really sent and received."""

from m22_flwr.ledger.entry import LedgerEntry, Totals
from m22_flwr.ledger.ledger import Ledger

__all__ = ["Ledger", "LedgerEntry", "Totals"]

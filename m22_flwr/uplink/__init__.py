"""Released programs import the ledger from here."""

from m22_flwr.ledger import Ledger, LedgerEntry

__all__ = ["Ledger", "LedgerEntry"]

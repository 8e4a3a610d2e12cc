"""The errors that this package raises on purpose."""


class M22Error(Exception):
    """Base of every error of this package."""


class SettingsError(M22Error, ValueError):
    """A setting is unknown or out of range."""


class UpdateError(M22Error, ValueError):
    """An update cannot be encoded: it holds NaN, infinity or an unsupported dtype."""


class PayloadError(M22Error, ValueError):
    """A payload is truncated, damaged, foreign, too new, or made for another model."""


class BudgetError(M22Error, ValueError):
    """No payload of this model fits the budget. `smallest_rate` is the least rate that can."""

    def __init__(self, message: str, smallest_rate: float | None = None) -> None:
        super().__init__(message)
        self.smallest_rate = smallest_rate

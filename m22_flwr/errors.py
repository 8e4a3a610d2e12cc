"""The errors that this package raises on purpose."""


class M22Error(Exception):
    """Base of every error of this package.

    Examples:
        >>> from m22_flwr import M22Plus
        >>> try:
        ...     M22Plus(rate=-1)
        ... except M22Error as error:
        ...     print(type(error).__name__)
        SettingsError
    """


class SettingsError(M22Error, ValueError):
    """A setting is unknown or out of range. The message lists every problem at once.

    Examples:
        >>> from m22_flwr import M22
        >>> M22(keep=2)
        Traceback (most recent call last):
        m22_flwr.errors.SettingsError: ...keep...
    """


class UpdateError(M22Error, ValueError):
    """An update cannot be encoded: it holds NaN, infinity or an unsupported dtype.

    Examples:
        >>> from m22_flwr import Uncompressed
        >>> Uncompressed().encode({"w": [float("nan")]})
        Traceback (most recent call last):
        m22_flwr.errors.UpdateError: Tensor 'w' holds NaN or infinity...
    """


class PayloadError(M22Error, ValueError):
    """A payload is truncated, damaged, foreign, too new, or made for another model.

    Examples:
        >>> from m22_flwr import decode
        >>> decode(b"junk", like={})
        Traceback (most recent call last):
        m22_flwr.errors.PayloadError: ...
    """


class UnknownCodecError(PayloadError):
    """A payload is from a codec whose module has not been imported."""


class CodecError(PayloadError):
    """A codec's own code has raised an error on a payload. That error is the cause of this one."""


class BudgetError(M22Error, ValueError):
    """No payload of this model fits the budget.

    Args:
        message: The cause and the fix.
        smallest_rate: The least rate that fits, or None if none does.

    Examples:
        >>> from m22_flwr import M22Plus
        >>> try:
        ...     M22Plus(rate=0.3).encode({"w": [0.5] * 640})
        ... except BudgetError as error:
        ...     print(error.smallest_rate)
        0.69
    """

    def __init__(self, message: str, smallest_rate: float | None = None) -> None:
        super().__init__(message)
        self.smallest_rate = smallest_rate

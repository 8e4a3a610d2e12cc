"""What every codec shares: its name, its settings and its budget."""

import dataclasses
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.container import Body, Container
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.checks import Problems, suggestion
from m22_flwr.codecs.payload import MAX_RATE, body_room, seal
from m22_flwr.codecs.tensors.inputs import checked_arrays
from m22_flwr.errors import SettingsError, UnknownCodecError
from m22_flwr.registry import Registry
from m22_flwr.store.lazy import Stream

CODECS: Registry[type["Codec"]] = Registry()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Codec(ABC):
    """Turns an update into one payload.

    A codec is a frozen, keyword-only dataclass of scalars, which gives `compress` and
    `decompress` and registers under the name in its class statement:
    `class Sign(Codec, name="sign")`. A field called `rate` is its all-in budget, in bits for each
    floating-point value. Checks, integer tensors and the container are done for it.

    Raises:
        SettingsError: If the name is not 1 to 32 of a-z, 0-9 and ._-, or another codec has it.

    Examples:
        >>> from dataclasses import dataclass
        >>> import numpy as np
        >>> from m22_flwr import Body, Codec, decode
        >>> @dataclass(frozen=True, kw_only=True)
        ... class Means(Codec, name="means"):
        ...     def compress(self, update, budget):
        ...         return Body(values=np.float32([t.mean() for t in update.values()]).tobytes())
        ...
        ...     @classmethod
        ...     def decompress(cls, body, like):
        ...         means = np.frombuffer(body.values, np.float32)
        ...         return {n: np.full(t.shape, m) for (n, t), m in zip(like.items(), means)}
        >>> update = {"w": np.array([1.0, 3.0])}
        >>> decode(Means().encode(update), update)["w"].tolist()
        [2.0, 2.0]
    """

    name: ClassVar[str]
    #: A lossless codec gets tensors in their own dtypes, and in a reply the model itself.
    lossless: ClassVar[bool] = False

    # The traits by which the library tells codecs apart. It never asks for their class.
    #: The mean of its decodes is the update, so its errors shrink in an average.
    _is_unbiased: ClassVar[bool] = False
    #: `compress` takes lazy tensors, and `_stream` gives them.
    _streams: ClassVar[bool] = False
    #: The `memory_gain` of a strategy that is given none.
    _memory_gain: ClassVar[float] = 0.0

    def __init_subclass__(cls, *, name: str | None = None) -> None:
        super().__init_subclass__()
        if vars(cls).keys() & {"compress", "decompress"} and "_streams" not in vars(cls):
            cls._streams = False  # Its own code is promised arrays, whatever its parent takes.
        if name is None:
            return
        if not re.fullmatch(r"[a-z0-9][a-z0-9._-]{0,31}", name):
            raise SettingsError(f"A codec's name is 1 to 32 of a-z, 0-9 and ._-, not {name!r}.")
        CODECS.register(name, cls)
        cls.name = name

    def __post_init__(self) -> None:
        with Problems(type(self).__name__) as problems:
            if not hasattr(self, "name"):
                problems.add('It needs a name: write class MyCodec(Codec, name="my-codec").')
            if self._rate is not None:
                problems.positive("rate", self._rate, MAX_RATE)
            self._validate(problems)

    def _validate(self, problems: Problems) -> None:  # noqa: B027
        """Add what is wrong with a built-in codec's own fields."""

    @abstractmethod
    def compress(self, update: Tensors, budget: int | None) -> Body:
        """Code an update. Users call `encode`, which calls this.

        Args:
            update: Finite, read-only float32 tensors by name, perhaps none.
            budget: The most bytes that the body may have, or None for a codec without a `rate`.

        Returns:
            The body.
        """

    @classmethod
    @abstractmethod
    def decompress(cls, body: Body, like: Tensors) -> Tensors:
        """The tensors that `compress` was given, as well as `body` tells them.

        No settings reach the decoder: whatever it needs goes into the body.

        Args:
            body: What `compress` returned, unless it is damaged.
            like: The tensors' names and shapes, in the same order.

        Returns:
            An array of the same size for each name.
        """

    @classmethod
    def _stream(cls, body: Body, like: Tensors) -> Stream:
        """`decompress`, in the shapes of `like`, for a codec that `_streams`."""
        raise NotImplementedError

    def encode(self, update: Tensors) -> bytes:
        """Compress an update. `decode` is the way back.

        Args:
            update: NumPy arrays by name. They are not changed.

        Returns:
            The payload, within the codec's `rate` if it has one.

        Raises:
            UpdateError: If a tensor holds NaN or infinity, or has a dtype that cannot travel.
            BudgetError: If the `rate` is too low for so few values.
        """
        return seal(self, checked_arrays(update))

    @property
    def default_memory(self) -> float:
        """The memory weight that a strategy uses with this codec when it is given none."""
        return 0.0

    @property
    def _rate(self) -> float | None:
        """The budget in bits for each value, if the codec has the field and it is set."""
        return getattr(self, "rate", None)

    @property
    def _takes_rate(self) -> bool:
        return any(field.name == "rate" for field in dataclasses.fields(self))

    @property
    def _has_least_error(self) -> bool:
        """Whether no factor on a decode would bring it nearer to the update."""
        return False

    def _seeded(self, *parts: object) -> Self:
        """This codec with noise of its own for these `parts`, if it draws any."""
        return self

    def budget(self, values: int) -> int | None:
        """The most bytes that a payload of so many floating-point values may have."""
        return None if self._rate is None else math.floor(self._rate * values / 8)

    def check(self, model: Tensors) -> None:
        """Raise `BudgetError` if the budget is too small for a client's reply of this layout."""
        # What a reply costs at the least: a tag, a few bits a tensor, and deflated counters.
        frame = bytes(8 + len(model))
        exact = bytes(sum(2 + t.nbytes // 500 for t in model.values() if not is_float(t.dtype)))
        values = float_count(model)
        empty = Container(
            codec=self.name,
            fingerprint=bytes(4),
            values=values,
            frame=frame,
            exact=exact,
        )
        body_room(self, empty)

    def with_rate(self, rate: float) -> Self:
        """This codec under another budget."""
        names = {field.name for field in dataclasses.fields(self)}
        if not self._takes_rate:
            raise SettingsError(f"{type(self).__name__} has no rate. Use M22Plus for a budget.")
        changes: dict[str, Any] = {"rate": rate} | ({"keep": None} if "keep" in names else {})
        return dataclasses.replace(self, **changes)

    def settings(self) -> dict[str, Any]:
        """The codec as plain scalars. `codec_from_settings` is the way back."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"codec": self.name} | {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in fields.items()
            if value is not None
        }


def codec_from_settings(settings: Mapping[str, Any]) -> Codec:
    """The inverse of `Codec.settings`.

    Args:
        settings: The codec's name under the key "codec", and its fields.

    Returns:
        The codec.

    Raises:
        SettingsError: If the name or a field is unknown or out of range.

    Examples:
        >>> codec_from_settings({"codec": "m22plus", "rate": 0.1})
        M22Plus(rate=0.1, m=0)
    """
    fields = dict(settings)
    name = fields.pop("codec", None)
    if (kind := CODECS.find(name)) is None:
        raise SettingsError(
            f"There is no codec {name!r}. {suggestion(name, CODECS)} "
            "A codec of your own must be imported first, on the server and on the clients."
        )
    known = {field.name: field for field in dataclasses.fields(kind)}
    with Problems(kind.__name__) as problems:
        for key in sorted(fields.keys() - known.keys()):
            problems.add(f"It has no setting {key!r}. {suggestion(key, known)}")
            del fields[key]
        missing = [
            key
            for key, field in known.items()
            if key not in fields and field.default is field.default_factory is dataclasses.MISSING
        ]
        if missing:
            problems.add(f"It needs {' and '.join(missing)}.")
        else:
            problems.attempt(kind, **fields)
    return kind(**fields)


def codec_of(container: Container) -> type[Codec]:
    """The codec that wrote a payload."""
    if container.codec not in CODECS:
        raise UnknownCodecError(
            f"The payload is from the codec {container.codec!r}, which is not known here. "
            "Import the module that defines it."
        )
    return CODECS[container.codec]

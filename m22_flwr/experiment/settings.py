"""The settings of one run: their names, defaults and checks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from m22_flwr.codecs import Codec, codec_from_settings
from m22_flwr.errors import SettingsError
from m22_flwr.experiment import rules

Scalar = bool | int | float | str

AUTO = "auto"
"""Leaves a setting at its default. Flower's run config must give every key some value."""

DEFAULT_CODEC: dict[str, Scalar] = {"codec": "m22", "rate": 0.3}

_PAPER_TRAINING: dict[str, dict[str, Any]] = {
    "cnn": {"optimizer": "sgd", "learning_rate": 0.01, "batch_size": 64},
    "resnet18": {"optimizer": "adam", "learning_rate": 0.001, "batch_size": 64},
    "vgg16": {"optimizer": "adam", "learning_rate": 0.0005, "batch_size": 32},
}

# These say where a run happens and what it keeps, not which experiment it is.
_CIRCUMSTANCES = ("device", "cores", "client-gpus", "save-payloads")


def _setting(default: Any, rule: rules.Rule) -> Any:
    return field(default=default, metadata={"rule": rule})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that defines a run. Make one with `parse`; docs/app.md explains each key."""

    model: str = _setting("cnn", rules.one_of(*_PAPER_TRAINING))
    dataset: str = _setting("digits", rules.one_of("digits", "cifar10", "folder"))
    data_dir: str | None = _setting(None, rules.folder)
    train_images: int | None = _setting(None, rules.whole(2, 10**9))
    test_images: int | None = _setting(None, rules.whole(1, 10**9))
    partition: str = _setting("iid", rules.one_of("iid", "dirichlet"))
    dirichlet_alpha: float = _setting(0.3, rules.number(0.001, 10**6))

    clients: int = _setting(2, rules.whole(2, 10_000))
    fraction: float = _setting(1.0, rules.number(0, 1, above=True))
    rounds: int = _setting(10, rules.whole(1, 100_000))
    seed: int = _setting(0, rules.whole(0, 2**32 - 1))

    local_epochs: int = _setting(1, rules.whole(1, 1000))
    optimizer: str = _setting("sgd", rules.one_of("sgd", "adam"))
    learning_rate: float = _setting(0.01, rules.number(0, 10**6, above=True))
    batch_size: int = _setting(64, rules.whole(2, 10**6))
    server_learning_rate: float = _setting(1.0, rules.number(0, 1000, above=True))

    codec: Codec
    m_schedule: tuple[float, ...] = _setting((), rules.numbers)
    memory: float = _setting(0.0, rules.number(0, 1))
    memory_placement: str = _setting("update", rules.one_of("update", "model"))

    device: str = _setting(AUTO, rules.one_of(AUTO, "cpu", "cuda"))
    cores: int | None = _setting(None, rules.whole(1, 4096))
    client_gpus: float | None = _setting(None, rules.number(0.001, 1))
    save_payloads: bool = _setting(False, rules.flag)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Check `given` and fill in the defaults. `SettingsError` lists every problem at once.

        A key that is not the app's is a knob of the codec.
        """
        known = {_key(f.name): f for f in fields(cls) if f.name != "codec"}
        values: dict[str, Any] = {}
        knobs: dict[str, Any] = {}
        problems: list[str] = []
        for key, value in given.items():
            if value == AUTO:
                continue
            if key not in known:
                knobs[key] = value
                continue
            try:
                values[known[key].name] = known[key].metadata["rule"](value)
            except ValueError as expected:
                problems.append(f"{key} must be {expected}, not {value!r}")

        try:
            codec = codec_from_settings(knobs if "codec" in knobs else DEFAULT_CODEC | knobs)
        except SettingsError as error:
            problems.append(str(error))
        if problems:
            raise SettingsError("\n".join(problems))
        defaults = _PAPER_TRAINING[values.get("model", "cnn")] | {"memory": codec.default_memory}
        return cls(codec=codec, **(defaults | values))

    @classmethod
    def from_run_config(cls, run_config: Mapping[str, Any]) -> Self:
        """Parse Flower's run config, which also says where the results go."""
        return cls.parse({k: v for k, v in run_config.items() if k not in ("out", "resume")})

    @property
    def sampled(self) -> int:
        """How many clients train in a round."""
        return max(1, round(self.fraction * self.clients))

    def codec_for(self, server_round: int) -> Codec:
        """Return the codec of a round. The last M of a schedule holds to the end."""
        if not self.m_schedule:
            return self.codec
        m = self.m_schedule[min(server_round, len(self.m_schedule)) - 1]
        return codec_from_settings({**self.codec.settings(), "m": m})

    def codec_label(self) -> str:
        """Return the codec and its knobs in a few words."""
        knobs = {k: v for k, v in self.codec.settings().items() if k != "codec"}
        if self.m_schedule:
            knobs["m"] = "→".join(f"{m:g}" for m in self.m_schedule)
        if self.memory:
            knobs["memory"] = self.memory
        shown = (f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in knobs.items())
        return " ".join([self.codec.name, *shown])

    def as_config(self) -> dict[str, Scalar]:
        """Return flat scalars with every default spelt out, which `parse` reads back."""
        config: dict[str, Scalar] = {}
        for name in (f.name for f in fields(self)):
            value = getattr(self, name)
            if isinstance(value, Codec):
                config |= value.settings()
            elif isinstance(value, tuple):
                config[_key(name)] = ",".join(map(repr, value)) or AUTO
            else:
                config[_key(name)] = AUTO if value is None else value
        return config

    def experiment(self) -> dict[str, Scalar]:
        """Return the settings that two runs must share for one to stand in for the other."""
        return {k: v for k, v in self.as_config().items() if k not in _CIRCUMSTANCES}


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with `changes`, less the keys that the changes leave with no meaning.

    Another codec drops the old one's knobs, and `rate` and `keep` replace each other.
    """
    kept = dict(base)
    if "codec" in base and changes.get("codec", base["codec"]) != base["codec"]:
        own = {_key(f.name) for f in fields(Settings)} - {"m-schedule"}
        kept = {key: value for key, value in kept.items() if key in own}
    for new, old in (("rate", "keep"), ("keep", "rate")):
        if new in changes:
            kept.pop(old, None)
    return kept | dict(changes)


def _key(name: str) -> str:
    return name.replace("_", "-")

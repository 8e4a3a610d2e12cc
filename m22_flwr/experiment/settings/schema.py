"""The settings of one run: their names, defaults and checks."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Self

from m22_flwr import checks
from m22_flwr.adaptive import Adaptive
from m22_flwr.codecs import Codec, codec_from_settings
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.settings.codec_choice import (
    DOWNLINK,
    UPLINK,
    Choice,
    build_codecs,
    import_codec_file,
)
from m22_flwr.experiment.settings.tasks import PAPER_TRAINING, TASKS
from m22_flwr.feedback import FeedbackSettings

Scalar = bool | int | float | str

AUTO = "auto"
"""Leaves a setting at its default. Flower's run config must give every key some value."""

_ALPHA = 0.3

# What a bare `flwr run .` trains with: G2, in the left panel of the paper's Figure 3.
_PAPER_CODEC = {"codec": "m22", "family": "gennorm", "m": 2, "bits": 1, "keep": 0.6}

# These say where a run happens and what it keeps, not which experiment it is.
_CIRCUMSTANCES = ("engine", "device", "cores", "client-gpus", "save-payloads")
_NOT_OF_TASKS = "model", "dataset", "train_images", "test_images", "partition", "local_epochs"


def _setting(default: Any, validator: checks.Validator) -> Any:
    return field(default=default, metadata={"validator": validator})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that defines a run. Make one with `parse`; docs/app.md explains each key."""

    task: str | None = _setting(None, checks.one_of(*TASKS))
    model: str = _setting("cnn", checks.one_of(*PAPER_TRAINING))
    dataset: str = _setting("digits", checks.one_of("digits", "cifar10", "folder"))
    data_dir: str | None = _setting(None, checks.absolute_path)
    train_images: int | None = _setting(None, checks.whole_number(2, 10**9))
    test_images: int | None = _setting(None, checks.whole_number(1, 10**9))
    partition: str = _setting("iid", checks.one_of("iid", "dirichlet"))
    dirichlet_alpha: float = _setting(_ALPHA, checks.number(0.001, 10**6))

    clients: int = _setting(2, checks.whole_number(2, 10_000))
    fraction: float = _setting(1.0, checks.number(0, 1, above=True))
    rounds: int = _setting(10, checks.whole_number(1, 100_000))
    seed: int = _setting(0, checks.whole_number(0, 2**32 - 1))

    local_epochs: int = _setting(1, checks.whole_number(1, 1000))
    local_steps: int | None = _setting(None, checks.whole_number(1, 10**6))
    optimizer: str = _setting("sgd", checks.one_of("sgd", "adam"))
    learning_rate: float = _setting(0.01, checks.number(0, 10**6, above=True))
    learning_rate_schedule: str = _setting("constant", checks.one_of("constant", "falling"))
    batch_size: int = _setting(64, checks.whole_number(2, 10**6))
    precision: str = _setting(AUTO, checks.one_of(AUTO, "float32", "tf32", "bfloat16"))
    server_learning_rate: float = _setting(1.0, checks.number(0, 1000, above=True))

    codec: Choice
    downlink: Choice | None
    codec_file: str | None = _setting(None, checks.absolute_path)
    m_schedule: tuple[float, ...] = _setting((), checks.number_list)
    memory: float | None = _setting(None, checks.number(0, 1))
    memory_placement: Literal["update", "model"] = _setting(
        "update", checks.one_of("update", "model")
    )
    memory_gain: float | None = _setting(None, checks.number(0, 1))

    engine: str = _setting("ray", checks.one_of("ray", "local"))
    device: str = _setting(AUTO, checks.one_of(AUTO, "cpu", "cuda"))
    cores: int | None = _setting(None, checks.whole_number(1, 4096))
    client_gpus: float | None = _setting(None, checks.number(0.001, 1))
    save_payloads: bool = _setting(False, checks.flag)

    @classmethod
    def parse(cls, given: Mapping[str, Any], *, other_keys: Iterable[str] = ()) -> Self:
        """Check `given` and fill in the defaults. `SettingsError` lists every problem at once.

        A key that is not the app's is a knob of a codec. `other_keys` are those that the caller
        has taken out, which a misspelt key may have meant.
        """
        values: dict[str, Any] = {}
        problems: list[str] = []
        given = {key: value for key, value in given.items() if value != AUTO}
        own = [key for key in given if key in _VALIDATORS and not _is_a_knob(key, given)]
        for key in own:
            try:
                values[key.replace("-", "_")] = checks.validated(key, given[key], _VALIDATORS[key])
            except SettingsError as error:
                problems.append(str(error))
        problems += _contradictions(given, values)
        rest = {key: value for key, value in given.items() if key not in own}
        known = [*_VALIDATORS, UPLINK.key, DOWNLINK.key, *DOWNLINK.all_knobs(), *other_keys]
        try:
            if "codec_file" in values:
                import_codec_file(values["codec_file"])
            values |= build_codecs(rest, values.get("m_schedule", ()), known)
        except SettingsError as error:
            problems += str(error).splitlines()
        if problems:
            raise SettingsError(listed(problems))
        defaults = TASKS.get(values.get("task", "")) or PAPER_TRAINING[values.get("model", "cnn")]
        return cls(**(defaults | values))._with_memory()

    def _with_memory(self) -> Self:
        """Settle the library's defaults, so that run.json can state them. Adaptive has its own."""
        weight, gain = self.memory, self.memory_gain
        if isinstance(self.codec, Codec):
            asked = FeedbackSettings(weight, gain=gain)
            chosen = asked.resolved(self.codec, sampled=self.sampled, connected=self.clients)
            weight, gain = chosen.weight, chosen.gain if gain is None else gain
        if gain and not (weight and self.memory_placement == "update"):
            raise SettingsError("memory-gain needs memory in the update, such as memory=1.")
        return replace(self, memory=weight, memory_gain=gain)

    @classmethod
    def from_run_config(
        cls, run_config: Mapping[str, Any], default: Mapping[str, Any] = _PAPER_CODEC
    ) -> Self:
        """Parse Flower's run config, which also says where the results go.

        The codec is `default`, unless the config names one, or tunes the library's own.
        """
        given = {k: v for k, v in run_config.items() if k not in ("out", "resume") and v != AUTO}
        if given.keys().isdisjoint((UPLINK.key, "rate", "memory-gain")):
            given = {**default, **given}
        return cls.parse(given)

    @property
    def subject(self) -> str:
        """What is learnt, in a few words."""
        return self.task or f"{self.model} on {self.dataset}"

    @property
    def sampled(self) -> int:
        """How many clients train in a round."""
        return max(1, round(self.fraction * self.clients))

    def learning_rate_in(self, server_round: int) -> float:
        """A falling rate holds for half of the rounds, and then goes linearly to zero."""
        if self.learning_rate_schedule == "constant":
            return self.learning_rate
        return self.learning_rate * min(1, 2 * (self.rounds - server_round + 1) / self.rounds)

    @property
    def resumes_exactly(self) -> bool:
        """Whether the checkpoint holds all that one round hands to the next."""
        return isinstance(self.codec, Codec) and not self.memory and self.downlink is None

    @property
    def uplink(self) -> Choice | Callable[[int, int], Codec]:
        """What the strategy takes as `codec=`. The app's strategy only takes a weighted average."""
        if isinstance(self.codec, Adaptive):
            return replace(self.codec, weighted_sum=True)
        return self._scheduled if self.m_schedule else self.codec

    def _scheduled(self, server_round: int, _node: int) -> Codec:
        """Return the codec of a round. The last M of the schedule holds to the end."""
        m = self.m_schedule[min(server_round, len(self.m_schedule)) - 1]
        return codec_from_settings({**self.codec.settings(), "m": m})

    def as_config(self) -> dict[str, Scalar]:
        """Return flat scalars with every default spelt out, which `parse` reads back."""
        config: dict[str, Scalar] = {}
        for name in (f.name for f in fields(self)):
            value = getattr(self, name)
            if name in (UPLINK.key, DOWNLINK.key):
                config |= (UPLINK if name == UPLINK.key else DOWNLINK).as_config(value)
            elif isinstance(value, tuple):
                config[_key(name)] = ",".join(map(repr, value)) or AUTO
            else:
                config[_key(name)] = AUTO if value is None else value
        return config

    def experiment(self) -> dict[str, Scalar]:
        """Return the settings that two runs must share for one to stand in for the other."""
        return {k: v for k, v in self.as_config().items() if k not in _CIRCUMSTANCES}


def _key(name: str) -> str:
    return name.replace("_", "-")


_VALIDATORS = {_key(f.name): f.metadata["validator"] for f in fields(Settings) if f.metadata}


def codec_knobs(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the part of stored settings that belongs to the codecs, their names included."""
    return {key: value for key, value in config.items() if key not in _VALIDATORS}


def listed(problems: list[str]) -> str:
    """Return one message for all of `problems`."""
    if len(problems) == 1:
        return problems[0]
    return "\n  ".join([f"{len(problems)} problems in the settings:", *problems])


def _is_a_knob(key: str, given: Mapping[str, Any]) -> bool:
    """A user's codec keeps a field called `precision`, which was free before it was a setting."""
    if key != "precision" or "codec-file" not in given:
        return False
    with suppress(SettingsError, ValueError):  # `parse` reports these
        import_codec_file(checks.absolute_path(given["codec-file"]))
    return key in UPLINK.knobs(given.get("codec"))


def _contradictions(given: Mapping[str, Any], values: Mapping[str, Any]) -> Iterator[str]:
    """Find settings that would silently do nothing, or that lack their partner."""
    dataset = values.get("dataset") if "dataset" in given else "digits"
    if "task" in given:
        yield from _against_a_task(values)
    elif "local-steps" in given:
        yield "local-steps needs a task. The paper's models have local-epochs."
    if "task" in given and "data-dir" not in given:
        yield "A task needs data-dir, the folder that holds its data."
    if dataset == "folder" and "data-dir" not in given:
        yield "dataset=folder needs data-dir, the folder that holds the images."
    if dataset == "digits" and "data-dir" in given and "task" not in given:
        yield "data-dir does nothing for the digits: add dataset=folder."
    partition = values.get("partition") if "partition" in given else "iid"
    if partition == "iid" and values.get("dirichlet_alpha", _ALPHA) != _ALPHA:
        yield "dirichlet-alpha does nothing for IID clients: add partition=dirichlet."
    if values.get("memory_placement") == "model" and "memory" not in given:
        yield "memory-placement=model needs a weight, such as memory=1."


def _against_a_task(values: Mapping[str, Any]) -> Iterator[str]:
    for name in _NOT_OF_TASKS:
        if name in values and values[name] != getattr(Settings, name):
            yield f"{_key(name)} does nothing for a task, which has its own model and data."
    if values.get("device") == "cuda":
        yield "A task trains on the CPU: leave device out."

"""`m22 run`: one run, with a line of progress for each round."""

import shlex
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable

from m22_flwr.cli.terminal import rounds_bar, say
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.labels import codec_label, format_duration
from m22_flwr.experiment.runs.folder import RoundRow, RunFolder, refuse_used
from m22_flwr.experiment.runs.pace import Pace
from m22_flwr.experiment.settings import Settings, overlay
from m22_flwr.experiment.settings.sources import parse_assignments, read_toml
from m22_flwr.ledger import LedgerEntry
from m22_flwr.text import format_bytes


def execute(arguments: Namespace) -> None:
    """Start or resume a run, and follow it to its end."""
    folder, settings = _reopen(arguments) if arguments.resume else _create(arguments)
    if not folder.finished:
        _follow(folder, settings)
    rounds = folder.rounds()
    raw = sum(row.uncompressed_bytes for row in rounds)
    up = sum(row.uplink_bytes for row in rounds)
    traffic = f"{format_bytes(up)} of uplink, compressed {raw / up:.1f}×"
    if down := sum(row.downlink_bytes or 0 for row in rounds):
        traffic += f", and {format_bytes(down)} of downlink, compressed {raw / down:.1f}×"
    print(f"Done: accuracy {rounds[-1].accuracy:.1%} on {traffic}. Results are in {folder.path}")


def read_settings(arguments: Namespace) -> Settings:
    """Return the settings of the command's file, changed by its `--set` flags."""
    from_file = read_toml(arguments.file) if arguments.file else {}
    if "curve" in from_file:
        raise SettingsError(f"{arguments.file} is a study: run it with `m22 compare`")
    return Settings.parse(overlay(from_file, parse_assignments(arguments.set)))


def progress_line(
    row: RoundRow, ledger: Iterable[LedgerEntry], settings: Settings, pace: Pace
) -> str:
    """Describe a round, and count its clients by how the model went down to them."""
    parts = [
        f"round {row.round:>{len(str(settings.rounds))}}/{settings.rounds}",
        f"accuracy {row.accuracy:6.1%}  loss {row.loss:6.3f}",
    ]
    for direction, size in (("up", row.uplink_bytes), ("down", row.downlink_bytes)):
        if size:
            parts.append(
                f"{direction} {format_bytes(size):>7} {row.uncompressed_bytes / size:5.1f}×"
            )
    ways = Counter(
        entry.downlink for entry in ledger if entry.round == row.round and entry.downlink
    )
    if ways:
        counts = ", ".join(f"{count} {way}" for way, count in ways.most_common())
        parts.append(f"({counts})")
    if left := pace.seconds_left(settings.rounds - row.round):
        parts.append(f"{format_duration(left)} left")
    return "  ".join(parts)


# These import torch, which takes seconds, only once the quick checks have passed.


def _create(arguments: Namespace) -> tuple[RunFolder, Settings]:
    settings = read_settings(arguments)
    if arguments.out:
        refuse_used(arguments.out)
    from m22_flwr.experiment.runs.preflight import preflight

    return RunFolder.create(arguments.out, settings, preflight(settings)), settings


def _reopen(arguments: Namespace) -> tuple[RunFolder, Settings]:
    changes = parse_assignments(arguments.set)
    if arguments.file or arguments.out or changes.keys() - {"engine"}:
        raise SettingsError(
            "--resume keeps the run's own settings and folder: give nothing else but an engine"
        )
    folder = RunFolder(arguments.resume)
    settings = Settings.parse(folder.settings().as_config() | changes)
    if not folder.finished:
        from m22_flwr.experiment.runs.preflight import check_resumable

        check_resumable(folder, settings)
    return folder, settings


def _follow(folder: RunFolder, settings: Settings) -> None:
    from m22_flwr.experiment.launch.launcher import POLL_SECONDS, Launch

    way_on = f"To go on: m22 run --resume {shlex.quote(str(folder.path))}"
    try:
        with Launch(folder, settings) as launch, rounds_bar() as show:
            say(
                f"{settings.subject}, {settings.clients} clients, "
                f"{codec_label(settings.as_config())}\n"
                f"Starting Flower at round {launch.rounds_done + 1}; its log is {folder.log_file}"
            )
            pace, ended = Pace(), False
            while not ended:
                show(launch.rounds_done, settings.rounds)
                time.sleep(POLL_SECONDS)
                ended = launch.ended
                for row in launch.new_rounds():
                    pace.add(row.seconds, first=not pace.first_rounds)
                    say(progress_line(row, folder.ledger(), settings, pace))
    except KeyboardInterrupt as stop:
        stop.add_note(way_on)
        raise
    if not folder.finished:
        raise RunError(
            f"the run failed: {launch.failure()}\nThe whole log is {folder.log_file}. {way_on}"
        )

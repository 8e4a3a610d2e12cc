"""Parse the command line, and turn errors and signals into messages and exit codes."""

import signal
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from io import TextIOWrapper
from pathlib import Path
from types import FrameType

from m22_flwr import __version__
from m22_flwr.adaptive import QUALITIES
from m22_flwr.errors import M22Error, SettingsError

_EXTRAS = {
    "check": ("jinja2", "matplotlib"),
    "app": ("jinja2", "matplotlib", "psutil", "sklearn", "torch", "torchvision"),
}
# The extra that a command needs, where that is not "app".
_NEEDS = {"check": "check", "report": "check", "estimate": ""}


class _Stopped(KeyboardInterrupt):
    """SIGTERM or SIGHUP, which unwind the command as Ctrl-C does."""

    def __init__(self, number: int) -> None:
        self.number = number


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Exit with 1 if it fails, 2 for bad settings, or 128 plus a signal's number."""
    if isinstance(sys.stdout, TextIOWrapper):  # a pipe on Windows has no α and no →
        sys.stdout.reconfigure(errors="replace")
    arguments = _parser().parse_args(argv)
    # A signal that is already ignored, as under nohup, stays ignored.
    caught = [n for n in _stopping_signals() if signal.getsignal(n) == signal.SIG_DFL]
    for number in caught:
        signal.signal(number, _stop)
    try:
        return _dispatch(arguments) or 0
    except (M22Error, OSError) as error:
        print(f"m22: {error}", file=sys.stderr)
        return 2 if isinstance(error, SettingsError) else 1
    except KeyboardInterrupt as stop:
        print("m22: stopped.", *getattr(stop, "__notes__", []), file=sys.stderr)
        return 128 + (stop.number if isinstance(stop, _Stopped) else signal.SIGINT)
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


def _stopping_signals() -> list[int]:
    return [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def _stop(number: int, _frame: FrameType | None) -> None:
    raise _Stopped(number)


def _dispatch(arguments: Namespace) -> int | None:
    # Commands are imported late: torch takes seconds, and `inspect` works without it.
    if arguments.command == "inspect":
        from m22_flwr.cli.inspect import show

        show(arguments.payload)
        return None
    if arguments.command in ("run", "compare") and not _has_posix():
        raise M22Error(
            f"`m22 {arguments.command}` needs Linux or macOS, to lock its folder and stop its "
            "processes. On Windows, run it in WSL. The other commands and the library work here."
        )
    extra = _NEEDS.get(arguments.command, "app")
    if missing := [name for name in _EXTRAS.get(extra, ()) if find_spec(name) is None]:
        raise M22Error(
            f"`m22 {arguments.command}` needs the {extra} extra (missing: {', '.join(missing)}). "
            f'Install m22-flwr again with it; in a checkout: pip install ".[{extra}]"'
        )
    code: int | None = import_module(f"m22_flwr.cli.{arguments.command}").execute(arguments)
    return code


def _has_posix() -> bool:
    try:
        import_module("fcntl")
    except ImportError:
        return False
    return hasattr(signal, "SIGHUP")


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="m22", description="Federated learning over compressed links.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"m22 {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    def add_set(to: ArgumentParser, summary: str) -> None:
        to.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=summary)

    def add_out(to: ArgumentParser, summary: str) -> None:
        to.add_argument("--out", type=Path, metavar="DIR", help=summary)

    check = command("check", "run your own Flower app exactly and compressed, and compare")
    _add_check_arguments(check)
    add_set(check, "change a key of the app's run config; may be repeated")
    add_out(check, "the check's folder (default: runs/check-<name of the app>)")

    _add_estimate_arguments(command("estimate", "say what a long run will cost"))

    run = command("run", "train one model through Flower, and count its bytes both ways")
    run.add_argument("file", nargs="?", type=Path, metavar="FILE.toml", help="settings")
    add_set(run, "change one setting, such as rate=0.1; may be repeated")
    add_out(run, "a new or empty folder for the results (default: runs/<date>-<time>)")
    run.add_argument("--resume", type=Path, metavar="DIR", help="go on with an unfinished run")

    compare = command("compare", "run a study's codecs and seeds, skipping finished runs")
    compare.add_argument("file", type=Path, metavar="STUDY.toml", help="the study")
    add_set(compare, "change a setting that the runs share, or seeds=0,1; may be repeated")
    add_out(compare, "the study's folder (default: runs/<name of the file>)")

    report = command("report", "write the HTML page and figures of a study, or of a ledger")
    report.add_argument(
        "source", type=Path, metavar="PATH", help="a study, a run, a folder of runs, or a CSV file"
    )
    add_out(report, "where to write (default: DIR/report)")

    fits = command("fits", "the paper's Figure 1: laws fitted to a real update")
    fits.add_argument("file", nargs="?", type=Path, metavar="FILE.toml", help="settings")
    add_set(fits, "change one setting of the training that makes the update")
    fits.add_argument("--tensor", metavar="NAME", help="what to draw (default: largest kernel)")
    fits.add_argument("--redraw", type=Path, metavar="DIR", help="draw saved tables; train nothing")
    add_out(fits, "where to write the figure and its tables (default: runs/figures)")

    levels = command("levels", "the paper's Figure 2: levels and thresholds against M")
    levels.add_argument("--family", default="gennorm", help="the law (default: gennorm)")
    levels.add_argument("--shape", type=float, default=1.0, help="its shape (default: 1)")
    levels.add_argument("--bits", type=int, default=3, help="bits for each value (default: 3)")
    add_out(levels, "where to write levels.svg (default: runs/figures)")

    inspect = command("inspect", "show where a saved payload's bits went")
    inspect.add_argument("payload", type=Path, metavar="PAYLOAD")
    return parser


def _add_check_arguments(check: ArgumentParser) -> None:
    add = check.add_argument
    add("app", type=Path, metavar="APP", help="the folder that you give `flwr run`")
    add(
        "--quality",
        nargs="+",
        type=str.lower,
        choices=QUALITIES[1:],
        help="the qualities to try (default: the app as it is written)",
    )
    summary = "an uplink codec to try, as in m22plus:rate=0.3; repeatable"
    add("--codec", action="append", default=[], metavar="NAME[:KNOB=VALUE,...]", help=summary)
    add("--codec-file", type=Path, metavar="FILE.py", help="a file with codecs of your own")
    add("--nodes", type=int, help="how many nodes there are (default: as under `flwr run`)")
    add("--seeds", type=int, default=3, help="first pairs; the limit is 8 times it (default: 3)")
    add("--jobs", type=int, default=1, help="how many runs go on at once (default: 1)")
    add("--tolerance", type=float, default=2, metavar="PERCENT", help="harm allowed (default: 2)")
    for word in ("higher", "lower"):
        summary = f"a metric of which {word} is better, with any absolute tolerance; repeatable"
        add(f"--{word}", action="append", default=[], metavar="METRIC[=AMOUNT]", help=summary)


def _add_estimate_arguments(estimate: ArgumentParser) -> None:
    add = estimate.add_argument
    add(
        "model",
        metavar="RUN|MODEL",
        help="a check's or a run's folder, a ledger, a safetensors or npz file, or a size: 82M",
    )
    add("--rounds", type=int, default=100, help="how many rounds there are (default: 100)")
    add("--nodes", type=int, help="how many nodes there are (default: the run's, or 10)")
    add("--fraction", type=float, help="the share that trains (default: the run's, or 1)")
    add("--fraction-evaluate", type=float, help="the share that evaluates (default: likewise)")
    add("--mbits", type=float, nargs=2, metavar=("UP", "DOWN"), help="a node's link, in Mbit/s")
    add("--dtype", choices=("float32", "bfloat16", "float16"), help="as sent; default: the file's")
    add("--quality", type=str.lower, choices=QUALITIES, help="default: normal")
    add("--base", action="store_true", help="the nodes hold the initial model")

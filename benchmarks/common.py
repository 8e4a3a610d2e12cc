"""What all benchmarks share: their command line, and their files of raw results."""

import inspect
import json
import logging
import os
import sys
from argparse import ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, get_args, get_origin

from threadpoolctl import threadpool_limits

from m22_flwr import M22Error
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.files import write_text

VERSION = 1


def command(*works: Callable[..., None], argv: Sequence[str] | None = None) -> None:
    """Call a function with its parameters as flags. Of several, the first argument names one."""
    style: Any = {"formatter_class": RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = ArgumentParser(description=works[0].__globals__["__doc__"], **style)
    choice = parser.add_subparsers(required=True) if len(works) > 1 else None
    for work in works:
        own = choice.add_parser(work.__name__, description=work.__doc__) if choice else parser
        own.set_defaults(work=work)
        for parameter in inspect.signature(work).parameters.values():
            _add_argument(own, parameter)
    given = vars(parser.parse_args(argv))
    try:
        given.pop("work")(**given)
    except (M22Error, OSError) as error:
        sys.exit(f"Error: {error}")


def _add_argument(parser: ArgumentParser, parameter: inspect.Parameter) -> None:
    """A keyword-only parameter is a flag, and any other is given by its place."""
    name, kind, default = parameter.name, parameter.annotation, parameter.default
    options: dict[str, Any] = {"type": partial(_value, name, (*get_args(kind), kind)[0])}
    if kind is bool:
        options = {"action": "store_true"}
    elif default is not parameter.empty:
        options |= {"default": default, "help": f"default: {default or 'none'}"}
    if get_origin(kind) is Sequence:
        options["nargs"] = "*" if "default" in options else "+"
    if parameter.kind is parameter.KEYWORD_ONLY:
        name, options["required"] = f"--{name.replace('_', '-')}", default is parameter.empty
    elif "default" in options:
        options.setdefault("nargs", "?")
    parser.add_argument(name, **options)


def _value(name: str, kind: type, text: str) -> object:
    try:
        value = kind(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is no {kind.__name__}") from None
    if kind in (int, float) and not (0 < value < 1e12 or (value == 0 and "seed" in name)):
        raise ArgumentTypeError(f"{text} is not above 0")
    return value


def require(condition: object, advice: str) -> None:
    """End the command unless `condition` holds."""
    if not condition:
        raise RunError(advice)


def use_threads(count: int) -> None:
    """For all libraries and new processes. Flower's log of each round is turned off too."""
    threadpool_limits(count)
    os.environ.update({f"{name}_NUM_THREADS": str(count) for name in ("OMP", "OPENBLAS", "MKL")})
    logging.getLogger("flwr").setLevel(logging.ERROR)


def save(path: Path, **result: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, json.dumps({"version": VERSION, **result}, indent=1) + "\n")


def read(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))

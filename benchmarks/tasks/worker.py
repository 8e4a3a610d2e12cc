"""Work through a list of runs, alone or beside other processes that share the folder."""

import gc
import logging
from collections.abc import Iterable
from pathlib import Path

from filelock import FileLock, Timeout

from benchmarks.tasks.federation import federate
from benchmarks.tasks.results import Result, Run, path_of, save


def work(
    runs: Iterable[Run],
    out: Path,
    *,
    data_dir: Path,
    encoder: str,
    verbose: bool,
    test_every: int = 0,
) -> None:
    """Do each run that is neither finished nor under way. A claim ends with its process."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    logging.getLogger("flwr.m22").setLevel(logging.DEBUG if verbose else logging.WARNING)
    for handler in logging.getLogger("flwr").handlers if verbose else ():
        handler.setLevel(logging.DEBUG)
    claims = out / ".claims"
    claims.mkdir(parents=True, exist_ok=True)
    (claims / ".gitignore").write_text("*\n")
    for run in runs:
        if path_of(run, out).exists():
            continue
        try:
            claim = FileLock(claims / run.name).acquire(blocking=False)
        except Timeout:
            print(f"{run.name}: under way in another process", flush=True)
            continue
        with claim:
            if not path_of(run, out).exists():
                print(f"{run.name}: started", flush=True)
                result = federate(run, data_dir=data_dir, encoder=encoder, test_every=test_every)
                save(result, out)
                print(_summary(result), flush=True)
        gc.collect()


def _summary(result: Result) -> str:
    up, down = result.bits("up"), result.bits("down")
    return (
        f"{result.run.name}: accuracy {result.accuracy:.2%}, loss {result.loss:.4f}, "
        f"{up:.3g} bits up, {down:.3g} down, {up + down:.3g} together, "
        f"{len(result.warnings)} warnings, {result.cpu_seconds:.0f} s"
    )

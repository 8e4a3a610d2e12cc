"""`m22 fits`: the paper's Figure 1."""

from argparse import Namespace
from pathlib import Path

from m22_flwr.checks import suggestion
from m22_flwr.cli.run import read_settings
from m22_flwr.cli.terminal import print_markdown, say
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.figures.fits import Bar, Fit, draw_fits, fit_laws, histogram
from m22_flwr.experiment.plots import save_figure
from m22_flwr.experiment.tables import read_table, write_table


def execute(arguments: Namespace) -> None:
    """Fit the laws to a fresh update, or take saved fits, and draw one tensor's."""
    out = arguments.out or Path("runs", "figures")
    if not arguments.redraw:
        _measure(arguments, out)
    elif arguments.file or arguments.set or arguments.tensor:
        raise SettingsError("--redraw trains nothing, so it takes no settings and no --tensor")
    tables = arguments.redraw or out
    fits, bars = read_table(tables / "fits.csv", Fit), read_table(tables / "histogram.csv", Bar)
    out.mkdir(parents=True, exist_ok=True)
    save_figure(draw_fits(bars, fits), out / "fits.svg")
    rows = [
        (
            f"{f.keep:.0%}",
            f.law,
            f"{f.shape:.2f}",
            f"{f.log_likelihood:.3f}",
            f"{f.ks_distance:.3f}",
        )
        for f in fits
        if f.tensor == bars[0].tensor
    ]
    print_markdown(("Kept", "Law", "Shape", "Log-likelihood", "KS distance"), rows)
    print(f"The figure is {out}/fits.svg, and {tables}/fits.csv has every weight tensor")


def _measure(arguments: Namespace, out: Path) -> None:
    settings = read_settings(arguments)
    from m22_flwr.experiment.figures.update import weight_update  # torch: after the quick checks
    from m22_flwr.experiment.tasks.workloads import workload_of

    state = workload_of(settings).initial()
    weights = [name for name, tensor in state.items() if tensor.ndim > 1]
    drawn = arguments.tensor or max(weights, key=lambda name: (state[name].ndim, state[name].size))
    if drawn not in weights:
        raise SettingsError(f"There is no weight tensor {drawn!r}. {suggestion(drawn, weights)}")
    out.mkdir(parents=True, exist_ok=True)
    update = weight_update(settings, say)
    write_table(out / "fits.csv", Fit, fit_laws(update))
    write_table(out / "histogram.csv", Bar, histogram(drawn, update[drawn]))

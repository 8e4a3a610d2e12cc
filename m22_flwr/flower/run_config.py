"""The settings that a run's config, or the server's environment, puts in place of the code's."""

import os
from collections.abc import Mapping
from contextlib import suppress

from m22_flwr.adaptive import QUALITIES, Quality
from m22_flwr.checks import one_of, validated
from m22_flwr.flower.versions import run_config

QUALITY_KEY = "m22-quality"
QUALITY_VARIABLE = "M22_QUALITY"


def quality_override(grid: object) -> Quality | None:
    """The run config's quality, or else the environment's. An empty one leaves the code's.

    Raises:
        SettingsError: If it is none of the qualities.
    """
    declared = {key.lower().replace("_", "-"): value for key, value in _run_config(grid).items()}
    for source, value in (
        (f"The run config's {QUALITY_KEY}", declared.get(QUALITY_KEY, "")),
        (f"The environment's {QUALITY_VARIABLE}", os.environ.get(QUALITY_VARIABLE, "")),
    ):
        if text := str(value).strip():
            quality: Quality = validated(source, text, one_of(*QUALITIES))
            return quality
    return None


def _run_config(grid: object) -> Mapping[str, object]:
    """A strategy is given no `Context`, but Flower's grids know their run."""
    config: dict[str, object] = {}
    # A grid of the user's own need have no run, and a run's app need not be installed here.
    with suppress(AttributeError, TypeError, ValueError, OSError):
        run = grid.run  # type: ignore[attr-defined]
        config |= run.override_config
        config |= run_config(run)
    return config

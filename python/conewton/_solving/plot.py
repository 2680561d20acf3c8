"""A picture of a solve's convergence."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from .._extras import require

CURVES = ("stationarity", "feasibility", "complementarity", "residual")


def plot_history(history: Sequence[Any], title: str, ax: Any) -> Any:
    """Each residual against the iteration, over a band of colour for each phase."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(figsize=(8, 4), layout="constrained")
    steps = [record.iteration for record in history]
    for name in CURVES:
        values = np.array([getattr(record, name) for record in history])
        if (values > 0).any():
            # An exact zero has no place on a logarithmic axis, so it is drawn at rounding level.
            ax.plot(steps, np.where(values == 0, 1e-17, values), marker=".", label=name)
    colours: dict[str, str] = {}
    for phase, run in groupby(history[1:], lambda record: record.phase):
        span = [record.iteration for record in run]
        label = None if phase in colours else f"{phase} steps"
        colour = colours.setdefault(phase, f"C{9 - len(colours)}")
        ax.axvspan(span[0] - 1, span[-1], color=colour, alpha=0.12, linewidth=0, label=label)
    ax.set(yscale="log", xlabel="iteration", ylabel="residual", title=title)
    ax.xaxis.get_major_locator().set_params(integer=True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax

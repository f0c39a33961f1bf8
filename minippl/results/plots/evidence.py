"""Pictures of evidences: the course of a nested run, and models side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from minippl.errors import ModelError
from minippl.results.comparison import comparison_table
from minippl.results.fit import Evidence
from minippl.results.plots.canvas import BLUE, GREY, ORANGE, as_text, subplots
from minippl.results.text import with_error

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def plot_nested_run(evidence: Evidence) -> Figure:
    """The likelihood, the posterior mass and the evidence, as the prior volume X shrinks.

    In a finished run the mass has risen and fallen again, and the evidence has levelled off.
    """
    details = evidence.details if isinstance(evidence, Evidence) else {}
    if len(details.get("trace_log_volume", ())) < 2:
        raise ModelError("Expected the result of model.evidence() by nested sampling.")
    depth, log_likelihood = -details["trace_log_volume"], details["trace_log_likelihood"]
    # The trace may be thinned, so it gives the shape of the sum, and the run gives its total.
    log_mass = log_likelihood - depth
    mass = np.exp(log_mass - log_mass.max())
    gathered = np.logaddexp.accumulate(details["trace_log_weight"])
    gathered += details.get("shrinkage_log_z", evidence.log_z) - gathered[-1]

    figure, ((top,), (middle,), (bottom,)) = subplots(3, 1, (7, 6.5), sharex=True)
    top.plot(depth, np.exp(log_likelihood - log_likelihood.max()), color=BLUE)
    top.set(ylabel="likelihood / maximum", title=as_text(evidence.description.name))
    middle.fill_between(depth, mass, color=BLUE, alpha=0.6, linewidth=0)
    middle.set(ylabel="posterior mass", ylim=(0, 1.05))
    bottom.plot(depth, gathered, color=BLUE, label="gathered so far")
    final = f"log Z = {with_error(evidence.log_z, evidence.log_z_err)}"
    bottom.axhline(evidence.log_z, color=ORANGE, linewidth=1, linestyle="--", label=final)
    bottom.set(xlabel="-log X", ylabel="log evidence", ylim=(gathered[-1] - 8, gathered[-1] + 1))
    bottom.legend(loc="lower right", frameon=False)
    return figure


def plot_comparison(comparison: pd.DataFrame | Mapping[str, Evidence]) -> Figure:
    """Each model's log Bayes factor against the best, with two errors, and its probability.

    `comparison` is the table from `minippl.compare`, or a dict of `Evidence` by name.
    """
    table: pd.DataFrame = comparison
    if isinstance(comparison, Mapping) and all(
        isinstance(e, Evidence) for e in comparison.values()
    ):
        table = comparison_table(comparison)
    if "log_bf" not in getattr(table, "columns", ()):
        raise ModelError("Expected the table from mp.compare(...), or a dict of Evidence by name.")
    rows = np.arange(len(table))
    figure, ((factor, probability),) = subplots(1, 2, (9, 1.3 + 0.45 * len(rows)), sharey=True)
    factor.axvline(0, color=GREY, linewidth=0.7)
    errors = 2 * table["log_bf_err"]
    factor.errorbar(table["log_bf"], rows, xerr=errors, fmt="o", color=BLUE, capsize=3)
    marks = ["" if converged else " (not converged)" for converged in table["converged"]]
    factor.set_yticks(rows, [as_text(name) + mark for name, mark in zip(table.index, marks)])
    factor.set(xlabel="log Bayes factor against the best", ylim=(len(rows) - 0.5, -0.5))
    bars = probability.barh(rows, table["probability"], 0.6, color=BLUE, alpha=0.6)
    probability.bar_label(bars, fmt="%.3g", padding=3)
    probability.set(xlabel="posterior probability", xlim=(0, 1.15), xticks=np.linspace(0, 1, 5))
    return figure

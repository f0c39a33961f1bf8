"""Pictures of evidences: the course of a nested run, and models side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from minippl.errors import ModelError
from minippl.results.comparison import STRENGTHS, BayesFactor, comparison_table
from minippl.results.fit import Evidence
from minippl.results.plots.canvas import BLUE, GREY, ORANGE, as_text, subplots
from minippl.results.text import with_error

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

#: On a longer axis the words for a Bayes factor's strength would overlap.
_WIDEST_WITH_WORDS = 40


class _Layout(NamedTuple):
    """The columns of a comparison that are drawn, and what to call them."""

    value: str
    error: str
    share: str
    sound: str
    value_label: str
    share_label: str
    share_format: str


_LAYOUTS = (
    _Layout(
        "log_bf",
        "log_bf_err",
        "probability",
        "converged",
        "log Bayes factor",
        "posterior probability",
        "%.3g",
    ),
    _Layout("elpd_diff", "se_diff", "weight", "reliable", "elpd", "stacking weight", "%.2f"),
)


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

    `comparison` is the table from `minippl.compare`, or a dict of `Evidence` by name. For a
    comparison by prediction, it shows the differences in elpd and the stacking weights.
    """
    table: pd.DataFrame = comparison
    if isinstance(comparison, Mapping) and all(
        isinstance(e, Evidence) for e in comparison.values()
    ):
        table = comparison_table(comparison)
    layout = next((x for x in _LAYOUTS if x.value in getattr(table, "columns", ())), None)
    if layout is None:
        raise ModelError("Expected the table from mp.compare(...), or a dict of Evidence by name.")
    rows = np.arange(len(table))
    figure, ((left, right),) = subplots(1, 2, (9, 1.3 + 0.45 * len(rows)), sharey=True)
    left.axvline(0, color=GREY, linewidth=0.7)
    errors = 2 * table[layout.error]
    left.errorbar(table[layout.value], rows, xerr=errors, fmt="o", color=BLUE, capsize=3)
    marks = ["" if is_sound else f" (not {layout.sound})" for is_sound in table[layout.sound]]
    left.set_yticks(rows, [as_text(name) + mark for name, mark in zip(table.index, marks)])
    left.set(xlabel=f"{layout.value_label} against the best", ylim=(len(rows) - 0.5, -0.5))
    bars = right.barh(rows, table[layout.share], 0.6, color=BLUE, alpha=0.6)
    right.bar_label(bars, fmt=layout.share_format, padding=3)
    right.set(xlabel=layout.share_label, xlim=(0, 1.15), xticks=np.linspace(0, 1, 5))
    return figure


def plot_factors(widths: Sequence[float], factors: Sequence[BayesFactor]) -> Figure:
    """Log Bayes factors with two errors, against the widths of the prior that gave them."""
    figure, ((axes,),) = subplots(1, 1, (6.5, 4.2))
    values, errors = np.array([(x.log_bf, 2 * x.log_bf_err) for x in factors]).T
    axes.errorbar(widths, values, errors, fmt="o-", color=BLUE, capsize=3)
    unfinished = np.array([not x.converged for x in factors])
    if unfinished.any():
        places = np.asarray(widths)[unfinished], values[unfinished]
        axes.plot(*places, "x", color=ORANGE, markersize=12, label="not converged")
        axes.legend(frameon=False)
    axes.axhline(0, color=GREY, linewidth=0.8)
    low, high = axes.get_ylim()
    for start, word in STRENGTHS[:-1]:
        for level in (np.log(start), -np.log(start)):
            if low < level < high < low + _WIDEST_WITH_WORDS:
                axes.axhline(level, color=GREY, linewidth=0.5, linestyle=":")
                side, text = ("bottom", word) if level > 0 else ("top", f"{word}, against")
                where = axes.get_yaxis_transform()
                axes.text(0.99, level, text, transform=where, ha="right", va=side, color=GREY)
    first, second = map(as_text, factors[0].names)
    axes.set(xscale="log", xlabel="width of the prior", ylabel="log Bayes factor")
    axes.set_title(f"{first} over {second}")
    axes.xaxis.set_major_formatter("{x:g}")
    return figure

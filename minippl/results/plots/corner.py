"""The corner plot. ArviZ's takes no weights, so this one is drawn here."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from minippl.results.fit import Evidence, Fit
from minippl.results.plots.canvas import BLUE, GREY, Names, as_text, chosen, fit_of, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MASSES = (0.95, 0.68)
_BINS = 40
_GRID = 120

Span = tuple[float, float]


def plot_corner(result: Fit | Evidence, names: Names = None) -> Figure:
    """Each marginal density, and for each pair the regions that hold 68% and 95% of the mass.

    An `Evidence` is drawn from all of its weighted points. Divergences are marked in red.
    `names` are variables, or single elements such as ``"theta[2]"``.
    """
    fit = fit_of(result)
    names = names if names is None or isinstance(names, str) else list(names)
    draws, weights = fit.draws, np.ones(np.prod(fit.shape))
    if isinstance(result, Evidence) and _has_points_for(result, names):
        draws = {name: values[None] for name, values in result.points.items()}
        weights = result.weights
    columns = {k: x.ravel() for k, x in chosen(draws, fit.description, names, most=8).items()}
    spans = [_span(x, weights) for x in columns.values()]
    divergent = np.flatnonzero(fit.stats.get("diverging", []))[:500]
    count = len(columns)
    side = max(4, 0.6 + 1.6 * count)
    figure, axes = subplots(count, count, (side, side), sharex="col")
    for row, (y_label, y) in enumerate(columns.items()):
        for column, (x_label, x) in enumerate(columns.items()):
            ax = axes[row, column]
            if column > row:
                ax.remove()
                continue
            if column == row:
                _marginal(ax, x, weights, spans[row])
            else:
                _regions(ax, x, y, weights, (spans[column], spans[row]))
                ax.plot(x[divergent], y[divergent], ".", color="#d62728", markersize=2)
                ax.set(ylim=spans[row], ylabel=as_text(y_label) if column == 0 else "")
                ax.tick_params(labelleft=column == 0)
            ax.set(xlim=spans[column], xlabel=as_text(x_label) if row == count - 1 else "")
            ax.locator_params(axis="x" if column == row else "both", nbins=3)
            ax.tick_params(labelsize=8)
    figure.align_labels()
    return figure


def _has_points_for(evidence: Evidence, names: Names) -> bool:
    """The weighted points hold latent variables only."""
    wanted = [names] if isinstance(names, str) else names or []
    return bool(evidence.points) and all(
        name in evidence.points or str(name).partition("[")[0] in evidence.points for name in wanted
    )


def _quantiles(x: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    usable = np.isfinite(x)
    if not weights[usable].sum() > 0:
        return np.zeros(len(levels))
    return np.quantile(x[usable], levels, weights=weights[usable], method="inverted_cdf")


def _is_discrete(x: np.ndarray, span: Span) -> bool:
    return span[1] - span[0] < 2 * _BINS and bool((np.round(x) == x).all())


def _span(x: np.ndarray, weights: np.ndarray) -> Span:
    """Nearly all of the mass, but not the far end of a heavy tail."""
    low, inner_low, inner_high, high = _quantiles(x, weights, [0.0005, 0.025, 0.975, 0.9995])
    reach = inner_high - inner_low or high - low
    low, high = max(low, inner_low - reach), min(high, inner_high + reach)
    return (low - 0.5, high + 0.5) if low == high or _is_discrete(x, (low, high)) else (low, high)


def _marginal(ax: Axes, x: np.ndarray, weights: np.ndarray, span: Span) -> None:
    bins = round(span[1] - span[0]) if _is_discrete(x, span) else _BINS
    mass, edges = np.histogram(x, bins, span, weights=weights)
    ax.stairs(mass / weights.sum() / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.6)
    for quantile in _quantiles(x, weights, [0.16, 0.5, 0.84]):
        ax.axvline(quantile, color=GREY, linewidth=0.7, linestyle="--")
    ax.set_yticks([])


def _regions(
    ax: Axes, x: np.ndarray, y: np.ndarray, weights: np.ndarray, spans: tuple[Span, Span]
) -> None:
    mass, *edges = np.histogram2d(x, y, _GRID, spans, weights=weights)
    mass = _smoothed(mass / weights.sum(), weights.sum() ** 2 / (weights @ weights))
    ordered = np.sort(mass, axis=None)[::-1]
    inside = np.searchsorted(np.cumsum(ordered), _MASSES).clip(max=len(ordered) - 1)
    levels = np.unique([*ordered[inside], 1.01 * ordered[0]]).clip(min=1e-12)
    if len(levels) > 1:
        centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        ax.contourf(*centres, mass.T, levels, colors=["#b5d0e8", "#5b97c9"])
        ax.contour(*centres, mass.T, levels[:-1], colors=BLUE, linewidths=0.7)


def _smoothed(mass: np.ndarray, sample_size: float) -> np.ndarray:
    """Blur only as much as the noise demands, so that thin ridges and small modes stay so."""
    from scipy.ndimage import gaussian_filter

    # A cell's noise is set by the points in reach; widen until a typical point has enough.
    for width in 0.7 * 1.25 ** np.arange(10):
        smooth = gaussian_filter(mass, width)
        neighbours = sample_size * 4 * np.pi * width**2 * (mass * smooth).sum()
        if neighbours > 2.5 * np.sqrt(sample_size):
            break
    return smooth

"""The corner plot. ArviZ's takes no weights, so this one is drawn here."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from minippl.errors import ModelError, unknown
from minippl.results import elements
from minippl.results.fit import Evidence, Fit
from minippl.results.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Names,
    as_text,
    chosen,
    fit_of,
    subplots,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

_MASSES = (0.95, 0.68)
_BINS = 40
_GRID = 120
_COLOURS, _RED = (BLUE, ORANGE, "#2a9d5c", "#8659b5", "#b5892a", GREY), "#d62728"

Result = Fit | Evidence
Span = tuple[float, float]


class _Cloud(NamedTuple):
    """The weighted points of one result, by the label of each element."""

    columns: dict[str, np.ndarray]
    weights: np.ndarray
    divergent: np.ndarray


def plot_corner(
    result: Result | Sequence[Result] | Mapping[str, Result],
    names: Names = None,
    *,
    labels: Mapping[str, str] | Sequence[str] | None = None,
    truths: Mapping[str, ArrayLike] | Sequence[float | None] | None = None,
) -> Figure:
    """Each marginal density, and for each pair the regions that hold 68% and 95% of the mass.

    An `Evidence` is drawn from all of its weighted points. Divergences are marked in red. Several
    results, in a list or in a dict by name, are drawn over one another. `names` are variables, or
    single elements such as ``"theta[2]"``. `labels` for the axes, and the dict's keys, may have
    mathematics between dollar signs. `truths` are marked by lines. Like `labels`, they go by name
    or in the order of the axes.
    """
    results = _by_name(result)
    clouds = _clouds(results, names if names is None or isinstance(names, str) else list(names))
    shown = list(dict.fromkeys(label for cloud in clouds for label in cloud.columns))
    fits = [fit_of(own) for own in results.values()]
    marks = _truths(truths, shown, fits)
    titles = {label: as_text(label) for label in shown} | _in_order(labels, "labels", shown)
    known = {x for fit in fits for x in elements.labels(fit.draws, fit.description)}
    for label in (marks | titles).keys() - known:
        raise unknown("element", label, shown)
    spans = {label: _joint_span(label, clouds, marks.get(label)) for label in shown}

    count = len(shown)
    side = max(4, 0.6 + 1.6 * count)
    figure, axes = subplots(count, count, (side, side), sharex="col")
    for (row, y), (column, x) in itertools.product(enumerate(shown), repeat=2):
        ax = axes[row, column]
        if column > row:
            ax.remove()
            continue
        _panel(ax, clouds, x, y)
        if x in marks:
            ax.axvline(marks[x], color="black", linewidth=0.9)
        if column < row:
            if y in marks:
                ax.axhline(marks[y], color="black", linewidth=0.9)
            ax.set_ylim(spans[y])
            ax.tick_params(labelleft=column == 0)
            _label(ax.yaxis, titles[y], is_shown=column == 0)
        ax.set_xlim(spans[x])
        _label(ax.xaxis, titles[x], is_shown=row == count - 1)
        ax.tick_params(labelsize=8)
    if len(clouds) > 1:
        keys = [axes[0, 0].fill([], [], color=_colour(k))[0] for k in range(len(clouds))]
        # Names that the user wrote for the legend may have mathematics, as labels may.
        legend = [*map(str if isinstance(result, Mapping) else as_text, results)]
        figure.legend(keys, legend, loc="upper right", frameon=False)
    figure.align_labels()
    return figure


def _label(axis: Axis, title: str, is_shown: bool) -> None:
    """A common factor or offset of the ticks goes into the label, which it would overprint."""
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    formatter = ScalarFormatter(useMathText=True)
    axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(formatter)
    axis.get_offset_text().set_visible(False)
    formatter.set_locs(axis.get_majorticklocs().tolist())
    if is_shown:
        offset = formatter.get_offset()
        axis.set_label_text(f"{title}\n{offset}" if offset else title)


def _by_name(given: Result | Sequence[Result] | Mapping[str, Result]) -> dict[str, Result]:
    if isinstance(given, Mapping) and given and isinstance(next(iter(given.values())), Result):
        return dict(given)
    listed: list[Any] = list(given) if isinstance(given, list | tuple) and given else [given]
    names = [fit_of(own).description.name for own in listed]
    if len(set(names)) < len(names):
        names = [f"{name} ({k + 1})" for k, name in enumerate(names)]
    return dict(zip(names, listed))


def _clouds(results: Mapping[str, Result], names: Names) -> list[_Cloud]:
    """Each result's share of `names`. One that none of them has is asked of all, and refused."""
    if names is None:
        return [_cloud(own, None) for own in results.values()]
    fits, wanted = [*map(fit_of, results.values())], [names] if isinstance(names, str) else names

    def has(fit: Fit, name: str) -> bool:
        return name in fit or str(name).partition("[")[0] in fit

    return [
        _cloud(own, [x for x in wanted if has(fit, x) or not any(has(other, x) for other in fits)])
        for own, fit in zip(results.values(), fits)
    ]


def _cloud(result: Result, names: Names) -> _Cloud:
    fit = fit_of(result)
    draws, weights = fit.draws, np.ones(np.prod(fit.shape))
    if isinstance(result, Evidence) and _has_points_for(result, names):
        draws = {name: values[None] for name, values in result.points.items()}
        weights = result.weights
    columns = {k: x.ravel() for k, x in chosen(draws, fit.description, names, most=8).items()}
    return _Cloud(columns, weights, np.flatnonzero(fit.stats.get("diverging", []))[:500])


def _in_order(given: Any, what: str, shown: list[str]) -> dict[str, Any]:
    if given is None or hasattr(given, "keys"):
        return {} if given is None else dict(given)
    if isinstance(given, str) or np.ndim(given) != 1 or len(given) != len(shown):
        raise ModelError(f"{what} must be a dict, or have an entry for each of {shown}: {given!r}.")
    return dict(zip(shown, given))


def _truths(given: Any, shown: list[str], fits: list[Fit]) -> dict[str, float]:
    """The true value of each element. An angle's is turned to lie among its draws."""
    found: dict[str, float] = {}
    for name, value in _in_order(given, "truths", shown).items():
        if value is None:
            continue
        variable = str(name).partition("[")[0]
        fit = next((own for own in fits if name in own or variable in own), fits[0])
        values, labels = np.ravel(value).astype(float), [name]
        if name in fit:
            labels = elements.labels({name: fit[name]}, fit.description)
        if len(values) != len(labels):
            raise ModelError(f"{name!r} has {len(labels)} elements, but {len(values)} true values.")
        if ends := fit.description.periodic.get(variable):
            centres = elements.columns(variable, fit[variable], fit.description).mean((0, 1))
            own = elements.labels({variable: fit[variable]}, fit.description)
            centres, period = centres[[own.index(x) for x in labels]], ends[1] - ends[0]
            values -= period * np.round((values - centres) / period)
        found |= {label: x for label, x in zip(labels, values.tolist()) if math.isfinite(x)}
    return found


def _joint_span(label: str, clouds: list[_Cloud], truth: float | None) -> Span:
    ends = [_span(x.columns[label], x.weights) for x in clouds if label in x.columns]
    low, high = float(np.min(ends)), float(np.max(ends))
    if truth is None or low < truth < high:
        return low, high
    margin = 0.05 * (max(high, truth) - min(low, truth))
    return min(low, truth - margin), max(high, truth + margin)


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _panel(ax: Axes, clouds: list[_Cloud], x: str, y: str) -> None:
    for index, (columns, weights, divergent) in enumerate(clouds):
        if x not in columns or y not in columns:
            continue
        # Each is binned over its own span, or a narrow one beside a wide one would lose its shape.
        own = _span(columns[x], weights), _span(columns[y], weights)
        if x == y:
            _marginal(ax, columns[x], weights, own[0], _colour(index), len(clouds) == 1)
        else:
            _regions(ax, columns[x], columns[y], weights, own, _colour(index))
            ax.plot(columns[x][divergent], columns[y][divergent], ".", color=_RED, markersize=2)


def _has_points_for(evidence: Evidence, names: Names) -> bool:
    """The weighted points may hold latent variables only."""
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


def _marginal(
    ax: Axes, x: np.ndarray, weights: np.ndarray, span: Span, colour: str, is_alone: bool
) -> None:
    bins = round(span[1] - span[0]) if _is_discrete(x, span) else _BINS
    mass, edges = np.histogram(x, bins, span, weights=weights)
    density = mass / weights.sum() / np.diff(edges)
    ax.stairs(density, edges, fill=True, color=colour, alpha=0.6 if is_alone else 0.15)
    if not is_alone:  # an outline shows through the results that are drawn after it
        ax.stairs(density, edges, color=colour, zorder=2)
    for quantile in _quantiles(x, weights, [0.16, 0.5, 0.84]) if is_alone else ():
        ax.axvline(quantile, color=GREY, linewidth=0.7, linestyle="--")
    ax.set_yticks([])


def _regions(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    spans: tuple[Span, Span],
    colour: str,
) -> None:
    mass, *edges = np.histogram2d(x, y, _GRID, spans, weights=weights)
    mass = _smoothed(mass / weights.sum(), weights.sum() ** 2 / (weights @ weights))
    ordered = np.sort(mass, axis=None)[::-1]
    inside = np.searchsorted(np.cumsum(ordered), _MASSES).clip(max=len(ordered) - 1)
    levels = np.unique([*ordered[inside], 1.01 * ordered[0]]).clip(min=1e-12)
    if len(levels) > 1:
        centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        ax.contourf(*centres, mass.T, levels, colors=[(colour, 0.3), (colour, 0.7)])
        ax.contour(*centres, mass.T, levels[:-1], colors=colour, linewidths=0.7, zorder=2)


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

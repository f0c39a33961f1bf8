"""The panels of a predictive check. Each draws data beside replicas, which are rows like them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from minippl.results.plots.canvas import BLUE, GREY, as_text
from minippl.results.text import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Statistic = Callable[[np.ndarray], float]

_CURVES, _GRID = 50, 256
#: The ends of the range that replicas are shown to have.
_LEVELS = 0.03, 0.97
_MOST_BARS, _CALIBRATION_BINS, _FEWEST_IN_BIN = 40, 10, 15
_RANGE = "94% of replicas"
#: A density's axis ends this many interquartile ranges beyond the data's quartiles, or sooner.
_FENCE = 8
#: It reaches no further than this many times the data's range to each side, however wide a prior.
_MOST_REACH = 10


def _curves(
    axes: Axes, x: np.ndarray, data: np.ndarray, replicas: list[np.ndarray], style: str
) -> None:
    for number, curve in enumerate(replicas):
        label = None if number else "replicas"
        axes.plot(x, curve, color=BLUE, alpha=0.25, linewidth=0.7, drawstyle=style, label=label)
    axes.plot(x, data, color="black", linewidth=1.8, drawstyle=style, label="data")


def _some(replicas: np.ndarray) -> np.ndarray:
    return replicas[:: max(len(replicas) // _CURVES, 1)][:_CURVES]


def _span(data: np.ndarray, replicas: np.ndarray) -> tuple[float, float]:
    """The range of the data and of nearly all replicas, whose tails may be far too long to show."""
    finite = replicas[np.isfinite(replicas)]
    ends = np.concatenate([data, np.quantile(finite, [0.005, 0.995]) if finite.size else []])
    low, high = float(ends.min()), float(ends.max())
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def _fences(data: np.ndarray) -> tuple[float, float]:
    """The ends of the bulk of the data, beyond which a long tail would squash it."""
    low, high = np.quantile(data, [0.25, 0.75])
    reach = _FENCE * (high - low) or np.inf
    return low - reach, high + reach


def suits_logarithms(data: np.ndarray, replicas: np.ndarray) -> bool:
    """Whether all are positive, and the data have a long tail that their logarithms have not."""
    if not data.min() > 0 or np.any(replicas < 0):
        return False
    logs = np.log(data)
    low, high = _fences(logs)
    return bool(data.max() > _fences(data)[1] and low <= logs.min() and logs.max() <= high)


def log_density(axes: Axes, data: np.ndarray, replicas: np.ndarray) -> None:
    """The densities of the logarithms, on an axis that is marked in the data's own units."""
    with np.errstate(divide="ignore"):
        x, curves = _kernel_estimates(np.log10(data), np.log10(replicas), reflect=False)
    axes.set(xscale="log", ylabel="density of the logarithm")
    _draw_densities(axes, 10**x, curves)


def density(axes: Axes, data: np.ndarray, replicas: np.ndarray) -> None:
    """Kernel estimates. Data too far out to be shown are counted in a corner."""
    x, curves = _kernel_estimates(data, replicas, reflect=True)
    axes.set(ylabel="density")
    _draw_densities(axes, x, curves)
    if beyond := int(np.count_nonzero((data < x[0]) | (data > x[-1]))):
        expected = np.count_nonzero((replicas < x[0]) | (replicas > x[-1])) / len(replicas)
        note = f"{counted(beyond, 'value')} further out\n{expected:.1f} in a replica"
        axes.text(0.98, 0.97, note, transform=axes.transAxes, ha="right", va="top", color=GREY)


def _draw_densities(axes: Axes, x: np.ndarray, curves: list[np.ndarray]) -> None:
    _curves(axes, x, curves[0], curves[1:], "default")
    axes.set(xlim=(x[0], x[-1]), ylim=(0, min(axes.get_ylim()[1], 3 * curves[0].max())))


def _kernel_estimates(
    data: np.ndarray, replicas: np.ndarray, reflect: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """A grid, and on it the density of the data followed by those of some replicas.

    They may `reflect` at 0 or at 1, if neither data nor replicas pass that end.
    """
    fences = _fences(data)
    low, high = _span(data, replicas)
    if data.min() < fences[0] or data.max() > fences[1]:
        low, high = max(low, fences[0]), min(high, fences[1])
    elif reach := _MOST_REACH * np.ptp(data):
        low, high = max(low, data.min() - reach), min(high, data.max() + reach)
    margin = 0.08 * (high - low)
    least, most = min(data.min(), replicas.min()), max(data.max(), replicas.max())
    starts_at_zero = reflect and 0 <= least < margin
    ends_at_one = reflect and least >= 0 and 1 - margin < most <= 1
    low, high = 0.0 if starts_at_zero else low - margin, 1.0 if ends_at_one else high + margin
    edges, step = np.linspace(low, high, _GRID + 1, retstep=True)
    x = edges[:-1] + step / 2
    images = [x, *[-x] * bool(starts_at_zero), *[2 - x] * bool(ends_at_one)]

    def curve(values: np.ndarray) -> np.ndarray:
        finite = values[np.isfinite(values)]
        if not finite.size:
            return np.zeros(len(edges))
        # Silverman's rule of thumb.
        spread = min(finite.std(), np.ptp(np.quantile(finite, [0.25, 0.75])) / 1.34 or np.inf)
        width = max(0.9 * spread * len(finite) ** -0.2, step)
        kernel = sum(np.exp(-0.5 * ((edges[:, None] - own) / width) ** 2) for own in images)
        return kernel @ np.histogram(finite, edges)[0] / (len(values) * width * np.sqrt(2 * np.pi))

    return edges, [curve(row) for row in (data, *_some(replicas))]


def cumulative(axes: Axes, data: np.ndarray, replicas: np.ndarray) -> None:
    """Empirical distribution functions."""
    x = np.union1d(np.linspace(*_span(data, replicas), _GRID), data[:: len(data) // _GRID + 1])

    def curve(values: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(values), x, "right") / len(values)

    _curves(axes, x, curve(data), [curve(row) for row in _some(replicas)], "steps-post")
    axes.set(ylabel="share at or below")


def kaplan_meier(times: np.ndarray, events: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The share that survives each time in `at`. Where `events` is false, a time is censored."""
    moments, deaths = np.unique(times[events], return_counts=True)
    at_risk = len(times) - np.searchsorted(np.sort(times), moments)
    steps = np.concatenate([[1.0], np.cumprod(1 - deaths / at_risk)])
    return steps[np.searchsorted(moments, at, "right")]


def survival(axes: Axes, data: np.ndarray, replicas: np.ndarray, events: np.ndarray) -> None:
    """The Kaplan-Meier curve of the data, among the curves of uncensored replicas."""
    x = np.union1d(np.linspace(min(data.min(), 0), data.max(), _GRID), data)
    every = np.ones(len(data), bool)
    curves = [kaplan_meier(row, every, x) for row in _some(replicas)]
    _curves(axes, x, kaplan_meier(data, events, x), curves, "steps-post")
    if not events.all():
        heights = kaplan_meier(data, events, data[~events])
        axes.plot(data[~events], heights, "|", color="black", markersize=7, label="censored")
    axes.set(ylabel="share surviving", ylim=(0, 1.02))


def counts(axes: Axes, data: np.ndarray, replicas: np.ndarray) -> None:
    """How often each whole number occurs, on a square-root scale that shows the rare ones too."""
    low, high = _span(data, replicas)
    # A prior's counts may run into millions, where the data would fill less than one bar.
    reach = 2 * np.ptp(data) + 5
    low, high = np.floor(max(low, data.min() - reach)), np.ceil(min(high, data.max() + reach))
    width = np.ceil((high - low + 1) / _MOST_BARS)
    if low == 0:  # zeros get a bar of their own, since too many of them is a common misfit
        low = 1 - width
    edges = np.arange(low, high + width + 0.5, width) - 0.5
    x = edges[:-1] + width / 2
    frequencies = np.array([np.histogram(row, edges)[0] for row in replicas])
    lows, highs = np.quantile(frequencies, _LEVELS, axis=0)
    axes.bar(x, np.histogram(data, edges)[0], 0.85 * width, color="#c4c4c4", label="data")
    axes.vlines(x, lows, highs, color=BLUE, label=_RANGE)
    axes.plot(x, np.median(frequencies, axis=0), "o", color=BLUE, markersize=3.5)
    axes.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    axes.set(ylabel="frequency (square-root scale)", ylim=(0, None))
    axes.locator_params(integer=True)


def calibration(axes: Axes, data: np.ndarray, replicas: np.ndarray) -> None:
    """The share of ones against their predicted probability, in bins of about equal size."""
    # The replicas that set the bins are not those that fill them, or they would agree by chance.
    probability, others = replicas[::2].mean(axis=0), replicas[1::2]
    number = int(np.clip(len(data) // _FEWEST_IN_BIN, 1, _CALIBRATION_BINS))
    cuts = np.quantile(probability, np.arange(1, number) / number)
    bin_of_row = np.searchsorted(cuts, probability)
    bins = [bin_of_row == k for k in np.unique(bin_of_row)]
    shares = np.array([others[:, rows].mean(axis=1) for rows in bins])
    x, (lows, highs) = shares.mean(axis=1), np.quantile(shares, _LEVELS, axis=1)
    axes.axline((x[0], x[0]), slope=1, color=GREY, linewidth=0.7)
    axes.vlines(x, lows, highs, color=BLUE, alpha=0.45, linewidth=5, label=_RANGE)
    axes.plot(x, [data[rows].mean() for rows in bins], "o", color="black", ms=4.5, label="data")
    axes.set(xlabel="predicted probability", ylabel="share of ones")


def statistic(
    axes: Axes,
    data: np.ndarray,
    replicas: np.ndarray,
    of: Statistic,
    groups: Mapping[str, np.ndarray],
) -> None:
    """A statistic of the data against those of the replicas, for all rows or for each group."""
    seen = np.array([of(data[rows]) for rows in groups.values()], float)
    drawn = np.array([[of(row[rows]) for row in replicas] for rows in groups.values()], float)
    if list(groups) == [""]:
        values = drawn[0, np.isfinite(drawn[0])]
        axes.hist(values, 30, range=_span(seen, values), color=BLUE, alpha=0.5, label="replicas")
        axes.axvline(seen[0], color="black", linewidth=1.8, label="data")
        axes.set(yticks=[])
        return
    places = np.arange(len(groups))
    axes.hlines(places, *np.quantile(drawn, _LEVELS, axis=1), color=BLUE, lw=1.2, label=_RANGE)
    axes.hlines(places, *np.quantile(drawn, [0.25, 0.75], axis=1), color=BLUE, alpha=0.5, lw=5)
    axes.plot(seen, places, "o", color="black", markersize=4.5, label="data")
    axes.set_yticks(places, map(as_text, groups))
    axes.set(ylim=(len(groups) - 0.5, -0.5))

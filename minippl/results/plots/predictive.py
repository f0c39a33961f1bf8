"""Predictive checks: the data beside data that the model simulates, in the picture that suits."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError, unknown, warn
from minippl.results import elements
from minippl.results.description import BoundModel, Description, Draws, Seed
from minippl.results.fit import Evidence, Fit
from minippl.results.plots import replicas as panels
from minippl.results.plots.canvas import Names, as_text, fit_of, groups_of, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS = {
    "density": panels.density,
    "log_density": panels.log_density,
    "cumulative": panels.cumulative,
    "counts": panels.counts,
    "calibration": panels.calibration,
}
_KINDS = ("auto", "survival", *_PANELS)
_STATISTICS: dict[str, panels.Statistic] = {
    "mean": np.mean,
    "sd": np.std,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "zeros": lambda values: float(np.mean(values == 0)),
}
#: As many replicas as fit in so many numbers, within these limits.
_REPLICATED_NUMBERS, _FEWEST_REPLICAS, _MOST_REPLICAS = 10_000_000, 50, 1000
_MOST_PANELS, _PANELS_IN_A_ROW = 24, 3
_PANEL_HEIGHT = 3.4


def plot_predictive(
    fit: Fit | Evidence | BoundModel,
    model: BoundModel | None = None,
    names: Names = None,
    seed: Seed = None,
    *,
    kind: str = "auto",
    stat: str | panels.Statistic | None = None,
    by: ArrayLike | None = None,
) -> Figure:
    """Each observed variable beside replicas from the fit, or from the prior if `fit` is a model.

    `kind` follows from the data: ``"calibration"`` for 0 and 1, ``"counts"`` for other whole
    numbers, ``"survival"`` for right-censored times, ``"log_density"`` for positive values with a
    long tail, and else ``"density"``. There is also ``"cumulative"``. `stat`, a function or one of
    mean, sd, median, min, max and zeros, compares that statistic instead. `by` has a label for each
    row, in the rows' order, and splits the check. A loaded fit needs `model`.
    """
    if kind not in _KINDS:
        raise unknown("kind", kind, _KINDS)
    if not (stat is None or callable(stat) or stat in _STATISTICS):
        raise unknown("stat", stat, _STATISTICS)
    if stat is not None and kind != "auto":
        raise ModelError("stat= draws a picture of its own, and takes no kind=.")
    simulator = _Simulator(fit, model, np.random.default_rng(seed))
    described, is_prior = simulator.described, simulator.fit is None
    chosen = [
        name for name, data in elements.select(described.observed, names).items() if data.size
    ]
    if not chosen:
        raise ModelError("A predictive check needs observed data, and this model has none.")
    are_times = {
        name: kind == "survival" or (kind == "auto" and not stat and _are_times(name, described))
        for name in chosen
    }
    checks = [
        _Check(name, described, replicas, by, is_survival)
        for is_survival in (False, True)
        for name, replicas in simulator.replicas(
            [x for x in chosen if are_times[x] == is_survival], uncensored=is_survival
        ).items()
    ]
    if stat is None:
        figure = _draw_panels(checks, kind, is_prior, is_split=by is not None)
    else:
        height = max(_PANEL_HEIGHT, 1.2 + 0.22 * max(len(check.groups) for check in checks))
        figure, places = _grid(len(checks), height)
        for axes, check in zip(places, checks):
            check.draw_statistic(axes, stat)
    _add_legend(figure, is_prior)
    return figure


def _draw_panels(checks: list[_Check], kind: str, is_prior: bool, is_split: bool) -> Figure:
    """A panel for each group of each variable. Those of one variable share their range."""
    count = sum(len(check.groups) for check in checks)
    if is_split and count > _MOST_PANELS:
        raise ModelError(f"That would be {count} panels. Use stat='mean' with by=.")
    figure, places = _grid(count, _PANEL_HEIGHT)
    unused = iter(places)
    for check in checks:
        own_kind = check.kind(is_prior) if kind == "auto" else kind
        own = {label: next(unused) for label in check.groups}
        for label, axes in own.items():
            check.draw(axes, own_kind, label)
        ends = [end for axes in own.values() for end in axes.get_xlim()]
        for axes in own.values():
            axes.set_xlim(min(ends), max(ends))
    return figure


def _add_legend(figure: Figure, is_prior: bool) -> None:
    entries = {
        label.replace("replicas", "prior replicas") if is_prior else label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels())
    }
    legend = figure.legend(
        entries.values(), entries, loc="outside upper center", ncols=4, frameon=False
    )
    for line in legend.get_lines():  # one replica's curve alone is too faint to see
        line.set_alpha(1)


def _are_times(name: str, described: Description) -> bool:
    """Whether data are positive, and censored from the right alone."""
    if name not in described.censored:
        return False
    low, high = described.censored[name]
    return bool(np.all(high[low < high] == np.inf) and not np.any(low < 0))


class _Simulator:
    """Makes replicas of the data, from a fit or from a model's prior."""

    def __init__(
        self,
        source: Fit | Evidence | BoundModel,
        model: BoundModel | None,
        rng: np.random.Generator,
    ):
        self._rng = rng
        if hasattr(source, "remembering"):
            self.fit, model = None, cast(BoundModel, source)
        else:
            self.fit = fit_of(source)
            model = model and self.fit._remembering(model, "predict")
        self._model, self.described = model, (model or source).description

    def replicas(self, names: list[str], uncensored: bool) -> Draws:
        """For each variable, a flat row for each replica."""
        if not names:
            return {}
        fit, model = self.fit, self._model
        predictor = model.predictor if model else cast(Fit, fit)._predictor(None, "predict")
        predictor = predictor.uncensored() if uncensored else predictor
        size = sum(self.described.observed[name].size for name in names)
        count = int(np.clip(_REPLICATED_NUMBERS // size, _FEWEST_REPLICAS, _MOST_REPLICAS))
        count = _FEWEST_REPLICAS if predictor.calls_black_box() else count
        if fit is None:
            drawn = predictor.from_prior(count, self._rng)
        else:
            drawn = predictor.predict(fit._some_draws(count), fit.description, self._rng, names)
        return {name: drawn[name].reshape(count, -1) for name in names}


def _grid(count: int, height: float) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, _PANELS_IN_A_ROW)
    rows = math.ceil(count / columns)
    figure, grid = subplots(rows, columns, (1.8 + 3.7 * columns, 0.3 + height * rows))
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


class _Check:
    """One observed variable and its replicas, flat, with the positions that can be compared."""

    def __init__(
        self,
        name: str,
        described: Description,
        replicas: np.ndarray,
        by: ArrayLike | None,
        is_survival: bool,
    ):
        data = np.asarray(described.observed[name], float)
        self.name, self.is_survival = name, is_survival
        self.data, self.replicas = data.flatten(), replicas.astype(float)
        self.events = np.ones(data.size, bool)
        if name in described.censored:
            low, high = described.censored[name].reshape(2, -1)
            if is_survival:
                self.events = ~(np.isfinite(low) & (high == np.inf))
                self.data = np.where(self.events & (low < high), np.nan, low)
            self._complete(low, high)
        rows = len(data) if data.ndim else 1
        row_of = np.arange(data.size) // (data.size // rows)
        known = np.isfinite(self.data)
        groups = {x: np.isin(row_of, own) & known for x, own in groups_of(by, name, rows).items()}
        self.groups = {label: np.flatnonzero(x) for label, x in groups.items() if x.any()}
        if not self.groups:
            raise ModelError(f"{name!r} has no value to compare with replicas.")
        if np.isnan(self.replicas).any():
            warn(f"Some replicas of {name!r} are NaN, and are not drawn.")

    def _complete(self, low: np.ndarray, high: np.ndarray) -> None:
        """Give each value that is known only to lie in a range that of a replica which does."""
        for k in np.flatnonzero(np.isnan(self.data) & (low < high)):
            own = self.replicas[:, k]
            inside = own[(low[k] <= own) & (own <= high[k])]
            nearest = np.clip(np.median(own), low[k], high[k])
            self.data[k] = inside[k % len(inside)] if len(inside) else nearest

    def kind(self, is_prior: bool) -> str:
        """The picture that suits the data."""
        if self.is_survival:
            return "survival"
        data = self.data[np.isfinite(self.data)]
        if np.isin(data, (0, 1)).all() and np.isin(self.replicas, (0, 1)).all():
            # A prior gives every row much the same probability.
            return "counts" if is_prior else "calibration"
        are_whole = np.all(self.replicas == np.floor(self.replicas))
        if are_whole:
            return "counts"
        return "log_density" if panels.suits_logarithms(data, self.replicas) else "density"

    def draw(self, axes: Axes, kind: str, label: str) -> None:
        rows = self.groups[label]
        data, replicas = self.data[rows], self.replicas[:, rows]
        axes.set(xlabel=as_text(self.name), title=as_text(label))
        if kind == "survival":
            panels.survival(axes, data, replicas, self.events[rows])
            return
        if kind == "calibration":
            if not np.isin(data, (0, 1)).all():
                raise ModelError(
                    f"Calibration is for data of 0 and 1, and {self.name!r} has others."
                )
            axes.set_title(as_text(f"{self.name}: {label}" if label else self.name))
        if kind == "log_density" and not (data.min() > 0 and np.nanmin(replicas) >= 0):
            raise ModelError(f"A log_density is for positive values, and {self.name!r} has others.")
        _PANELS[kind](axes, data, replicas)

    def draw_statistic(self, axes: Axes, stat: str | panels.Statistic) -> None:
        function = _STATISTICS[stat] if isinstance(stat, str) else stat
        word = stat if isinstance(stat, str) else getattr(stat, "__name__", "")
        word = "share of zeros" if stat == "zeros" else word if word.isidentifier() else "statistic"
        panels.statistic(axes, self.data, self.replicas, function, self.groups)
        axes.set(xlabel=as_text(f"{word} of {self.name}"))

"""Pictures of intervals: elements one above another, and a band against a predictor."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError
from minippl.results import elements
from minippl.results.description import BoundModel, Seed
from minippl.results.fit import Evidence, Fit
from minippl.results.plots.canvas import (
    BLUE,
    GREY,
    Names,
    as_text,
    chosen,
    column_for,
    figure_for,
    fit_of,
    groups_of,
    title_of,
)
from minippl.results.summary import Interval, interval_function, quantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INNER_MASS = 0.5
_MOST_ROWS = 40
#: Enough for the ends of a band to be smooth, without the memory of every draw.
_BAND_DRAWS = 2000


def plot_forest(
    fit: Fit | Evidence | Mapping[str, Fit | Evidence],
    names: Names = None,
    prob: float = 0.94,
    *,
    interval: str = "quantile",
    ax: Axes | None = None,
) -> Figure:
    """Each element's median, with a thick interval of mass 0.5 and a thin one of mass `prob`.

    A dict of fits by name shows them side by side. `names` works as in `plot_trace`.
    """
    ends_of = interval_function(interval, prob)
    fits = {x: fit_of(own) for x, own in (fit if isinstance(fit, Mapping) else {"": fit}).items()}
    if not fits:
        raise ModelError("There are no fits to plot. Pass {name: fit, ...}.")
    wanted = [names] if isinstance(names, str) else None if names is None else list(names)
    columns = {x: _elements_in(own, wanted, list(fits.values())) for x, own in fits.items()}
    labels = list(dict.fromkeys(label for own in columns.values() for label in own))
    figure, axes = figure_for(ax, (6.5, 1 + len(labels) * (0.14 + 0.1 * len(fits))))
    for number, (name, own) in enumerate(columns.items()):
        shift = 0.6 * ((number + 0.5) / len(fits) - 0.5)
        colour = BLUE if len(fits) == 1 else f"C{number}"
        axes.plot([], [], color=colour, linewidth=3, label=as_text(name))
        for label, values in own.items():
            row, ordered = labels.index(label) + shift, np.sort(values[np.isfinite(values)])[None]
            if ordered.size:
                axes.hlines(row, *ends_of(ordered, prob), color=colour, linewidth=1)
                axes.hlines(row, *ends_of(ordered, min(_INNER_MASS, prob)), color=colour, lw=3)
                axes.plot(quantile(ordered, 0.5), row, "o", color=colour, mfc="white", ms=4.5)
    low, high = axes.get_xlim()
    if low < 0 < high:
        axes.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    axes.set_yticks(range(len(labels)), map(as_text, labels))
    axes.set(ylim=(len(labels) - 0.5, -0.5), xlabel=f"median, {_masses(prob)} intervals")
    if len(fits) > 1:
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _elements_in(fit: Fit, names: list[str] | None, fits: list[Fit]) -> dict[str, np.ndarray]:
    """A variable that only other fits have is no mistake."""

    def has(own: Fit, name: str) -> bool:
        return name in own or str(name).partition("[")[0] in own

    if names:
        names = [x for x in names if has(fit, x) or not any(has(other, x) for other in fits)]
        if not names:
            return {}
    return chosen(fit.draws, fit.description, names, _MOST_ROWS)


def _masses(prob: float) -> str:
    return " and ".join(f"{100 * x:g}%" for x in sorted({min(_INNER_MASS, prob), prob}))


def plot_band(
    fit: Fit | Evidence | Mapping[str, np.ndarray],
    name: str,
    x: ArrayLike,
    model: BoundModel | None = None,
    *,
    by: ArrayLike | None = None,
    data: tuple[ArrayLike, ...] | None = None,
    prob: float = 0.94,
    interval: str = "quantile",
    seed: Seed = None,
    ax: Axes | None = None,
) -> Figure:
    """The median of a variable against `x`, in bands of mass 0.5 and `prob`.

    The variable has an element for each of `x`. It is predicted for `model`, such as one on a
    grid, or else for the fitted data; `fit` may also be what `Fit.predict` gave. `by` has a label
    for each element, and gives each label a band. `data` adds points, as ``(x, y)`` or
    ``(x, y, by)``. An observed variable brings its own.
    """
    ends_of = interval_function(interval, prob)
    draws, observed = _draws_of(fit, name, model, seed)
    if draws.ndim not in (2, 3):
        raise ModelError(f"A band needs a variable with one axis, and {name!r} has none or more.")
    count = draws.shape[-1]
    places, groups = _places("x", x, name, count), groups_of(by, name, count)
    if data is None and observed is not None:
        data = (x, observed) if by is None else (x, observed, by)
    ordered = np.sort(draws.reshape(-1, count).T.astype(float), axis=1)
    figure, axes = figure_for(ax, (6.5, 4.2))
    colours = {label: BLUE if by is None else f"C{k}" for k, label in enumerate(groups)}
    for label, rows in groups.items():
        rows = rows[np.argsort(places[rows], kind="stable")]
        _band(axes, places[rows], ordered[rows], ends_of, prob, colours[label], as_text(label))
    if data is not None:
        _points(axes, data, colours)
    axes.set(xlabel=title_of(x), ylabel=as_text(name))
    axes.set_title(f"median, {_masses(prob)} intervals", fontsize="medium", color=GREY)
    if by is not None:
        axes.legend(frameon=False, title=title_of(by))
    return figure


def _draws_of(
    result: Fit | Evidence | Mapping[str, np.ndarray],
    name: str,
    model: BoundModel | None,
    seed: Seed,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The draws of a variable, and its data if it has any."""
    if isinstance(result, Mapping):
        return np.asarray(elements.select(result, name)[name]), None
    fit = fit_of(result)
    if model is None and name in fit:
        if fit[name].ndim == 2:
            raise ModelError(f"A band needs a variable with one axis, and {name!r} has none.")
        return fit[name], None
    draws = fit.predict(model, seed, draws=_BAND_DRAWS, names=name)[name]
    described = fit.description if model is None else model.remembering(fit.description).description
    return draws, described.observed.get(name)


def _places(what: str, column: ArrayLike, name: str, count: int) -> np.ndarray:
    """Numbers or times along the horizontal axis. A period stands at its start."""
    values = column_for(what, column, name, count)
    if any(isinstance(x, str) for x in values):
        raise ModelError(
            f"{what} must hold numbers or dates, not labels such as {str(values[0])!r}. For "
            "groups, use by=, or mp.plot_predictive with stat= and by=."
        )
    if values.dtype.kind != "O":
        return values
    return np.array([getattr(x, "start_time", x) for x in values])


def _band(
    axes: Axes,
    x: np.ndarray,
    ordered: np.ndarray,
    ends_of: Interval,
    prob: float,
    colour: str,
    label: str,
) -> None:
    for mass in {min(_INNER_MASS, prob), prob}:
        axes.fill_between(x, *ends_of(ordered, mass), color=colour, alpha=0.22, linewidth=0)
    axes.plot(x, quantile(ordered, 0.5), color=colour, label=label)


def _points(axes: Axes, data: tuple[ArrayLike, ...], colours: Mapping[str, str]) -> None:
    if not isinstance(data, tuple | list) or len(data) not in (2, 3):
        raise ModelError("data= takes the columns of the points: (x, y) or (x, y, by).")
    y = np.asarray(data[1], float).ravel()
    x = _places("The x of data=", data[0], "y", len(y))
    for label, rows in groups_of(data[2] if len(data) == 3 else None, "y", len(y)).items():
        colour = colours.get(label, GREY) if label else "black"
        axes.plot(x[rows], y[rows], "o", color=colour, markersize=3, alpha=0.6, markeredgewidth=0)

"""What every picture needs: matplotlib, labels that stay text, and a choice of elements."""

from __future__ import annotations

from collections.abc import Iterable
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError, unknown, warn
from minippl.results import elements
from minippl.results.description import Description, Draws
from minippl.results.fit import Evidence, Fit
from minippl.results.text import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Names = str | Iterable[str] | None

BLUE, ORANGE, GREY = "#1f6fb4", "#d9730d", "#555555"


def pyplot() -> ModuleType:
    """The module ``matplotlib.pyplot``, which is an optional extra."""
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ModelError("Pictures need matplotlib: pip install 'minippl[plots]'.") from None
    return matplotlib.pyplot


def subplots(
    rows: int, columns: int, size: tuple[float, float], **options: object
) -> tuple[Figure, np.ndarray]:
    """A figure of this size in inches, and its two-dimensional array of axes."""
    return pyplot().subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )


def figure_for(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    """The user's axes, or new ones in a figure of this size."""
    if ax is None:
        figure, ((ax,),) = subplots(1, 1, size)
        return figure, ax
    return ax.figure.figure, ax


def column_for(what: str, column: ArrayLike, name: str, count: int) -> np.ndarray:
    """A column that must have an entry for each of the `count` rows of a variable."""
    values = np.asarray(column)
    if values.shape != (count,):
        given = repr(column) if not values.ndim else f"the shape {values.shape}"
        raise ModelError(
            f"{what} needs a value for each of the {count} rows of {name!r}, not {given}."
        )
    return values


def groups_of(by: ArrayLike | None, name: str, count: int) -> dict[str, np.ndarray]:
    """The rows of each label, in the labels' order. Without labels, all rows under an empty one."""
    if by is None:
        return {"": np.arange(count)}
    import pandas as pd

    values = column_for("by", by, name, count)
    codes, labels = pd.factorize(by if isinstance(by, pd.Series) else values, sort=True)
    if (codes < 0).any():
        raise ModelError(f"by has a missing value at position {np.argmin(codes)}.")
    return {x: np.flatnonzero(codes == k) for k, x in enumerate(pd.Index(labels).astype(str))}


def title_of(column: object) -> str:
    """The name of a pandas or Polars column, for an axis."""
    name = getattr(column, "name", None)
    return "" if name is None else as_text(name)


def as_text(label: object) -> str:
    """A user's label, which matplotlib would read as mathematics between two dollar signs."""
    return str(label).replace("$", r"\$")


def fit_of(result: Fit | Evidence) -> Fit:
    """The draws of either kind of result, which must have some."""
    fit = result.fit if isinstance(result, Evidence) else result
    if not isinstance(fit, Fit):
        raise ModelError(f"Expected the result of model.fit(), not {type(result).__name__}.")
    if not all(fit.shape):
        raise ModelError("This fit has no draws to plot.")
    return fit


def chosen(
    draws: Draws, description: Description, names: Names, most: int
) -> dict[str, np.ndarray]:
    """The ``(chain, draw)`` values of variables or single elements, by label.

    With no names, the latent variables, up to `most` elements.
    """
    wanted = elements.latent_names(draws, description) if names is None else names
    found: dict[str, np.ndarray] = {}
    size_of_variable: dict[str, int] = {}
    for name in [wanted] if isinstance(wanted, str) else wanted:
        variable = name if name in draws else str(name).partition("[")[0]
        values = elements.select(draws, [variable])
        columns = np.moveaxis(elements.columns(variable, values[variable], description), 2, 0)
        every = dict(zip(elements.labels(values, description), columns))
        if name != variable and name not in every:
            raise unknown("element", name, every)
        size_of_variable |= dict.fromkeys(every, len(every))
        found |= every if name == variable else {name: every[name]}
    if not found:
        raise ModelError("There is nothing to plot: no variable with any element was chosen.")
    if names is None and len(found) > most:
        warn(f"Only {most} of {len(found)} elements are drawn. Choose others with names=.")
        # Scalars and a few coefficients matter more than the tail of a long vector of effects.
        shown = set(sorted(found, key=size_of_variable.__getitem__)[:most])
        found = {label: values for label, values in found.items() if label in shown}
    if partial := [label for label, values in found.items() if not np.isfinite(values).all()]:
        warn(f"Some draws of {listing(partial)} are NaN or infinite, and are not drawn.")
    return found

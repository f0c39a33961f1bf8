"""Pictures of Markov chains. ArviZ draws those that it has, in either of its generations."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from minippl.errors import ModelError
from minippl.results.description import Description
from minippl.results.fit import Fit
from minippl.results.groups import SAMPLE_DIMS, container, has_data_tree, labelled
from minippl.results.plots.canvas import GREY, Names, as_text, chosen, fit_of, pyplot, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MPL = "matplotlib"


def plot_trace(fit: Fit, names: Names = None) -> Figure:
    """Each chain's density and path, with a tick at each divergence.

    `names` are variables, or single elements such as ``"theta[2]"``.
    """
    fit = fit_of(fit)
    columns = chosen(fit.draws, fit.description, names, most=12)
    draws = {as_text(label): _whole_if_possible(values) for label, values in columns.items()}
    groups = {"posterior": labelled(draws, Description(), SAMPLE_DIMS)}
    if "diverging" in fit.stats:
        stats = {"diverging": fit.stats["diverging"]}
        groups["sample_stats"] = labelled(stats, Description(), SAMPLE_DIMS)
    size = 10, 0.4 + 1.5 * len(draws)
    with _arviz() as arviz:
        if has_data_tree():
            return _figure(arviz.plot_trace_dist(container(groups), compact=False, **_style(size)))
        axes = arviz.plot_trace(container(groups), compact=False, figsize=size, backend=_MPL)
        return axes[0, 0].figure


def plot_trajectories(fit: Fit, coordinate: int = 0, count: int = 12, chain: int = 0) -> Figure:
    """HMC's first `count` trajectories in one coordinate's phase space, and their energy errors.

    The fit must be made with ``method="hmc", record_trajectories=True``. A dot marks each start.
    """
    stats = fit_of(fit).stats
    if "trajectory_position" not in stats:
        raise ModelError(
            "This fit recorded no trajectories. Fit with method='hmc', record_trajectories=True."
        )
    chains, _, _, dim = stats["trajectory_position"].shape
    if coordinate not in range(dim) or chain not in range(chains):
        raise ModelError(
            f"This fit has the coordinates 0 to {dim - 1} and the chains 0 to {chains - 1}, so "
            f"there is no coordinate {coordinate!r} of chain {chain!r}."
        )
    figure, ((phase, energy),) = subplots(1, 2, (10, 4.4))
    for position, momentum, error in zip(
        stats["trajectory_position"][chain, :count, :, coordinate],
        stats["trajectory_momentum"][chain, :count, :, coordinate],
        stats["trajectory_energy_error"][chain, :count],
    ):
        (line,) = phase.plot(position, momentum, linewidth=1.2, marker="o", markevery=[0], ms=4)
        energy.plot(error, color=line.get_color(), linewidth=1.2)
    phase.set(xlabel=f"position of coordinate {coordinate} (unconstrained)", ylabel="momentum")
    energy.axhline(0, color=GREY, linewidth=0.6)
    energy.set(xlabel="point along the trajectory", ylabel="energy error")
    energy.locator_params(axis="x", integer=True)
    return figure


@contextmanager
def _arviz() -> Iterator[ModuleType]:
    """ArviZ, set to draw every panel and to keep panels from overlapping."""
    with pyplot().rc_context({"figure.constrained_layout.use": True}):
        import arviz

        with arviz.rc_context({"plot.max_subplots": None}):
            yield arviz


def _style(size: tuple[float, float]) -> dict[str, object]:
    return {"backend": _MPL, "figure_kwargs": {"figsize": size}}


def _figure(collection: Any) -> Figure:
    return collection.viz["figure"].item()


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    """ArviZ tells a discrete variable by its type."""
    is_whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
    return values.astype(int) if is_whole else values

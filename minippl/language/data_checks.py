"""Faults in a model's data that only show in how they are used."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from minippl.errors import ModelError, warn
from minippl.graph import elementwise as ew
from minippl.graph.codes import RowPick, SuspectPick
from minippl.graph.labels import shown
from minippl.graph.loops import LOOP
from minippl.graph.node import Node, constant, everything, substitute, topological
from minippl.language.trace import Deterministic, Observed, Scored, Site

#: The values of some expressions at one point of the support. It calls no black box.
Trial = Callable[[Sequence[Node]], list[np.ndarray]]


def _position(index: Sequence[int]) -> str:
    return str(index[0] if len(index) == 1 else tuple(index))


def first_position(faulty: np.ndarray) -> str:
    """Where a mask first holds, as words to follow a value. A single number needs none."""
    return f" at position {_position(np.argwhere(faulty)[0].tolist())}" if faulty.ndim else ""


def refuse_missing_observations(data: np.ndarray) -> None:
    if count := np.isnan(data).sum():
        more = f", and {count - 1} more" if count > 1 else ""
        raise ModelError(
            f"The data have a missing value (NaN or masked){first_position(np.isnan(data))}{more}. "
            'Give mp.observe missing="impute" to infer the gaps, or missing="drop" to leave them '
            "out."
        )


def refuse_missing_predictors(site: Scored, with_gaps: Sequence[Node], trial: Trial) -> None:
    """Refuse a NaN in one of the constants `with_gaps` if it reaches the density."""
    used = [node for node in topological([site.log_density]) if node in with_gaps]
    if not used:
        return
    filled = {node: constant(np.where(np.isnan(node.value), 1, node.value)) for node in used}
    as_given, otherwise = trial([site.log_density, *substitute([site.log_density], filled)])
    if np.any(np.isnan(as_given) & ~np.isnan(otherwise)):
        first = np.argwhere(np.isnan(used[0].value))[0].tolist()
        raise ModelError(
            f"It is computed from data of shape {used[0].shape} with a missing value (NaN or "
            f"masked) at position {_position(first)}. Drop those rows, or give the predictor a "
            'model of its own: x = mp.observe("x", mp.Normal(mean, sd), x, missing="impute").'
        )


def report_missing_categories(
    site: Site, picks: Sequence[SuspectPick | RowPick], trial: Trial
) -> None:
    """Refuse, or point out, a site that depends on what the code of a gap picked."""
    sources = site.sources()
    used = set(everything(sources))
    loops = [node for node in used if node.op is LOOP]
    for pick in picks:
        if isinstance(pick, RowPick):
            found = next(filter(None, map(pick.suspect_in, loops)), None)
        elif pick.only_in_predictions and not _predicts_rows_of(site, pick):
            found = None
        else:
            found = pick if pick.node in used and _matters(pick, sources, trial) else None
        if found is not None:
            _report(site, found)
            return


def _predicts_rows_of(site: Site, pick: SuspectPick) -> bool:
    """Whether `site` has no data, and a row for each of those that were picked."""
    is_predicted = isinstance(site, Observed) and not site.has_data
    return is_predicted and site.shape[:1] == pick.node.shape[:1]


def _matters(pick: SuspectPick, sources: list[Node], trial: Trial) -> bool:
    """Whether `sources` change with what -1 picked, and do not mask it or drop it."""
    # Any small change will do, so long as it is not lost in rounding.
    nudged = ew.where(pick.picked, pick.node * 0.99 + 0.003, pick.node)
    before, after = trial(sources), trial(substitute(sources, {pick.node: nudged}))
    return not all(map(np.array_equal, before, after))


def _report(site: Site, pick: SuspectPick) -> None:
    last = "element" if pick.groups is None else f"label, {shown(pick.groups.values[-1])}"
    where = f" at position {_position(pick.position)}" if pick.position else ""
    message = (
        f"An array of codes has -1{where}. That is pandas's code "
        f"for a missing or unknown category, but as an index it picks the last {last}. Drop those "
        "rows, or give them a category of their own. If you do mean the last, write codes % n."
    )
    if pick.certain and not isinstance(site, Deterministic):
        raise ModelError(message)
    warn(f"In {site.name!r}: {message}")


def may_need_jacobian(value: Node) -> bool:
    """Whether an observed value that depends on latents may be more than its data, shifted."""
    if value.op not in (ew.add, ew.subtract) or all(x.value is None for x in value.args):
        return True
    data, shift = sorted(value.args, key=lambda x: x.value is None)
    if data.shape != value.shape:
        return True
    # The array that is added may not be the data at all: they may be inside the other operand.
    inside = [x.value for x in everything([shift]) if x.value is not None and x.size == data.size]
    is_residual = value.op is ew.subtract and data is value.args[0]
    is_one_number = data.size > 1 and np.ptp(data.value) == 0
    if is_residual and not is_one_number:
        return any(np.array_equal(array, data.value) for array in inside)
    return bool(inside)

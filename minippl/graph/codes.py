"""Noticing the code -1, which pandas gives a missing category and NumPy takes for the last one.

An index of -1 can be honest, so this only notes what looks wrong. Whoever records the model then
finds out whether those elements matter.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.axes import DimLabels, for_each_axis
from minippl.graph.context import current
from minippl.graph.node import INPUT, Node
from minippl.graph.traced import Traced


class SuspectPick(NamedTuple):
    """What an array of codes picked, with the elements that it picked by a doubtful -1."""

    node: Node
    picked: np.ndarray
    #: The first position of a -1 among the codes, and the labels that they pick from, if any.
    position: list[int]
    groups: DimLabels | None
    #: Whether no other reading is likely.
    certain: bool
    #: Whether the codes could as well be written by hand, so that only new rows cast doubt on them.
    only_in_predictions: bool = False


class RowPick(NamedTuple):
    """An index in a step of a loop, which may turn out to be a row of an array of codes."""

    row: Node
    length: int
    groups: DimLabels | None

    def suspect_in(self, loop: Node) -> SuspectPick | None:
        """The doubtful pick that a loop makes with it, if any."""
        codes = dict(zip(loop.attrs.inputs, loop.args)).get(self.row)
        if codes is None or codes.value is None or self.row not in loop.attrs.rows:
            return None
        whole = np.nan_to_num(codes.value).astype(int)
        if _looks_honest(whole, self.length, self.groups is not None, from_table=True):
            return None
        return SuspectPick(loop, whole == -1, _first_gap(whole), self.groups, certain=False)


def note_row_pick(a: Traced, index: Node, axis: int) -> None:
    """Remember that a traced `index` picks from this axis of `a`, if it is a loop's input."""
    if (tracing := current.get()) and tracing.depth and index.op is INPUT:
        tracing.suspect_picks.append(RowPick(index, a.shape[axis], _groups(a, axis)))


def note_missing_codes(
    node: Node, a: Traced, key: tuple[Any, ...], k: int, axis: int, from_table: bool
) -> Node:
    """`node`, which is ``a[key]``, marked if ``key[k]`` seems to have gaps.

    That part of the key indexes `axis`, and may have come `from_table`, as one of its columns.
    """
    codes, length, tracing = key[k], a.shape[axis], current.get()
    if tracing is None or node.value is not None or not np.any(codes == -1):
        return node
    groups = _groups(a, axis)
    is_honest = _looks_honest(codes, length, groups is not None, from_table)
    if is_honest and (codes.min() < -1 or _is_lag(codes, length)):
        return node
    # With one more element along the axis, -1 picks that one, and no other code does.
    is_extra = np.zeros([n + (own == axis) for own, n in enumerate(a.shape)], bool)
    np.moveaxis(is_extra, axis, 0)[-1] = True
    marked = node if is_honest else ew.named(node, "picked by doubtful codes")
    certain = groups is not None and codes.max() == length - 1
    picked = np.asarray(is_extra[key])
    tracing.suspect_picks.append(
        SuspectPick(marked, picked, _first_gap(codes), groups, certain, is_honest)
    )
    return marked


def _groups(a: Traced, axis: int) -> DimLabels | None:
    labels = for_each_axis(a.labels, a.ndim)[axis]
    return labels if isinstance(labels, DimLabels) and labels.names_groups else None


def _first_gap(codes: np.ndarray) -> list[int]:
    return np.argwhere(codes == -1)[0].tolist()


def _is_lag(codes: np.ndarray, length: int) -> bool:
    """Whether the codes count from -1 through all `length` elements, once or for each series."""
    flat = codes.ravel()
    steps = np.diff(flat)
    goes_on = (steps == 0) | (steps == 1) | (flat[1:] == -1)
    return bool(flat[0] == -1 and flat.max() == length - 2 and goes_on.all())


def _looks_honest(codes: np.ndarray, length: int, names_groups: bool, from_table: bool) -> bool:
    if codes.min(initial=0) != -1:
        return True
    present = np.unique(codes)
    if present[-1] == length - 1:
        # Two codes stand for the last element, which makes sense only as padding around a ring.
        return not names_groups and codes.ndim == 1 and bool(np.all(np.diff(codes) == 1))
    # The codes of a Categorical are small integers, and need not use its last category.
    if codes.dtype.itemsize <= 2:
        return False
    # Codes by hand, such as those of the two ends, are all different. A column's seldom are.
    is_column = from_table or len(present) < codes.size or (names_groups and codes.size != 2)
    # Times may lag in any order of the rows. Named groups do so only in their own.
    is_lag = _is_lag(codes, length) if names_groups else len(present) == length
    return is_lag or not is_column

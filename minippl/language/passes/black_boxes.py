"""The pass that finds out what each call of a black box is for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from minippl.graph.dependence import highest_marks
from minippl.graph.external import call
from minippl.graph.indexing import positions_in
from minippl.graph.node import Node, dependents, everything, item, topological
from minippl.language.trace import Factor, Trace

#: Each round finds one more element behind each sum. The rest are then taken as one range.
_ROUNDS = 8


def calls_python(nodes: Sequence[Node]) -> list[Node]:
    """The calls of black boxes that `nodes` need, inside loops too."""
    return [node for node in everything(nodes) if node.op is call]


def is_or_holds_call(node: Node) -> bool:
    """Whether `node` is a call of a black box, or a loop that has one inside."""
    return node.op is call or bool(calls_python(node.op.inner(node.attrs)))


def with_black_boxes_placed(trace: Trace, accepted: Sequence[Node]) -> Trace:
    """The trace in which only the calls that the density needs can reject a point.

    `accepted` tells, for every call, whether it accepted its arguments. Each call, which belongs
    to this trace alone, is told which sites use it and which elements of its value count.
    """
    for site in trace.sites.values():
        for node in calls_python(site.expressions()):
            node.attrs.sites.append(site.name)
            node.attrs.reported |= not isinstance(site, Factor)
    density = [x for site in trace.scored for x in site.expressions()]
    density += [branch.condition for branch in trace.branches]
    # A call whose value nothing uses can only be there to reject points.
    checks = [x for x in accepted if any(not own.attrs.sites for own in calls_python([x]))]
    counted, order = set(calls_python(density + checks)), topological(density)
    checked = set(calls_python(checks))
    for node in calls_python([*trace.expressions(), *accepted]):
        if node not in counted:
            node.attrs.counted = np.zeros(node.attrs.box.shape, bool)
        elif node not in checked and node.attrs.box.shape:
            value = item(node, "value", node.attrs.box.shape)
            node.attrs.counted = used_elements(value, density, order)
    kept = [x for x in accepted if counted.issuperset(calls_python([x]))]
    return replace(trace, accepted=tuple(kept), has_black_boxes=True)


def used_elements(value: Node, outputs: Sequence[Node], order: list[Node]) -> np.ndarray:
    """The elements of `value` on which `outputs` may depend. `order` has all that they need."""
    if value not in order:  # it is inside a loop
        return np.ones(value.shape, bool)
    touched = dependents(order, [value])
    order, outputs = [x for x in order if x in touched], [x for x in outputs if x in touched]
    positions, used = positions_in(value).astype(float), np.zeros(value.shape, bool)

    def highest(marks: np.ndarray) -> np.ndarray:
        found = highest_marks({value: np.where(used, -np.inf, marks)}, order)
        return np.concatenate([np.ravel(found[x]) for x in outputs])

    for _ in range(_ROUNDS):
        reached = np.isin(positions, highest(positions))
        if not reached.any():
            return used
        used |= reached
    first, last = -highest(-positions).max(), highest(positions).max()
    return used | ((first <= positions) & (positions <= last))

"""Where exact zeros in the data can meet an infinite slope.

In ``(a * dose) ** h`` a dose of 0 keeps the base at 0 whatever `a` is. The function is smooth, but
the chain rule would multiply an infinite slope by zero. An element that cannot move has no part in
a derivative, so its slope may be taken as 0. Likewise for one that stays infinite, as ``log(dose)``
does. This module finds the nodes that may have such elements, so that no others pay for the care.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.dependence import origin
from minippl.graph.indexing import SCATTER
from minippl.graph.node import INPUT, ITEM, Node
from minippl.graph.sparse import sparse_product


class FixedElements:
    """An analysis of a topological `order`, of which the nodes in `active` have derivatives.

    `fixed_inputs` may have fixed elements themselves, as those of a loop's body may.
    """

    def __init__(
        self, order: Iterable[Node], active: Container[Node], fixed_inputs: Iterable[Node] = ()
    ):
        self._active = active
        #: Some elements may not move with the inputs. Constants are here if they hold 0 or inf.
        self._fixed = set(fixed_inputs)
        #: Some elements may stay infinite.
        self.infinite: set[Node] = set()
        #: Elementwise nodes whose slopes need not be finite at those elements.
        self.steep: set[Node] = set()
        for node in order:
            if node.value is not None:
                self._add_constant(node)
            elif node.args or node not in active:
                self._add(node)

    def _add_constant(self, node: Node) -> None:
        value = node.value
        if np.isinf(value).any() if node.shape else math.isinf(value):
            self.infinite.add(node)
        if node in self.infinite or not (value.all() if node.shape else value):
            self._fixed.add(node)

    def _add(self, node: Node) -> None:
        op, args = node.op, node.args
        infinite = op is ITEM or (not op.boolean and not self.infinite.isdisjoint(args))
        if isinstance(op, ew.Elementwise) and (op.singular or op.selects):
            at_edge = any(args[k] in self._fixed for k in op.singular)
            if infinite or at_edge:
                self.steep.add(node)
                infinite = True
        if infinite:
            self.infinite.add(node)
        if infinite or node not in self._active or self._has_fixed_elements(node):
            self._fixed.add(node)

    def _has_fixed_elements(self, node: Node) -> bool:
        op, args = node.op, node.args
        if op.picks:
            return args[0] in self._fixed
        if op is ew.add or op is ew.subtract:
            moving = [x for x in args if x in self._active]
            return self._fixed.issuperset(moving) or (op is ew.subtract and _may_cancel(*args))
        if op is ew.power and args[0].value is not None and np.any(args[0].value == 1):
            return True
        if op is sparse_product and not np.diff(node.attrs.starts).all():
            return True
        if op is SCATTER or (isinstance(op, ew.Elementwise) and op.selects):
            return True
        return not self._fixed.isdisjoint(args)


def _may_cancel(x: Node, y: Node) -> bool:
    """Whether the two are alike, as in ``a * s - a * t``, or in the distances among points."""
    if x.op is INPUT and y.op is INPUT:
        return False
    x, y = origin(x), origin(y)
    return x is y or (x.op is y.op and x.op is not INPUT)

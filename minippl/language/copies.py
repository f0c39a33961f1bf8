"""Copies of a user's data, so that neither the user nor a function changes them later."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from minippl.graph.trees import map_leaves


def private_copy(tree: Any) -> Any:
    """A copy of the arrays and tables among some arguments. Any other object is shared."""
    if type(tree) is np.ndarray:
        return tree.copy()
    if type(tree) in (dict, tuple):
        return map_leaves(_copied, tree, (tuple,))
    return _copied(tree)


def _copied(x: object) -> object:
    is_data = isinstance(x, list | np.ndarray | dict) or hasattr(x, "to_numpy")
    return copy.deepcopy(x) if is_data else x

"""Values nested in tuples, lists and dicts. None is a tree with no leaves."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

#: The types of sequence that are branches. Where a list stands for an array, pass ``(tuple,)``.
Branches = tuple[type, ...]


class DifferentTrees(ValueError):
    """Two trees were to have one form, and these parts of them do not."""

    def __init__(self, tree: object, like: object):
        super().__init__(f"{tree!r} does not have the form of {like!r}.")
        self.tree, self.like = tree, like


def map_leaves(
    function: Callable[[Any], object], tree: Any, branches: Branches = (tuple, list)
) -> Any:
    """`tree`, with `function` applied to each leaf in turn."""
    if isinstance(tree, dict):
        return {key: map_leaves(function, part, branches) for key, part in tree.items()}
    if isinstance(tree, branches):
        own: Any = tree
        parts = [map_leaves(function, part, branches) for part in own]
        if hasattr(own, "_fields"):
            return own._make(parts)
        return tuple(parts) if isinstance(own, tuple) else parts
    return None if tree is None else function(tree)


def leaves(tree: object, branches: Branches = (tuple, list)) -> list[Any]:
    found: list[Any] = []
    map_leaves(found.append, tree, branches)
    return found


def with_leaves(tree: object, new: Iterable[object], branches: Branches = (tuple, list)) -> Any:
    """A tree of the same form with other leaves."""
    remaining = iter(new)
    return map_leaves(lambda _: next(remaining), tree, branches)


def leaves_like(tree: object, like: object) -> list[Any]:
    """What `tree` has where `like`, a tree of tuples and dicts, has its leaves, in their order."""
    if isinstance(like, dict) and isinstance(tree, dict) and tree.keys() == like.keys():
        pairs = [(tree[key], like[key]) for key in like]
    elif isinstance(like, tuple) and isinstance(tree, tuple | list) and len(tree) == len(like):
        pairs = list(zip(tree, like))
    elif (
        isinstance(like, tuple | dict) or isinstance(tree, dict) or (like is None) != (tree is None)
    ):
        raise DifferentTrees(tree, like)
    else:
        return [] if tree is None else [tree]
    return [leaf for part, own in pairs for leaf in leaves_like(part, own)]

"""Draws on the user's scale.

Usually they are computed once, at the end. A black box's derived values are instead taken block by
block, in the process that has just paid for them, and travel and are saved with the points.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from minippl.inference.blocks import count_draws, joined
from minippl.inference.protocol import Block
from minippl.results.contents import Ragged
from minippl.target import Target

_PREFIX = "value of "
#: More points than fill this many bytes are constrained in pieces of that size.
_PIECE_BYTES = 1 << 25


def values_at(target: Target, x: np.ndarray, rng: np.random.Generator) -> Block:
    """The variables at points of shape ``(chain, draw, dim)``.

    Where they are many, a latent that is its own coordinates is a view of `x`, and not a copy.
    """
    if x.nbytes <= _PIECE_BYTES:
        return target.constrain(x, rng)
    values = _views_of_latents(target, x)
    views, step = set(values), max(1, _PIECE_BYTES // x[0, 0].nbytes)
    for chain, start in itertools.product(range(len(x)), range(0, x.shape[1], step)):
        rows = chain, slice(start, start + step)
        piece = target.constrain(x[rows], rng)
        for name, part in piece.items():
            if name in views and np.array_equal(values[name][rows], part):
                continue
            if name not in values:
                values[name] = np.empty(x.shape[:2] + part.shape[1:], part.dtype)
            elif name in views or not np.can_cast(part.dtype, values[name].dtype):
                values[name] = values[name].astype(np.result_type(values[name], part))
                views.discard(name)
            values[name][rows] = part
    return {name: values[name] for name in piece}


def _views_of_latents(target: Target, x: np.ndarray) -> Block:
    """The columns of `x`, in its own shape, for each latent that the target says is unbounded."""
    views, shapes, start = {}, target.shapes(), 0
    for name, group in itertools.groupby(target.coordinates, lambda own: own.variable):
        kinds = [coordinate.kind for coordinate in group]
        if set(kinds) == {"real"} and name in shapes and math.prod(shapes[name]) == len(kinds):
            views[name] = x[..., start : start + len(kinds)].reshape(x.shape[:2] + shapes[name])
        start += len(kinds)
    return views


def add_values(block: Block, latest: Block, constrain: Callable[[np.ndarray], Block]) -> Block:
    """Add the values at its points to `block`, and return its last row, for the next block.

    A point that is repeated takes the values that it had, which may have come from another worker.
    """
    x = block["x"]
    before = np.concatenate([latest.get("x", np.full_like(x[:1], np.nan)), x[:-1]])
    moved = (x != before).any(axis=1)
    pools = [values_in(latest)] * bool(latest)
    if moved.any():
        pools.append(constrain(x[moved]))
    rows = np.cumsum(moved) - (not latest)
    values = {_PREFIX + k: np.concatenate([pool[k] for pool in pools])[rows] for k in pools[0]}
    block.update(values)
    return {key: block[key][-1:].copy() for key in ("x", *values)}


def values_in(block: Mapping[str, np.ndarray]) -> Block:
    """The values that `add_values` has put into a block, by variable."""
    return {k.removeprefix(_PREFIX): v for k, v in block.items() if k.startswith(_PREFIX)}


def statistics_in(block: Mapping[str, np.ndarray]) -> Block:
    """All of a block but its points and their values."""
    return {k: v for k, v in block.items() if k != "x" and not k.startswith(_PREFIX)}


def ragged_values(
    target: Target, records: Sequence[Sequence[Block]], rng: np.random.Generator
) -> Ragged:
    """The values along chains of any lengths."""
    rows = joined([block for chain in records for block in chain])
    values = values_in(rows) or target.constrain(rows["x"], rng)
    ends = np.cumsum([count_draws(chain) for chain in records])[:-1]
    return {name: np.split(draws, ends) for name, draws in values.items()}

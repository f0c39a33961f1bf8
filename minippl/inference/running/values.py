"""Draws on the user's scale.

Usually they are computed once, at the end. A black box's derived values are instead taken block by
block, in the process that has just paid for them, and travel and are saved with the points.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from minippl.inference.blocks import count_draws, joined
from minippl.inference.protocol import Block
from minippl.results.contents import Ragged
from minippl.target import Target

_PREFIX = "value of "


def add_values(block: Block, latest: Block, constrain: Callable[[np.ndarray], Block]) -> Block:
    """Add the values at its points to `block`, and return its last row, for the next block.

    A point that is repeated takes the values that it had, which may have come from another worker.
    """
    x = block["x"]
    moved = (x != np.concatenate([latest.get("x", np.full_like(x[:1], np.nan)), x[:-1]])).any(
        axis=1
    )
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

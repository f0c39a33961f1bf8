"""Joining and cutting the blocks of records that engines return."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from minippl.inference.protocol import Block
from minippl.limits import release_free_memory

#: Copying a chain of this many bytes frees enough memory to be worth handing back.
_LARGE_CHAIN = 1 << 25


def joined(blocks: Sequence[Block]) -> Block:
    """The blocks' entries, each joined along its first axis."""
    keys = dict.fromkeys(key for block in blocks for key in block)
    return {key: np.concatenate([block[key] for block in blocks if key in block]) for key in keys}


def count_draws(blocks: Sequence[Block]) -> int:
    """The number of rows in a sampler's blocks."""
    return sum(len(block["x"]) for block in blocks)


def first_draws(blocks: Sequence[Block], count: int) -> list[Block]:
    """A sampler's blocks, cut to at most this many rows in all."""
    kept = []
    for block in blocks:
        if count > 0:
            is_whole = count >= len(block["x"])
            kept.append(block if is_whole else {key: x[:count] for key, x in block.items()})
        count -= len(block["x"])
    return kept


def stacked(chains: Sequence[Sequence[Block]], length: int) -> Block:
    """The first `length` rows of each chain's blocks, with entries of shape ``(chain, draw, ...)``.

    The blocks become views of the result as they are copied, so that no draw is held twice.
    A statistic that another version of the engine did not record is NaN there, or 0.
    """
    examples = {k: v for blocks in chains if length for block in blocks for k, v in block.items()}
    result: Block = {}
    for key, example in examples.items():
        result[key] = np.empty((len(chains), length, *example.shape[1:]), example.dtype)
        missing = np.nan if example.dtype.kind == "f" else 0
        for row, blocks in zip(result[key], chains):
            if row.nbytes > _LARGE_CHAIN:
                release_free_memory()
            for block in blocks:
                count = min(len(block["x"]), len(row))
                row[:count] = block[key][:count] if key in block else missing
                if key in block and count == len(block["x"]):
                    block[key] = row[:count]
                row = row[count:]
    if length and result["x"][0].nbytes > _LARGE_CHAIN:
        release_free_memory()
    return result

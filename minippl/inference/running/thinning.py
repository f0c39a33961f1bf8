"""Thinning a chain as it runs, and thinning it further once it has been extended.

Neither hides a divergence: each draw that is kept answers for the iterations skipped before it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from minippl.inference.protocol import Block
from minippl.inference.running.state import Length

#: In the blocks of an extension: the iteration of each row, counted from 1 after warm-up.
_ITERATION = "iteration after warm-up"


def thin_block(
    block: Block, start: int, done: int, thin: int, diverged: bool
) -> tuple[Block, bool]:
    """The rows to keep from `start` on, in a chain that has made `done` iterations after warm-up.

    `diverged`, here and in the result, is whether a divergence waits for the next kept draw.
    """
    if start == 0 and thin == 1:
        return block, False
    first = start + (thin - 1 - done) % thin
    return _take(block, np.arange(first, len(block["x"]), thin), start, diverged)


def number_rows(kept: Block, done: int, thin: int) -> None:
    """Record the iterations of the rows that `thin_block` has just kept."""
    kept[_ITERATION] = thin * (done // thin + 1 + np.arange(len(kept["x"])))


def unnumbered(blocks: Sequence[Block]) -> list[Block]:
    """The blocks without the record that `number_rows` made."""
    return [{key: v for key, v in block.items() if key != _ITERATION} for block in blocks]


def thinned_to(blocks: Sequence[Block], first_thin: int, length: Length) -> list[Block]:
    """Evenly spaced draws from a chain that began with `first_thin` and has reached `length`.

    Where the iteration that is due was not kept, the next one that was stands in for it.
    """
    result, done, diverged = [], 0, False
    for block, plain in zip(blocks, unnumbered(blocks)):
        iterations = block.get(_ITERATION)
        if iterations is None:
            iterations = done + first_thin * np.arange(1, len(block["x"]) + 1)
        draws_due = np.minimum(np.append(done, iterations) // length.thin, length.draws)
        kept, diverged = _take(plain, np.flatnonzero(np.diff(draws_due)), 0, diverged)
        result.append(kept)
        done = int(iterations[-1])
    return result


def _take(block: Block, rows: np.ndarray, start: int, diverged: bool) -> tuple[Block, bool]:
    """A copy of these rows, which frees the others."""
    kept = {key: values[rows] for key, values in block.items()}
    if "diverging" not in block:
        return kept, diverged
    so_far = diverged + np.cumsum(block["diverging"][start:], dtype=int)
    at_kept = np.append(0, so_far[rows - start])
    kept["diverging"] = (np.diff(at_kept) > 0).astype(block["diverging"].dtype)
    return kept, bool(so_far[-1] > at_kept[-1])

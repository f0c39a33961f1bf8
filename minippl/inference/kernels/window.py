"""What warm-up remembers of its last two epochs.

The moments of each coordinate cover every draw, in memory that does not grow with their number.
The draws themselves, which only the search for axes needs, are thinned to fit a fixed space.
"""

from __future__ import annotations

from minippl.inference.kernels.algebra import clear, copy
from minippl.inference.kernels.layout import RunningMoments, Window
from minippl.inference.kernels.pointers import scalars
from minippl.inference.kernels.records import LANES, Vector
from minippl.jit.dialect import kernel


@kernel
def add_draw(window: Window, x: Vector, gradient: Vector, logp: float, n: int) -> None:
    """Count a draw into the newer epoch."""
    moments = window.newer
    if moments.count % window.thinning == 0 and window.rows < window.capacity:
        row = window.draws + window.rows * 2 * n
        copy(row, x, n)
        copy(row + n, gradient, n)
        window.rows += 1
    moments.count += 1
    share = 1.0 / moments.count
    moments.mean_logp += share * (logp - moments.mean_logp)
    _add_values(moments.means, moments.squares, x, share, n)
    _add_values(moments.means + n, moments.squares + n, gradient, share, n)


@kernel
def _add_values(means: Vector, squares: Vector, values: Vector, share: float, n: int) -> None:
    """Welford's update."""
    for i in range(n):
        offset = values[i] - means[i]
        means[i] += share * offset
        squares[i] += (1.0 - share) * offset * offset


@kernel
def pooled(window: Window, index: int) -> tuple[float, float]:
    """The mean and the variance over both epochs of one coordinate of position or gradient."""
    older, newer = window.older, window.newer
    count = older.count + newer.count
    share = older.count / count
    gap = scalars(older.means)[index] - scalars(newer.means)[index]
    within = (scalars(older.squares)[index] + scalars(newer.squares)[index]) / count
    return scalars(newer.means)[index] + share * gap, within + share * (1.0 - share) * gap * gap


@kernel
def forget_older(window: Window, n: int) -> None:
    """Drop the older epoch."""
    _reset(window.older, n)
    window.rows -= window.older_rows
    if window.older_rows:
        copy(window.draws, window.draws + window.older_rows * 2 * n, window.rows * 2 * n)
    window.older_rows = 0


@kernel
def begin_epoch(window: Window, length: int, n: int) -> None:
    """Make the newer epoch the older, and room for one of about this many draws."""
    forget_older(window, n)
    older, newer = window.older, window.newer
    older.count, older.mean_logp = newer.count, newer.mean_logp
    copy(older.means, newer.means, 2 * n)
    copy(older.squares, newer.squares, 2 * n)
    _reset(newer, n)
    window.older_rows = window.rows
    window.thinning = 1 + (length - 1) // max(window.capacity // 2, 1)


@kernel
def _reset(moments: RunningMoments, n: int) -> None:
    moments.count, moments.mean_logp = 0, 0.0
    clear(moments.means, 2 * n)
    clear(moments.squares, 2 * n)


@kernel
def recount(window: Window, i: int, n: int) -> None:
    """Take the moments of one coordinate from the draws that were kept, after a change to those."""
    for index in (i, i + n * LANES):
        _recount(window, window.older, 0, window.older_rows, index, n)
        _recount(window, window.newer, window.older_rows, window.rows, index, n)


@kernel
def _recount(
    window: Window, moments: RunningMoments, first: int, end: int, index: int, n: int
) -> None:
    mean = squares = 0.0
    for j in range(first, end):
        mean += scalars(window.draws + 2 * j * n)[index] / (end - first)
    for j in range(first, end):
        squares += (scalars(window.draws + 2 * j * n)[index] - mean) ** 2 / (end - first)
    scalars(moments.means)[index], scalars(moments.squares)[index] = mean, squares * moments.count

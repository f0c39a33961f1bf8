"""The records of a nested run's exploration. Both its kernels and its Python half import this."""

from __future__ import annotations

from typing import NamedTuple

from minippl.inference.kernels.records import Record
from minippl.jit.kinds import Floats, Ints, Matrices, Matrix

# Why `explore` returned.
PAUSED, NEEDS_VALUES, STALE, FINISHED, INFINITE, EMPTY, NEEDS_CANDIDATES = range(7)
#: A walk that may go anywhere.
NO_CELL = -1


class Rules(NamedTuple):
    """What one call of `explore` is to keep to."""

    n_live: int
    #: Survivors that are enough to leave a vast plateau.
    fewest: int
    #: Calls to spend on one plateau.
    patience: int
    #: For the evidence that may remain, relative to that of the dead points.
    log_tolerance: float
    #: The threshold that must be reached, whatever the tolerance says.
    least_threshold: float
    #: Of one draw from the ellipsoids, in calls.
    try_cost: float
    #: Whether it calls the likelihood itself, or returns whenever values are wanted.
    calls_density: bool
    #: Whether it finds candidates itself, or returns whenever a batch of them is wanted.
    proposes: bool
    #: The total of calls at which it stops making them.
    last_call: int


class Level(Record):
    """The likelihood threshold, and the draws at and above it."""

    threshold: float
    #: Of the prior at or above the threshold.
    log_volume: float
    #: Of the dead points.
    log_z: float
    #: Live points above the threshold or at it, and those at it.
    held: int
    held_tied: int
    #: Draws at the threshold, held or not.
    ties: int
    #: Whether a draw at the threshold counts, and the total of calls when it began to.
    is_open: bool
    opened_at: int


class LivePoints(NamedTuple):
    """The rows ``slots[:level.held]`` of `points`, whose log likelihoods `values` has, falling."""

    points: Matrix
    values: Floats
    slots: Ints


class Bound(NamedTuple):
    """Ellipsoids around the live points. With none, the bound is the whole cube."""

    centres: Matrix
    factors: Matrices
    #: Their cumulative shares of their summed volume, and the log of that sum.
    shares: Floats
    log_volume: float
    #: Where each periodic coordinate is cut open, so that no cluster straddles its two ends. The
    #: ellipsoids are in the frame that begins there. It is negative for the other coordinates.
    seams: Floats
    #: Slice moves per new point, or 0 if candidates are drawn from the ellipsoids.
    slices: int


class BoundUse(Record):
    """What has been done since the bound was built, and when it is to be built again."""

    accepted: int
    #: Points added above the threshold, and ties removed.
    turnover: int
    turnover_limit: int
    #: In calls of the likelihood.
    cost: float
    cost_limit: float


class CallCounts(Record):
    """The calls of the likelihood, in all and for the current batch."""

    total: int
    nan: int
    #: Candidates in the batch, and those whose likelihood is known.
    proposed: int
    valued: int


class CandidateBatch(NamedTuple):
    """Candidates that are valued together."""

    candidates: Matrix
    values: Floats


class WalkTotals(Record):
    """Sums over the walks that have finished."""

    count: int
    #: Of the product of the standardised first and last ranks.
    rank_product: float
    #: Of how many coordinates stayed correlated with their start.
    slow_coordinates: float


class Walks(NamedTuple):
    """Series of slice moves, one for each place in the batch."""

    origins: Matrix
    points: Matrix
    values: Floats
    #: The origin's place among the live points, from 0 to 1.
    first_rank: Floats
    #: Slices still to be made.
    remaining: Ints
    #: The next slice's axis, and the ellipsoid whose cell the walk may not leave.
    axis: Ints
    cell: Ints
    #: The current slice: its direction, its interval, and the step that is being tried.
    directions: Matrix
    low: Floats
    high: Floats
    step: Floats
    #: For each coordinate, the squared displacements of the walks since the bound was built.
    displacement: Floats


class RowsUsed(Record):
    """How much of each array of `Output` has been written."""

    dead: int
    levels: int
    ranks: int


class Output(NamedTuple):
    """The records that one call of `explore` makes."""

    #: A point, its log likelihood and its log weight.
    dead: Matrix
    #: A log likelihood, the draws at it and the points above it.
    levels: Matrix
    #: Of each new point among the live ones, from 0 to 1.
    ranks: Floats
    #: The words of a `RowsUsed`.
    used: Floats


class Tallies(Record):
    """All the single numbers of a run that `explore` changes."""

    level: Level
    bound_use: BoundUse
    calls: CallCounts
    walk_totals: WalkTotals

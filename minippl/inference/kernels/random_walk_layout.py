"""The state of `rwmh`. The engine imports this, so it needs no numba."""

from typing import NamedTuple

from minippl.inference.kernels.layout import DualAveraging
from minippl.inference.kernels.records import Record, Scratch
from minippl.jit.kinds import Floats, Matrix

#: The best step of a random walk on a normal, in standard deviations, is this over √dim.
BEST_STEP = 2.38


class RandomWalk(Record):
    """The numbers of one chain."""

    logp: float
    iteration: int
    #: The iterations at which the three stages of warm-up end. The first moves one coordinate at a
    #: time, the second learns the covariance and the overall scale, and the third only that scale.
    coordinates_end: int
    covariance_end: int
    warmup_end: int
    #: The overall scale of a step.
    scale: DualAveraging
    #: The multiple of its first guess by which a lone coordinate moves. Each takes its turn here.
    lone: DualAveraging
    #: The covariance is learned in epochs, each of which forgets the draws of those before.
    epoch_start: int
    epoch_end: int
    #: The sum of the epoch's acceptance probabilities.
    epoch_acceptance: float

    #: The gains of dual averaging. A coordinate's scale may be off by many orders of magnitude.
    lone_gain: float = 7.0
    scale_gain: float = 1.5
    #: An epoch lasts this share of the iterations before it, and at least this long per dimension.
    epoch_growth: float = 0.5
    shortest_epoch: int = 20

    #: Whether the matrices are square, or else one column that holds their diagonal.
    is_dense: Scratch[bool]


class WalkArrays(NamedTuple):
    """The arrays of one chain, under the names that they have in its state."""

    x: Floats
    #: The lower triangular root of the proposal's covariance.
    factor: Matrix
    #: The epoch's mean and sum of squared deviations, and the covariance that it began with.
    mean: Floats
    scatter: Matrix
    guess: Matrix
    #: Each coordinate's own values of `RandomWalk.lone`.
    lone_steps: Floats
    lone_shortfalls: Floats
    lone_log_means: Floats

"""All that a nested run remembers, and its form as named arrays."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from typing import Any, get_type_hints

import numpy as np

from minippl.inference.engines.nested import reservoir
from minippl.inference.engines.nested.climbs import Climb, no_climb
from minippl.inference.engines.nested.losses import Losses, no_losses
from minippl.inference.engines.nested.network import Network, untrained
from minippl.inference.engines.nested.proposal import Proposal
from minippl.inference.kernels.nested_layout import (
    Bound,
    BoundUse,
    CallCounts,
    CandidateBatch,
    Level,
    LivePoints,
    Tallies,
    Walks,
    WalkTotals,
)
from minippl.inference.kernels.records import flat_fields
from minippl.inference.protocol import State


class NestedStage(enum.IntEnum):
    """What a run is doing. Checkpoints hold these numbers."""

    EXPLORING = 0
    SEARCHING = 1
    IMPORTANCE = 2
    #: It has given up, since the posterior lies where the cube has no numbers.
    OUT_OF_REACH = 3
    #: It comes between the search and the importance stage.
    SCOUTING = 4


class Task(enum.IntEnum):
    """What the points are for that a scouting run wants valued."""

    EXCHANGE = 0
    REDRAW = 1
    CLIMB = 2
    #: The exchanges that have passed at the best point are tried in the other modes.
    CONFIRM = 3


@dataclass
class Screen:
    """What a run has learnt of a black box, in order to call it less."""

    #: Recent calls: a point, its log likelihood, and 1 if it is held out.
    examples: np.ndarray
    #: Recent thresholds, each with its log volume.
    levels: np.ndarray
    network: Network
    #: Candidates that have passed and wait for a batch.
    queue: np.ndarray
    #: The network's inputs that have needed a table at any time, in the order of their first need.
    rough: np.ndarray
    #: The greatest predicted depth that passes. It is infinite while nothing is screened.
    cut: float = math.inf
    #: Tries at a draw from the current bound, and those that passed.
    tries: int = 0
    passed: int = 0
    #: Candidates that have come through a screen, and those that walks found.
    screened: int = 0
    walked: int = 0
    #: How many coordinates the latest walks within this bound left correlated with their start.
    slow_coordinates: float = 0.0
    #: How many more bounds are to serve slice moves before a screen is tried again.
    rest: int = 0

    @property
    def is_on(self) -> bool:
        return self.cut < math.inf


@dataclass
class Ascent:
    """An evolution strategy that goes uphill from a live point, in units of its cluster's shape."""

    centre: np.ndarray
    step: float
    #: The running mean of recent moves, whose length sets the step.
    path: np.ndarray
    #: This generation's standard normal offsets, and the log likelihoods that are known so far.
    offsets: np.ndarray
    values: np.ndarray
    #: The start, and then a good point and its log likelihood in each generation.
    trail: np.ndarray
    #: Whether it has arrived, and the offsets are those of a last scatter around the top.
    is_probing: bool = False


@dataclass
class PeakSearch:
    """The search for a peak that is too narrow for the live points to have met."""

    #: The points still to start from, each with its log likelihood, and their clusters' factors.
    starts: np.ndarray
    factors: np.ndarray
    ascent: Ascent
    #: The highest point that the live points gave no sign of, and its log likelihood.
    hidden_peak: np.ndarray
    hidden_height: float = -math.inf
    #: Whether the exploration is to go on to that height. It gives up if its bound loses the point.
    is_pursued: bool = False
    #: The highest log likelihood that any ascent met.
    highest: float = -math.inf
    rounds: int = 0


@dataclass
class Scouting:
    """The search for modes that the exploration lost."""

    #: The points that are wanted, and the log likelihoods that are known so far.
    points: np.ndarray
    values: np.ndarray
    #: The best redrawn points beyond the proposal's reach, each with its log likelihood.
    hits: np.ndarray
    climb: Climb
    task: Task = Task.EXCHANGE
    #: The calls that came before it, and those of its climbs.
    explored: int = 0
    climbed: int = 0
    redraws_left: int = 0
    hits_climbed: int = 0
    #: Leads that were not followed to their end.
    unexplained: int = 0


@dataclass
class Importance:
    """The importance stage, and what the exploration gathers for it."""

    #: Reservoirs of the dead points and of a trial round's draws, to fit the proposal to.
    dead: np.ndarray
    tried: np.ndarray
    proposal: Proposal
    #: Draws whose likelihood is wanted, each with its log density under the proposal and its mode.
    queue: np.ndarray
    #: Points of the modes that scouting recovered, each with its log likelihood and its weight in
    #: the fit, and the log of those modes' evidence.
    recovered: np.ndarray
    log_recovered: float = -math.inf
    #: The error of log Z that more draws were to get below, or else be no use.
    hoped_error: float = math.inf
    n_dead: int = 0
    draws_left: int = 0
    trials_left: int = 0
    #: The highest log likelihood of any draw that the proposal made too rare.
    highest: float = -math.inf


@dataclass
class NestedRun:
    """One run of nested sampling."""

    stage: NestedStage
    #: The kernels' random generator.
    rng: np.ndarray
    #: The entries that `tallies` reads and writes.
    numbers: State
    live: LivePoints
    bound: Bound
    batch: CandidateBatch
    walks: Walks
    screen: Screen
    search: PeakSearch
    losses: Losses
    scouting: Scouting
    importance: Importance

    @property
    def tallies(self) -> Tallies:
        return Tallies(self.numbers)

    @property
    def calls(self) -> CallCounts:
        return self.tallies.calls

    @property
    def level(self) -> Level:
        return self.tallies.level

    @property
    def bound_use(self) -> BoundUse:
        return self.tallies.bound_use

    @property
    def walk_totals(self) -> WalkTotals:
        return self.tallies.walk_totals

    @property
    def has_ended(self) -> bool:
        is_drawn = self.stage == NestedStage.IMPORTANCE and not self.importance.draws_left
        return is_drawn or self.stage == NestedStage.OUT_OF_REACH

    @property
    def has_reached_hidden_peak(self) -> bool:
        return -math.inf < self.search.hidden_height <= self.level.threshold

    def held_points(self) -> tuple[np.ndarray, np.ndarray]:
        """The points not yet dead and their log likelihoods, lowest first."""
        live, held = self.live, self.level.held
        return live.points[live.slots[:held][::-1]], live.values[:held][::-1]


def new_run(dim: int, n_live: int, size: int, rng: np.ndarray) -> NestedRun:
    """A run that holds no points yet, and draws batches of this size from the whole prior."""
    room, nothing, no_seams = 2 * n_live + 1, np.zeros(0), np.full(dim, -1.0)
    no_points, no_factors = np.zeros((0, dim)), np.zeros((0, dim, dim))
    walks = Walks(
        **{name: np.zeros((size, dim)) for name in ("origins", "points", "directions")},
        **{name: np.zeros(size) for name in ("values", "first_rank", "low", "high", "step")},
        **{name: np.zeros(size, np.int64) for name in ("remaining", "axis", "cell")},
        displacement=np.zeros(dim),
    )
    slots, no_axes = np.arange(room, dtype=np.int64), np.zeros(0, np.int64)
    no_ascent = Ascent(nothing, 0.0, nothing, no_points, nothing, np.zeros((0, dim + 1)))
    no_proposal = Proposal(no_seams, no_points, no_factors, nothing, np.zeros(0, np.int64))
    numbers: State = {}
    level = Tallies.create(numbers).level
    level.threshold, level.log_z, level.is_open = -math.inf, -math.inf, True
    return NestedRun(
        stage=NestedStage.EXPLORING,
        rng=rng,
        numbers=numbers,
        live=LivePoints(np.zeros((room, dim)), np.full(room, -np.inf), slots),
        bound=Bound(no_points, no_factors, nothing, 0.0, no_seams, 0),
        batch=CandidateBatch(np.zeros((size, dim)), np.zeros(size)),
        walks=walks,
        screen=Screen(np.zeros((0, dim + 2)), np.zeros((0, 2)), untrained(), no_points, no_axes),
        search=PeakSearch(np.zeros((0, dim + 1)), no_factors, no_ascent, np.zeros(dim)),
        losses=no_losses(dim),
        scouting=Scouting(no_points, nothing, np.zeros((0, dim + 1)), no_climb(dim)),
        importance=Importance(
            reservoir.empty(dim), reservoir.empty(dim), no_proposal, *np.zeros((2, 0, dim + 2))
        ),
    )


def to_state(run: NestedRun) -> State:
    """Each field of a run, however deep, under a name such as ``"search.ascent.step"``."""
    state: State = {}

    def store(record: object, prefix: str) -> None:
        for name, kind in _fields(type(record)).items():
            if name == "numbers":
                state.update(getattr(record, name))
            elif _has_fields(kind):
                store(getattr(record, name), f"{prefix}{name}.")
            else:
                state[prefix + name] = np.asarray(getattr(record, name))

    store(run, "")
    return state


def from_state(state: State) -> NestedRun:
    """The run that `to_state` stored. It shares the state's arrays."""

    def read(kind: Any, name: str) -> Any:
        if name == "numbers":
            return {key: state[key] for key in flat_fields(Tallies)}
        if _has_fields(kind):
            prefix = f"{name}." if name else ""
            return kind(**{key: read(own, prefix + key) for key, own in _fields(kind).items()})
        return state[name] if kind is np.ndarray else kind(state[name].item())

    return read(NestedRun, "")


_fields: Callable[[type], dict[str, type]] = functools.cache(get_type_hints)


@functools.cache
def _has_fields(kind: type) -> bool:
    return is_dataclass(kind) or issubclass(kind, tuple)

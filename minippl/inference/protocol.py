"""The contract between an engine and the runner. Built-in engines use nothing more."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from minippl.target import BoundFunction, Target

#: All that an engine remembers, as numeric arrays: the runner may save it, or send it to another
#: process, between any two calls. `advance` updates it in place, and may add or replace entries.
State = dict[str, np.ndarray]

#: New records from one call of `advance`. The runner joins each entry along its first axis.
Block = dict[str, np.ndarray]


@dataclass(frozen=True)
class NoOptions:
    """The options of an engine that has none."""


@dataclass
class Chain:
    """The surroundings of one chain, or of one run of an evidence engine."""

    #: The model, as a density on a flat vector.
    target: Target
    #: The only source of randomness. The runner saves and restores it with the state.
    rng: np.random.Generator
    #: An instance of the engine's `options` class.
    options: Any
    #: The number of warm-up iterations.
    warmup: int = 0
    #: Whether `warmup` is the engine's default, which it may shorten or extend (see `Sampler`).
    warmup_is_default: bool = False
    #: This chain's share of `max_evals`, for planning. The runner enforces it.
    max_evals: int | None = None
    #: Sends ``(function name, points, one seed per point)`` to the user's executor, if any.
    remote: Callable[[str, np.ndarray, np.ndarray], np.ndarray] | None = None
    functions: dict[str, BoundFunction] = field(default_factory=dict)
    #: Unconstrained draws of shape ``(chain, draw, dim)``, for an `Integrator` with `from_draws`.
    posterior: np.ndarray | None = None
    #: The log density at each of them, if their engine recorded it as ``"lp"``.
    posterior_logp: np.ndarray | None = None
    #: For an `Approximator`, the coordinates that were reparameterised to be near standard normal.
    standardised: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    #: For an `Integrator` that `meets_tolerance`: the error of log Z that this run is to reach.
    tolerance: float | None = None
    #: What a call of one of `functions` costs beyond `Target.cost`, as in other coordinates.
    extra_operations: float = 0.0
    #: For what an engine would rather not make again at each call. It is never saved.
    cache: dict[str, Any] = field(default_factory=dict)
    #: For a `Sampler` with a `shared_warmup`: what that has handed over to this chain.
    shared: State | None = None

    def function(self, name: str) -> BoundFunction:
        """This chain's own copy of one of the target's functions."""
        if name not in self.functions:
            self.functions[name] = self.target.bind(name, self.rng)
        return self.functions[name]

    @property
    def prefers_batches(self) -> bool:
        """Whether points are valued sooner together, through `map`, than one by one."""
        return self.remote is not None or self.target.vectorized

    def map(self, name: str, points: np.ndarray) -> np.ndarray:
        """One row of output per point, computed in parallel when the user gave an executor."""
        if not self.target.noisy:
            if self.remote is None:
                return self.function(name).batch(points)
            return self.remote(name, points, np.zeros(len(points), np.int64))
        # A seed per point makes the noise the same on every executor.
        seeds = self.rng.integers(2**63, size=len(points))
        if self.remote is not None:
            return self.remote(name, points, seeds)
        return evaluate_seeded(self.target, name, points, seeds, self.function(name))


def evaluate_seeded(
    target: Target, name: str, points: np.ndarray, seeds: np.ndarray, tally: BoundFunction
) -> np.ndarray:
    """Evaluate a noisy function with one generator per point, adding its events to `tally`."""
    out = np.empty((len(points), tally.out_size))
    for row, point, seed in zip(out, points, seeds):
        function = target.bind(name, np.random.default_rng(seed))
        row[:] = function(point)
        tally.events.update(function.events)
    return out


#: ``migrate(chain, state, version)`` turns a stored state of an earlier `state_version` into a
#: current one, or returns None if it cannot.
Migrate = Callable[[Chain, State, int], State | None]


@dataclass(frozen=True)
class SharedWarmup:
    """The part of a sampler's warm-up that is done once, for all chains.

    ``init(chain, inits, calls)`` returns its state, given the user's start values for each chain
    and the most calls that it may make, or None if that is left to it. The state and `advance` are
    as an `Integrator`'s, except that `init` may call the target. ``handover(state, index)`` gives
    a chain's `Chain.shared`, which holds its start point ``"x"`` and the ``"logp"`` there.
    """

    #: Makes its first state.
    init: Callable[[Chain, Sequence[Mapping[str, Any] | None], int | None], State]
    #: Updates the state in place.
    advance: Callable[[Chain, State, int], Block]
    #: Gives one chain what it needs of the last state.
    handover: Callable[[State, int], State]
    #: How many of a warm-up's iterations each chain still makes by itself.
    own_iterations: Callable[[Target, int], int]
    #: The fraction of the work done so far, roughly, for the progress bar.
    progress: Callable[[State], float] = lambda _: 0.0


@dataclass(frozen=True)
class Sampler:
    """A Markov chain engine.

    ``init(chain, x, out)`` returns the state at the start point `x`, where the function `needs`
    gave the finite result `out`. ``advance(chain, state, n)`` makes `n` iterations and returns a
    block of `n` rows: ``"x"`` (the points), ``"n_evals"`` (calls of the target in each iteration)
    and any statistics, under ArviZ's names. It must give the same rows however the iterations are
    split among calls. The first ``chain.warmup`` iterations are warm-up, unless the block has a
    boolean ``"tune"`` that says which are.
    """

    #: What users give as ``method=``.
    name: str
    #: Makes a chain's first state.
    init: Callable[[Chain, np.ndarray, np.ndarray], State]
    #: Updates the state in place, and returns the new rows.
    advance: Callable[[Chain, State, int], Block]
    #: The function of the target that it calls: ``"logp"`` or ``"logp_and_grad"``.
    needs: str = "logp"
    #: A dataclass: its fields are the engine's keyword options, and it raises on a bad value.
    options: type = NoOptions
    #: Default ``(warmup, draws)`` per chain, given the target, the options and the chain's budget.
    lengths: Callable[[Target, Any, int | None], tuple[int, int]] = lambda *_: (1000, 1000)
    #: The most calls that one iteration can make, so that the runner stays within `max_evals`.
    max_cost: Callable[[Chain], int] = lambda _: 1
    #: Whether it stays exact on a noisy target, by never redrawing the current estimate.
    accepts_noise: bool = False
    #: Whether it calls `Chain.map`, so that an executor is better spent there than on chains.
    maps: bool = False
    #: The engine's own warnings, given each chain's final state and the statistics after warm-up.
    review: Callable[[Chain, Sequence[State], Mapping[str, np.ndarray]], list[str]] = lambda *_: []
    #: ``relocate(chain, state, x, out)`` moves a tuned chain, for `minippl.testing`. It is needed
    #: only if the state depends on the point through more than `x` and `out` themselves.
    relocate: Callable[[Chain, State, np.ndarray, np.ndarray], None] | None = None
    #: Whether `advance` runs in compiled code that releases the GIL, so that threads help.
    #: The blocks of such an engine are kept without a copy: it must not write to them again.
    compiled: bool = False
    #: Raise it whenever the state's entries, or their meaning, change. A stored chain of another
    #: version that is not migrated keeps its draws, warms up again from the last, and goes on.
    state_version: int = 1
    #: ``migrate(chain, state, version)`` updates a stored state, or returns None if it cannot.
    migrate: Migrate | None = None
    #: Plain lines for `Fit.notes` that say what the engine did, given each chain's final state.
    notes: Callable[[Chain, Sequence[State]], list[str]] = lambda *_: []
    #: The options that it takes by default when its draws are to feed an evidence.
    evidence_options: Mapping[str, object] = field(default_factory=dict)
    #: What a tuned chain's call costs beyond `Target.cost` and a little work on each coordinate,
    #: in the same unit. It limits how far chains that are too short are extended.
    extra_operations: Callable[[Chain, State], float] = lambda *_: 0.0
    #: The runner does this first. Where it has not, `Chain.shared` is None and chains learn alone.
    shared_warmup: SharedWarmup | None = None


#: Points, and the log density of an approximation at each.
Proposed = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Approximation:
    """A distribution that is close to the posterior, and has mass wherever that has."""

    #: ``draw(count, rng)`` gives independent points, ``(count, dim)``, and the distribution's log
    #: density at each, up to a constant that is the same in every call.
    draw: Callable[[int, np.random.Generator], Proposed]
    #: What is wrong with it, for `Fit.warnings`.
    warnings: tuple[str, ...] = ()
    #: Plain lines for `Fit.notes`.
    notes: tuple[str, ...] = ()
    #: ``explore(points, rng)`` runs a short Markov chain on the posterior from each of the points.
    #: It gives the places visited, ``(visit, chain, dim)``, and the distribution's log density at
    #: each. With it, the runner fills in tails that the draws may have missed.
    explore: Callable[[np.ndarray, np.random.Generator], Proposed] | None = None


@dataclass(frozen=True)
class Approximator:
    """An engine that fits a distribution, which the runner corrects by importance sampling.

    ``approximate(chain, starts)`` is given rows at which the function `needs` is finite. It must
    reach the density through ``chain.function`` or ``chain.map`` alone: those count its calls, and
    are in the transport's coordinates where the target offers any, as are `starts` and its draws.
    """

    #: What users give as ``method=``.
    name: str
    #: Fits the distribution.
    approximate: Callable[[Chain, np.ndarray], Approximation]
    #: The function of the target that it calls: ``"logp"`` or ``"logp_and_grad"``.
    needs: str = "logp_and_grad"
    #: A dataclass: its fields are the engine's keyword options, and it raises on a bad value.
    options: type = NoOptions
    #: Whether it may run on a noisy likelihood.
    accepts_noise: bool = False


class ModeTable(NamedTuple):
    """The separate peaks of a posterior, numbered from 0."""

    #: For each of an `Estimate`'s points, the peak that it belongs to.
    of_point: np.ndarray
    #: Each peak's part of the evidence, as a log.
    log_z: np.ndarray
    #: The standard error of each `log_z`.
    log_z_err: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """The outcome of one run of an evidence engine."""

    #: The natural log of the evidence.
    log_z: float
    #: The standard error of `log_z`.
    log_z_err: float
    #: False if the run stopped before it had met its goal.
    converged: bool
    #: Posterior points, one to a row.
    points: np.ndarray
    #: The log weight of each point, up to a constant.
    log_weights: np.ndarray
    #: Whether `points` are in the unit cube. If not, they are on the unconstrained scale.
    in_cube: bool = True
    #: What is wrong with it, for `Evidence.warnings`.
    warnings: tuple[str, ...] = ()
    #: Facts to show and to save: strings, numbers and numeric arrays. The runner reads none.
    details: Mapping[str, Any] = field(default_factory=dict)
    #: For correlated points, the share of their effective number that they are worth.
    independence: float = 1.0
    #: The part of `log_z_err` that runs from the same Markov chains have in common.
    shared_err: float = 0.0
    #: The separate peaks, if the engine tells them apart.
    modes: ModeTable | None = None
    #: Further estimates of log Z, by name. They join `details` once the prior is normalised.
    other_log_z: Mapping[str, float | np.ndarray] = field(default_factory=dict)
    #: Gives the target's ``"log_likelihood"`` at each of `points`, without calling it.
    find_values: Callable[[], np.ndarray] | None = None
    #: Plain lines for `Fit.notes`.
    notes: tuple[str, ...] = ()


class Finished(NamedTuple):
    """A run of an evidence engine that has come to its end."""

    #: Its last state.
    state: State
    #: What `finish` made of it.
    estimate: Estimate


class Pooled(NamedTuple):
    """What an evidence engine makes of its runs together."""

    #: It stands if no further run is made, so it carries a warning if they are needed.
    estimate: Estimate
    #: The calls of the target that the verdict took.
    n_evals: int = 0
    #: How many further runs are needed.
    more_runs: int = 0
    #: The engine's options for those runs.
    options: Any = None


@dataclass(frozen=True)
class Integrator:
    """An evidence engine.

    ``init(chain)`` returns a state without calling the target; it holds the scalars ``"n_evals"``
    and ``"done"``. ``advance(chain, state, calls)`` works for about `calls` calls of the target,
    never passes ``chain.max_evals``, sets ``"done"`` when it has finished or can afford no more,
    and returns its new records. The result must not depend on how the work is split among calls.
    ``finish(chain, state, records)`` can be called at any point, for an interrupted run.
    """

    #: What users give as ``method=``.
    name: str
    #: Makes a run's first state.
    init: Callable[[Chain], State]
    #: Updates the state in place, and returns the new records.
    advance: Callable[[Chain, State, int], Block]
    #: Makes an `Estimate` from the state and all the records.
    finish: Callable[[Chain, State, Block], Estimate]
    #: The target's function that it calls: ``"log_likelihood"``, ``"logp"`` or ``"logp_and_grad"``.
    needs: str = "log_likelihood"
    #: A dataclass: its fields are the engine's keyword options, and it raises on a bad value.
    options: type = NoOptions
    #: Whether it stays right on a noisy likelihood.
    accepts_noise: bool = False
    #: The fraction of the work done so far, roughly, for the progress bar.
    progress: Callable[[State], float] = lambda _: 0.0
    #: Whether `advance` runs in compiled code that releases the GIL, so that threads help.
    compiled: bool = False
    #: Whether it starts from Markov chains, which the runner leaves in `Chain.posterior`.
    from_draws: bool = False
    #: How many draws each of those chains should have, unless the user says.
    wants_draws: Callable[[Target], int] = lambda _: 1000
    #: Raise it whenever the state's entries, or their meaning, change. A stored run of another
    #: version that is not migrated starts afresh. Records are never migrated.
    state_version: int = 1
    #: ``migrate(chain, state, version)`` updates a stored state, or returns None if it cannot.
    migrate: Migrate | None = None
    #: Judges all finished runs together, in place of the runner's plain average. It is called
    #: again after any runs that it asks for.
    pool: Callable[[Chain, Sequence[Finished]], Pooled] | None = None
    #: Whether it works until its error is within `Chain.tolerance`, where that is given. A stored
    #: run that is resumed under another tolerance is advanced again, even if it was ``"done"``.
    meets_tolerance: bool = False
    #: ``refine(chain, state, estimate)`` is shown each run that has ended. If it plans more work in
    #: the state, and returns True, the run is advanced again.
    refine: Callable[[Chain, State, Estimate], bool] | None = None


Engine = Sampler | Integrator | Approximator

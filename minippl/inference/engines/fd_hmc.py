"""HMC whose force is a finite difference of the log density.

A leapfrog step is reversible and keeps volume under any force that depends on position alone, so
with the differences fixed after warm-up the chain is exact, however rough they are. The default
is the "gambling" form: a single step, of a random size that is now and then large.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from minippl.errors import unknown
from minippl.inference.options import MOST_STEPS, check_between, check_count
from minippl.inference.parts import difference_bfgs
from minippl.inference.parts.fast_moves import FastOptions
from minippl.inference.parts.fisher import fit_fisher_metric
from minippl.inference.parts.metropolis import Stats, acceptance, iterated, start_state, tuned_step
from minippl.inference.parts.slow_chain import along_path, with_fast_moves
from minippl.inference.protocol import Chain, Sampler, State
from minippl.limits import check_memory
from minippl.target import Target

_DIFFERENCES = ("forward", "central")
_DIVERGENT = 1000.0
# A path ends at a larger momentum, whose square might overflow.
_LARGEST_MOMENTUM = 1e100
_WARMUP, _WARMUP_PER_COORDINATE, _DRAWS = 500, 10, 3000
# The first step in one dimension. For a single leapfrog step it should fall as dim^(-1/6).
_FIRST_STEP = 1.2
# After n draws with one mass matrix, the step is tuned with the gain `_GAIN / (n + delay)^decay`.
_GAIN, _GAIN_DELAY, _GAIN_DECAY = 2, 4, 0.7
# A mass matrix is fitted to at least this many draws more than there are coordinates.
_SPARE_DRAWS = 10


@dataclass(frozen=True)
class Options(FastOptions):
    """The options of ``method="fd-hmc"``."""

    #: Leapfrog steps in each iteration. One step costs d + 1 calls, or 2d + 1 if central.
    n_steps: int = 1
    #: ``"forward"`` or ``"central"``.
    differences: str = "forward"
    #: The width of a difference, in units of its coordinate's conditional standard deviation.
    #: Widen it for a density that is rough at small scales, such as a loose ODE solver's.
    difference_step: float = 1e-3
    #: The mean of the step size, in units of the posterior's width. By default it is tuned.
    step_size: float | None = None
    #: The step size's standard deviation, as a share of its mean.
    step_spread: float = 0.3
    #: The acceptance rate that tuning aims at.
    target_accept: float = 0.6

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_steps", self.n_steps, MOST_STEPS)
        if self.differences not in _DIFFERENCES:
            raise unknown("kind of differences", self.differences, _DIFFERENCES)
        check_between("difference_step", self.difference_step, 0, np.inf)
        if self.step_size is not None:
            check_between("step_size", self.step_size, 0, np.inf)
        if self.step_spread != 0:
            check_between("step_spread", self.step_spread, 0, np.inf)
        check_between("target_accept", self.target_accept, 0, 1)


class _PathEnd(NamedTuple):
    x: np.ndarray
    logp: float
    force: np.ndarray
    #: It is +inf if the path met zero density.
    energy_error: float
    calls: int


def _cost(dim: int, options: Options) -> int:
    return options.n_steps * (1 + dim * (2 if options.differences == "central" else 1))


def _lengths(target: Target, options: Options, budget: int | None) -> tuple[int, int]:
    warmup = _WARMUP + _WARMUP_PER_COORDINATE * target.dim
    if budget is None:
        return warmup, _DRAWS
    iterations = budget // _cost(target.dim, options)
    warmup = min(warmup, iterations // 3)
    return warmup, iterations - warmup


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    what = f"The covariance of method='fd-hmc' in {x.size:,} dimensions"
    check_memory(8 * x.size**2, what, "Use method='rwmh', or a gradient and method='nuts'.")
    state = start_state(x, out)
    state.update(
        factor=np.eye(x.size),
        step_size=np.array(chain.options.step_size or _FIRST_STEP * x.size ** (-1 / 6)),
        # The positions and forces since the mass matrix last changed.
        window=np.empty((0, 2, x.size)),
        next_update=np.array(chain.warmup // 8),
    )
    difference_bfgs.start(state, tolerance=max(1, x.size / 4))
    return state


def _iterate(chain: Chain, state: State) -> Stats:
    i, dim = int(state["iteration"]), chain.target.dim
    stats = {"acceptance_rate": 0.0, "step_size": 0.0, "energy_error": 0.0, "diverging": False}
    if difference_bfgs.is_running(state) and i < chain.warmup // 2:
        points = difference_bfgs.wanted_points(state)[: _cost(dim, chain.options)]
        difference_bfgs.report_values(state, chain.map("logp", points)[:, 0])
        return {"n_evals": len(points), **stats}
    if "force" not in state:
        difference_bfgs.stop(state)
        return {"n_evals": _renew_force(chain, state), **stats}

    rng, step = chain.rng, 0.0
    while step <= 0:
        step = state["step_size"] * rng.normal(1, chain.options.step_spread)
    end = _leapfrog(chain, state, step, rng.standard_normal(dim))
    rate = acceptance(-end.energy_error)
    if rng.random() < rate:
        state.update(x=end.x, logp=np.array([end.logp]), force=end.force)
    if i < chain.warmup:
        _adapt(chain, state, rate)
    return {
        "n_evals": end.calls,
        "acceptance_rate": rate,
        "step_size": step,
        "energy_error": end.energy_error,
        # A step into a region of zero density is an ordinary rejection.
        "diverging": _DIVERGENT < end.energy_error < math.inf,
    }


def _leapfrog(chain: Chain, state: State, step: float, momentum: np.ndarray) -> _PathEnd:
    x, logp, force, factor = state["x"], state["logp"][0], state["force"], state["factor"]
    energy, calls = momentum @ momentum / 2 - logp, 0
    for _ in range(chain.options.n_steps):
        momentum = momentum + step / 2 * force @ factor
        x = x + step * factor @ momentum
        values = along_path(chain, np.vstack([x, _stencil(chain, state, x)]))
        logp, calls = values[0], calls + values.size
        force = _slopes(state, logp, values[1:])
        momentum = momentum + step / 2 * force @ factor
        if not (math.isfinite(logp) and np.abs(momentum).max() < _LARGEST_MOMENTUM):
            return _PathEnd(x, -math.inf, force, math.inf, calls)
    return _PathEnd(x, logp, force, momentum @ momentum / 2 - logp - energy, calls)


def _stencil(chain: Chain, state: State, x: np.ndarray) -> np.ndarray:
    # Along the axes, so that a black box need not be called for a variable that it does not use.
    steps = np.diag(state["widths"])
    return x + (np.vstack([steps, -steps]) if chain.options.differences == "central" else steps)


def _slopes(state: State, centre: float, values: np.ndarray) -> np.ndarray:
    """The differences from the stencil's values. One that meets zero density counts as 0."""
    sides = values.reshape(-1, state["widths"].size)
    with np.errstate(all="ignore"):
        rises = sides[0] - centre if len(sides) == 1 else (sides[0] - sides[1]) / 2
        slopes = rises / state["widths"]
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _renew_force(chain: Chain, state: State) -> int:
    """Fit the differences to the mass matrix, take them at the current point, and count calls."""
    conditional_sd = 1 / np.linalg.norm(np.linalg.inv(state["factor"]), axis=0)
    state["widths"] = chain.options.difference_step * conditional_sd
    values = chain.map("logp", _stencil(chain, state, state["x"]))[:, 0]
    state["force"] = _slopes(state, state["logp"][0], values)
    return values.size


def _adapt(chain: Chain, state: State, rate: float) -> None:
    window = state["window"] = np.concatenate([state["window"], [[state["x"], state["force"]]]])
    if chain.options.step_size is None:
        gain = _GAIN / (len(window) + _GAIN_DELAY) ** _GAIN_DECAY
        goal = chain.options.target_accept
        state["step_size"] = np.array(tuned_step(float(state["step_size"]), rate, goal, gain))
    # The mass matrix changes after an eighth, a quarter and a half of warm-up, and at 80%.
    i, last = state["iteration"], chain.warmup * 4 // 5
    is_due = state["next_update"] <= i < chain.warmup - 1
    if is_due and len(window) >= _SPARE_DRAWS + chain.target.dim:
        state["factor"] = fit_fisher_metric(state["factor"], window[:, 0], window[:, 1]).factor
        state["next_update"] = np.array(min(2 * i, last) if i < last else chain.warmup)
        state["window"] = window[:0]
        del state["force"]


def _relocate(chain: Chain, state: State, x: np.ndarray, out: np.ndarray) -> None:
    state.update(x=x, logp=out)
    if "force" in state:
        _renew_force(chain, state)


_ALL_TOGETHER = Sampler(
    "fd-hmc",
    _init,
    iterated(_iterate),
    options=Options,
    lengths=_lengths,
    max_cost=lambda chain: _cost(chain.target.dim, chain.options),
    maps=True,
    relocate=_relocate,
    state_version=2,
    migrate=lambda _chain, state, _version: difference_bfgs.migrate(state),
)
ENGINE = with_fast_moves(_ALL_TOGETHER)

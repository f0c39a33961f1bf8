"""HMC that follows a quadratic in closed form, and applies the rest of the force as kicks.

The quadratic comes from second derivatives taken once, in warm-up. A quadratic chosen afresh at
each step would make the step irreversible, and the draws biased.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from minippl.inference.blocks import joined
from minippl.inference.hamiltonian.blocks import advance_paths
from minippl.inference.hamiltonian.options import StepOptions, warmup_within
from minippl.inference.hamiltonian.state import STATE_VERSION, relocate, set_metric, start
from minippl.inference.kernels.layout import SEARCH_CALLS, TUNING, Hamiltonian
from minippl.inference.options import check_between, check_count
from minippl.inference.parts import curvature
from minippl.inference.protocol import Block, Chain, Sampler, State
from minippl.limits import check_memory

_WARMUP, _DRAWS = 450, 2000
_TREE_DEPTH, _MAX_STEPS = 10, 1024
# A path lasts a quarter of a turn, give or take this fraction.
_JITTER = 0.5
# The last draws before the quadratic is fitted, over which its curvature may be averaged.
_KEPT_DRAWS = 48
# Up to this dimension every direction gets a curvature of its own, and beyond it this many.
_SMALL, _DIRECTIONS = 200, 20
# With more steps than this to a path, the quadratic is of no use.
_MANY_STEPS = 100
# The kicks of a rotation grow without bound as its angle nears π.
_LARGEST_ANGLE = 3


@dataclass(frozen=True)
class Options(StepOptions):
    """The options of ``method="hessian-hmc"``."""

    #: A fixed step, as an angle of rotation in radians. By default it is tuned.
    step_size: float | None = None
    #: How many of the stiffest directions get a curvature of their own. By default it is all of
    #: them up to 200 dimensions, and 20 beyond.
    directions: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.directions is not None:
            check_count("directions", self.directions)
        if self.step_size is not None:
            check_between("step_size", self.step_size, 0, _LARGEST_ANGLE)


def _directions(chain: Chain) -> int:
    dim = chain.target.dim
    return min(dim, int(chain.options.directions or 0) or (dim if dim <= _SMALL else _DIRECTIONS))


def _tree_iterations(chain: Chain) -> int:
    """Trees carry the chain to the posterior, and find the scales that the differences need."""
    return chain.warmup * 2 // 3


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    directions = _directions(chain)
    what = f"directions={directions:,} in {x.size:,} dimensions"
    check_memory(4 * 8 * directions * x.size, what, "Use fewer.")
    state = start(chain, x, out, "auto")
    sampler = Hamiltonian(state)
    sampler.builds_trees, sampler.tree.max_depth = True, _TREE_DEPTH
    sampler.schedule.may_stop = False
    if _tree_iterations(chain):
        sampler.schedule.phase_end = _tree_iterations(chain)
    elif chain.warmup:
        sampler.schedule.phase = TUNING
    path = sampler.path
    path.length, path.jitter, path.max_steps = math.pi / 2, _JITTER, _MAX_STEPS
    state["recent_draws"] = x[None].copy()
    return state


def _advance(chain: Chain, state: State, n: int) -> Block:
    if "recent_draws" not in state:
        return advance_paths(chain, state, n)
    remaining = _tree_iterations(chain) - Hamiltonian(state).schedule.iteration
    if remaining == 0:
        calls = _adopt_quadratic(chain, state, state.pop("recent_draws"))
        block = advance_paths(chain, state, n)
        block["n_evals"][0] += calls
        return block
    block = advance_paths(chain, state, min(n, remaining))
    kept = min(_KEPT_DRAWS, 1 + chain.warmup // 3)
    state["recent_draws"] = np.concatenate([state["recent_draws"], block["x"]])[-kept:]
    if n <= remaining:
        return block
    return joined([block, _advance(chain, state, n - remaining)])


def _adopt_quadratic(chain: Chain, state: State, draws: np.ndarray) -> int:
    """Whiten by the quadratic and turn to rotations. Returns the calls that this took."""
    function, dim, calls = chain.function("logp_and_grad"), chain.target.dim, 0
    sampler = Hamiltonian(state)
    scale = sampler.dynamics.metric.scales[:dim]

    def scaled(z: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        out = function(scale * z)
        out[1:] *= scale
        return out

    with np.errstate(all="ignore"):
        found = curvature.fit_quadratic(scaled, draws / scale, _directions(chain), chain.rng)
    if found is not None:  # if not, the metric learned from the draws is the best quadratic known
        elsewhere = found.elsewhere if len(found.axes) < dim else 1.0
        stretches = np.sqrt(elsewhere / found.curvatures)
        set_metric(sampler.dynamics.metric, scale / math.sqrt(elsewhere), found.axes, stretches)
    sampler.dynamics.rotates, sampler.builds_trees = True, False
    return calls


def _max_cost(chain: Chain) -> int:
    fitting = curvature.most_calls(chain.target.dim, _directions(chain))
    return fitting + _MAX_STEPS + SEARCH_CALLS


def _review(_chain: Chain, _states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
    steps = stats["n_steps"].mean()
    if steps < _MANY_STEPS:
        return []
    return [
        f"Each trajectory took about {steps:.0f} steps, so no quadratic fits this posterior. "
        "method='nuts' suits it better."
    ]


ENGINE = Sampler(
    "hessian-hmc",
    _init,
    _advance,
    needs="logp_and_grad",
    options=Options,
    lengths=lambda _target, _options, budget: (warmup_within(budget, _WARMUP), _DRAWS),
    max_cost=_max_cost,
    review=_review,
    relocate=relocate,
    compiled=True,
    state_version=STATE_VERSION,
)

"""HMC that follows a quadratic in closed form, and applies the rest of the force as kicks.

The quadratic comes from second derivatives taken once, in warm-up. A quadratic chosen afresh at
each step would make the step irreversible, and the draws biased.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from minippl.inference import curvature, hamiltonian
from minippl.inference.hamiltonian import AT
from minippl.inference.options import check_between, check_count
from minippl.inference.protocol import Block, Chain, Sampler, State

_MAX_STEPS = 1024
_KEPT_DRAWS = 48


@dataclass(frozen=True)
class Options(hamiltonian.StepOptions):
    """The options of ``method="hessian-hmc"``. The step size is an angle of rotation."""

    #: How many of the stiffest directions get a curvature of their own. By default it is all of
    #: them up to 200 dimensions, and 20 beyond.
    directions: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.directions is not None:
            check_count("directions", self.directions)
        if self.step_size is not None:
            check_between("step_size", self.step_size, 0, 3)


def _directions(chain: Chain) -> int:
    dim = chain.target.dim
    return min(dim, chain.options.directions or (dim if dim <= 200 else 20))


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    # Trees carry the chain to the posterior and find the scales that the differences need.
    state = hamiltonian.start(
        chain,
        x,
        out,
        "auto",
        may_stop=False,
        phase_end=chain.warmup * 2 // 3,
        tree_share=1,
        max_depth=10,
        path=math.pi / 2,
        jitter=0.5,
        max_steps=_MAX_STEPS,
    )
    state["recent_draws"] = x[None].copy()
    return state


def _advance(chain: Chain, state: State, n: int) -> Block:
    if "recent_draws" not in state:
        return hamiltonian.advance_paths(chain, state, n)
    remaining = chain.warmup * 2 // 3 - int(state["numbers"][AT["iteration"]])
    if remaining == 0:
        calls = _adopt_quadratic(chain, state, state.pop("recent_draws"))
        block = hamiltonian.advance_paths(chain, state, n)
        block["n_evals"][0] += calls
        return block
    block = hamiltonian.advance_paths(chain, state, min(n, remaining))
    kept = min(_KEPT_DRAWS, 1 + chain.warmup // 3)
    state["recent_draws"] = np.concatenate([state["recent_draws"], block["x"]])[-kept:]
    if n <= remaining:
        return block
    rest = _advance(chain, state, n - remaining)
    return {name: np.concatenate([rows, rest[name]]) for name, rows in block.items()}


def _adopt_quadratic(chain: Chain, state: State, draws: np.ndarray) -> int:
    """Whiten by the quadratic and turn to rotations. Returns the calls that this took."""
    function, dim, calls = chain.function("logp_and_grad"), chain.target.dim, 0
    scale = state["metric"][1, :dim].copy()

    def scaled(z: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        out = function(scale * z)
        out[1:] *= scale
        return out

    with np.errstate(all="ignore"):
        found = curvature.fit_quadratic(scaled, draws / scale, _directions(chain), chain.rng)
    if found is not None:  # if not, the metric learned from the draws is the best quadratic known
        axes, lengths = found.axes, found.curvatures[:, None] ** -0.5
        if len(axes) == dim:
            hamiltonian.set_metric(state, scale, lengths * axes * scale, rank=-1)
        else:
            changes = (lengths - found.elsewhere**-0.5) * axes * scale
            scale = scale * found.elsewhere**-0.5
            hamiltonian.set_metric(state, scale, [*axes, *changes], rank=len(axes))
    state["numbers"][[AT["frequency"], AT["tree_share"]]] = 1, 0
    return calls


def _max_cost(chain: Chain) -> int:
    fitting = curvature.most_calls(chain.target.dim, _directions(chain))
    return fitting + _MAX_STEPS + hamiltonian.SEARCH_CALLS


def _review(_chain: Chain, _states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
    steps = stats["n_steps"].mean()
    if steps < 100:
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
    lengths=lambda _target, _options, budget: (min(450, (budget or 10**6) // 20), 2000),
    max_cost=_max_cost,
    review=_review,
    relocate=hamiltonian.relocate,
    compiled=True,
)

"""The No-U-Turn sampler (Hoffman and Gelman 2014), which tunes itself from draws and gradients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from minippl.errors import unknown
from minippl.inference.hamiltonian.blocks import advance
from minippl.inference.hamiltonian.options import (
    MassOptions,
    is_learned,
    review_limit,
    warmup_within,
)
from minippl.inference.hamiltonian.state import (
    STATE_VERSION,
    allow_warps,
    check_metric_fits,
    relocate,
    start,
)
from minippl.inference.kernels.layout import FINE_STEPS_PER_STEP, SEARCH_CALLS, Hamiltonian
from minippl.inference.options import check_count, whole_number
from minippl.inference.protocol import Chain, Sampler, State
from minippl.inference.transport import check_transport, with_transport
from minippl.target import Target

_INTEGRATORS = ("auto", "leapfrog")
_DEEPEST_TREE, _MOST_HALVINGS, _DEFAULT_HALVINGS = 30, 20, 12
_DRAWS = 1000
# In more dimensions than this, jumps would try each coordinate too seldom to be worth their calls.
_JUMPING_DIM = 4


@dataclass(frozen=True)
class Options(MassOptions):
    """The options of ``method="nuts"``."""

    #: A tree has at most 2 to this power points.
    max_tree_depth: int = 10
    #: ``"auto"`` follows the Gaussian part of the posterior exactly, and ends a tree early
    #: wherever the posterior looks Gaussian. ``"leapfrog"`` does neither.
    integrator: str = "auto"
    #: How often a step may be halved where the curvature demands it. The default is 12, or 0 if
    #: `step_size` is fixed.
    max_halvings: int | None = None
    #: ``"auto"`` reparameterises a hierarchical model where that makes sampling faster.
    #: False samples it as it is written.
    transport: str | bool = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_tree_depth", self.max_tree_depth, _DEEPEST_TREE)
        if self.max_halvings is not None:
            whole_number("max_halvings", self.max_halvings, 0, _MOST_HALVINGS)
        if self.integrator not in _INTEGRATORS:
            raise unknown("integrator", self.integrator, _INTEGRATORS)
        check_transport(self.transport)


def _lengths(target: Target, options: Options, budget: int | None) -> tuple[int, int]:
    check_metric_fits(target, options.mass_matrix)
    return warmup_within(budget), _DRAWS


def _halvings(options: Options) -> int:
    if options.max_halvings is not None:
        return int(options.max_halvings)
    return _DEFAULT_HALVINGS if options.step_size is None else 0


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    options = chain.options
    state = start(chain, x, out, options.mass_matrix)
    sampler = Hamiltonian(state)
    sampler.builds_trees, sampler.tree.max_depth = True, options.max_tree_depth
    if options.integrator == "auto" and options.step_size is None:
        sampler.schedule.may_rotate = True
        allow_warps(sampler, chain)
        if x.size <= _JUMPING_DIM and not chain.target.expensive:
            sampler.jump_share = 1 / x.size

    refinement = sampler.refinement
    refinement.max_halvings, refinement.tolerance = _halvings(options), refinement.most_tolerance
    refinement.usual_range = refinement.tolerance / refinement.tolerance_ratio
    # While a chain climbs, its energy errors are large with any step.
    refinement.enabled = refinement.max_halvings > 0 and not sampler.schedule.learns_metric
    return state


def _max_cost(chain: Chain) -> int:
    steps = 2 ** int(chain.options.max_tree_depth)
    if not _halvings(chain.options):
        return steps + SEARCH_CALLS
    # The tree, the way to its last subtree, that subtree and its last leaf may each reach the limit
    # on halved steps. With the coarser attempts in both directions, each of those is 3 calls.
    return 4 * 3 * FINE_STEPS_PER_STEP * steps + SEARCH_CALLS


def _review(chain: Chain, _states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
    depth = chain.options.max_tree_depth
    return review_limit(stats, "reached_max_treedepth", "max_tree_depth", depth)


def _wants_transport(options: Options) -> bool:
    """A step or a metric that the user fixed refers to the model's own coordinates."""
    return bool(options.transport) and options.step_size is None and is_learned(options.mass_matrix)


_PLAIN = Sampler(
    "nuts",
    _init,
    advance,
    needs="logp_and_grad",
    options=Options,
    lengths=_lengths,
    max_cost=_max_cost,
    review=_review,
    relocate=relocate,
    compiled=True,
    state_version=STATE_VERSION,
    # A tail that the chains cannot enter is missing from the evidence, so they take small steps.
    evidence_options={"target_accept": 0.95},
)
ENGINE = with_transport(_PLAIN, _wants_transport)

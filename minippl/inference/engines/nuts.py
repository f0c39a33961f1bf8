"""The No-U-Turn sampler (Hoffman and Gelman 2014), with a metric fitted to draws and gradients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from minippl.errors import unknown
from minippl.inference import hamiltonian
from minippl.inference.options import check_count
from minippl.inference.protocol import Chain, Sampler, State
from minippl.target import Target

_INTEGRATORS = ("auto", "leapfrog")


@dataclass(frozen=True)
class Options(hamiltonian.MassOptions):
    """The options of ``method="nuts"``."""

    #: A tree has at most 2 to this power points.
    max_tree_depth: int = 10
    #: ``"auto"`` follows the Gaussian part of the posterior exactly, and replaces most trees by
    #: short fixed paths if warm-up finds that trees are short. ``"leapfrog"`` does neither.
    integrator: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_tree_depth", self.max_tree_depth, 30)
        if self.integrator not in _INTEGRATORS:
            raise unknown("integrator", self.integrator, _INTEGRATORS)


def _lengths(_target: Target, _options: Options, budget: int | None) -> tuple[int, int]:
    # The warm-up is a limit: a chain that has settled stops sooner.
    return 1500 if budget is None else min(1500, budget // 20), 1000


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    options = chain.options
    return hamiltonian.start(
        chain,
        x,
        out,
        options.mass_matrix,
        may_rotate=options.integrator == "auto" and options.step_size is None,
        tree_share=1,
        max_depth=options.max_tree_depth,
        max_steps=2**options.max_tree_depth - 1,
    )


def _review(chain: Chain, _states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
    depth = chain.options.max_tree_depth
    return hamiltonian.review_limit(stats, "reached_max_treedepth", "max_tree_depth", depth)


ENGINE = Sampler(
    "nuts",
    _init,
    hamiltonian.advance,
    needs="logp_and_grad",
    options=Options,
    lengths=_lengths,
    max_cost=lambda chain: 2**chain.options.max_tree_depth + hamiltonian.SEARCH_CALLS,
    review=_review,
    relocate=hamiltonian.relocate,
    compiled=True,
    # A tail that the chains cannot enter is missing from the evidence, so they take small steps.
    evidence_options={"target_accept": 0.95},
)

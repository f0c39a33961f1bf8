"""Hamiltonian Monte Carlo with a jittered path length."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from minippl.errors import ModelError, unknown
from minippl.inference.hamiltonian.blocks import advance_paths
from minippl.inference.hamiltonian.options import MassOptions, review_limit, warmup_within
from minippl.inference.hamiltonian.state import STATE_VERSION, check_metric_fits, relocate, start
from minippl.inference.kernels.layout import (
    EULER,
    LEAPFROG,
    MODIFIED_EULER,
    SEARCH_CALLS,
    Hamiltonian,
)
from minippl.inference.options import MOST_STEPS, check_between, check_count
from minippl.inference.protocol import Block, Chain, Sampler, State
from minippl.target import Target

_INTEGRATORS = {"leapfrog": LEAPFROG, "modified-euler": MODIFIED_EULER, "euler": EULER}
_RECORDED_STEPS = 64
# The depth of the trees with which warm-up measures the path length.
_TREE_DEPTH = 10
_DRAWS = 2000


@dataclass(frozen=True)
class Options(MassOptions):
    """The options of ``method="hmc"``."""

    target_accept: float = 0.65
    #: The mean duration of a trajectory. By default, warm-up measures the time to a U-turn.
    path_length: float | None = None
    #: A fixed number of steps, in place of a path length.
    n_steps: int | None = None
    #: Each trajectory is longer or shorter by up to this fraction, so that no orbit can repeat.
    jitter: float = 0.5
    #: The most steps that a path length may take.
    max_steps: int = 1024
    #: ``"leapfrog"``; or ``"euler"`` or ``"modified-euler"``, which do not sample correctly.
    integrator: str = "leapfrog"
    #: Keep positions, momenta and energy errors along each trajectory, in ``fit.stats``.
    record_trajectories: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_steps", self.max_steps)
        if self.path_length is not None:
            check_between("path_length", self.path_length, 0, np.inf)
        if self.n_steps is not None:
            check_count("n_steps", self.n_steps, MOST_STEPS)
            if self.path_length is not None:
                raise ModelError("Give n_steps or path_length, not both.")
        if self.jitter != 0:
            check_between("jitter", self.jitter, 0, 1)
        if self.integrator not in _INTEGRATORS:
            raise unknown("integrator", self.integrator, _INTEGRATORS)
        if self.record_trajectories not in (True, False):
            raise ModelError(
                f"record_trajectories must be True or False, not {self.record_trajectories!r}."
            )


def _lengths(target: Target, options: Options, budget: int | None) -> tuple[int, int]:
    check_metric_fits(target, options.mass_matrix)
    return warmup_within(budget), _DRAWS


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    options = chain.options
    learns_path = options.path_length is None and options.n_steps is None
    state = start(chain, x, out, options.mass_matrix, learns_path)
    sampler = Hamiltonian(state)
    sampler.builds_trees = sampler.schedule.learns_path
    sampler.tree.max_depth = min(_TREE_DEPTH, (int(options.max_steps) + 1).bit_length() - 1)
    path = sampler.path
    path.integrator, path.jitter = _INTEGRATORS[options.integrator], options.jitter
    path.length, path.max_steps = options.path_length or math.pi / 2, options.max_steps
    if options.n_steps is not None:
        path.has_fixed_steps, path.fixed_steps = True, options.n_steps
    return state


def _advance(chain: Chain, state: State, n: int) -> Block:
    options = chain.options
    places = 1 + int(options.n_steps or _RECORDED_STEPS) if options.record_trajectories else 0
    return advance_paths(chain, state, n, places)


def _review(chain: Chain, _states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
    options = chain.options
    warnings = review_limit(stats, "reached_max_steps", "max_steps", options.max_steps)
    if options.integrator != "leapfrog":
        warnings.append(
            f"integrator={options.integrator!r} cannot retrace its steps, so these draws do not "
            "follow the posterior. It is there to be compared with 'leapfrog', which does."
        )
    return warnings


ENGINE = Sampler(
    "hmc",
    _init,
    _advance,
    needs="logp_and_grad",
    options=Options,
    lengths=_lengths,
    max_cost=lambda chain: int(chain.options.n_steps or chain.options.max_steps) + SEARCH_CALLS,
    review=_review,
    relocate=relocate,
    compiled=True,
    state_version=STATE_VERSION,
)

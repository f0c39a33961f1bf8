"""The options that the Hamiltonian engines share, and the warning when one holds a chain back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from minippl.errors import unknown
from minippl.inference.options import check_between

_LEARNED = ("auto", "diagonal", "low-rank", "dense")
_MASS_MATRICES = (*_LEARNED, "identity")
# The share of trajectories that a limit may cut short without a warning.
_HARMLESS_SHARE = 0.01
# The default warm-up is a limit, since a chain that has settled stops sooner.
_LONGEST_WARMUP = 1500
# Under `max_evals`, warm-up gets one iteration for this many calls.
_CALLS_PER_ITERATION = 20


@dataclass(frozen=True)
class StepOptions:
    """The options that all three Hamiltonian engines have."""

    #: The mean acceptance probability that the step size is tuned toward.
    target_accept: float = 0.8
    #: A fixed step size, in units of the mass matrix. By default it is tuned.
    step_size: float | None = None

    def __post_init__(self) -> None:
        check_between("target_accept", self.target_accept, 0, 1)
        if self.step_size is not None:
            check_between("step_size", self.step_size, 0, np.inf)


@dataclass(frozen=True)
class MassOptions(StepOptions):
    """The options that `nuts` and `hmc` share."""

    #: Learned in warm-up: ``"auto"``, ``"diagonal"``, ``"low-rank"`` or ``"dense"``. Or fixed:
    #: ``"identity"``, or a number, vector or matrix that stands for the posterior's *precision* on
    #: the unconstrained scale.
    mass_matrix: Any = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.mass_matrix, str) and self.mass_matrix not in _MASS_MATRICES:
            raise unknown("mass_matrix", self.mass_matrix, _MASS_MATRICES)


def is_learned(mass_matrix: object) -> bool:
    """Whether this value of the option leaves the metric to warm-up."""
    return isinstance(mass_matrix, str) and mass_matrix in _LEARNED


def warmup_within(budget: int | None, longest: int = _LONGEST_WARMUP) -> int:
    """The default length of warm-up, for a chain that may make this many calls."""
    return longest if budget is None else min(longest, budget // _CALLS_PER_ITERATION)


def review_limit(stats: Mapping[str, np.ndarray], stat: str, option: str, value: int) -> list[str]:
    """A warning if trajectories were often cut short by this option."""
    share = np.count_nonzero(stats[stat]) / stats[stat].size
    if share < _HARMLESS_SHARE:
        return []
    return [
        f"{share:.0%} of the trajectories were cut short by {option}={value}. That slows the "
        f"chains but does not bias them. Raise {option}, or look for parameters that the data "
        "can hardly tell apart."
    ]

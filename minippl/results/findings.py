"""What the checks of a fit can find, as data. `wording` turns findings into warnings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

RHAT_LIMIT = 1.01
BFMI_LIMIT = 0.3
#: Above this R-hat the draws are no rough answer either.
UNUSABLE_RHAT = 1.1
#: With a larger share of divergent draws, longer chains would only repeat the bias.
_MANY_DIVERGENCES = 0.01


class Finding:
    """A sign that some chains do not represent the posterior, or a cause of that."""

    @property
    def outlasts_more_draws(self) -> bool:
        """Whether longer chains would be of no use while it stands."""
        return False


class Reading(NamedTuple):
    """The value of a diagnostic for one element, such as ``theta[Choate]``."""

    label: str
    value: float
    #: For an effective sample size: whether it is that of the tails, not of the bulk.
    in_tails: bool = False


class Cluster(NamedTuple):
    """Divergences gather at one end of an element's draws."""

    variable: str
    label: str
    at_low_end: bool


class Funnel(NamedTuple):
    """A centred variable, the variables in its scale, and the line that would not be centred."""

    variable: str
    scales: tuple[str, ...]
    line: str


@dataclass(frozen=True)
class TooFewDraws(Finding):
    """The chains are too short to have an R-hat."""


@dataclass(frozen=True)
class FrozenChains(Finding):
    """These chains repeat a single point."""

    chains: tuple[int, ...]

    @property
    def outlasts_more_draws(self) -> bool:
        return True


@dataclass(frozen=True)
class StuckElements(Finding):
    """These elements keep their starting values in every chain, though others move."""

    labels: tuple[str, ...]

    @property
    def outlasts_more_draws(self) -> bool:
        return True


@dataclass(frozen=True)
class Divergences(Finding):
    """`count` of all `total` draws ended in a divergence."""

    count: int
    total: int
    #: Where they gather, clearest first.
    clusters: tuple[Cluster, ...] = ()
    #: The centred variables that may be their cause.
    funnels: tuple[Funnel, ...] = ()

    @property
    def outlasts_more_draws(self) -> bool:
        return self.count > _MANY_DIVERGENCES * self.total


@dataclass(frozen=True)
class HighRhat(Finding):
    """`count` elements have an R-hat above `RHAT_LIMIT`."""

    count: int
    #: The first few of them, worst first.
    worst: tuple[Reading, ...]
    #: Whether each chain mixes well by itself, so that they disagree by being in separate places.
    separated: bool = False

    @property
    def outlasts_more_draws(self) -> bool:
        return self.separated


@dataclass(frozen=True)
class LowEss(Finding):
    """`count` elements have an effective sample size below `limit`."""

    count: int
    #: The first few of them, worst first.
    worst: tuple[Reading, ...]
    limit: int
    #: How many times as many draws would be enough.
    factor: int
    #: The centred variables whose scale is the slowest element, and by far.
    funnels: tuple[Funnel, ...] = ()


@dataclass(frozen=True)
class ChainsFarBelow(Finding):
    """The mean log density of each of these chains lies its gap below that of chain `best`."""

    chains: tuple[int, ...]
    gaps: tuple[float, ...]
    best: int
    #: Whether they are also too narrow for their breadth to make up for it in mass.
    negligible: bool
    #: Whether their log density is still rising, so that warm-up ended too early.
    climbing: bool = False

    @property
    def outlasts_more_draws(self) -> bool:
        return True


@dataclass(frozen=True)
class SlowEnergy(Finding):
    """These chains have an E-BFMI below `BFMI_LIMIT`, the least of which is `bfmi`."""

    chains: tuple[int, ...]
    bfmi: float
    #: The centred variables that were sampled as they are written.
    centred: tuple[str, ...] = ()


class Cause(Finding):
    """A fault of the density itself, which no setting of a sampler cures."""

    @property
    def outlasts_more_draws(self) -> bool:
        return True


@dataclass(frozen=True)
class WrongGradient(Cause):
    """The gradient is not the slope of the density along these coordinates, worst first."""

    labels: tuple[str, ...]
    #: The gradient along the first of them at one draw, and the slope by differences there.
    gradient: float
    slope: float
    #: Whether the model calls a black box, whose gradient is the user's own.
    black_box: bool


@dataclass(frozen=True)
class NanGradient(Cause):
    """Among the draws, or beside them, the density is finite and these slopes are not."""

    labels: tuple[str, ...]


@dataclass(frozen=True)
class FailedEvaluations(Cause):
    """Beside the draws the density cannot be computed, so the posterior is cut off there."""

    #: The phrases under which the density counts those failures in `BoundFunction.events`.
    events: tuple[str, ...]


@dataclass(frozen=True)
class Wall(Cause):
    """Beside the draws the density stops at once, at an edge that no support declares."""

    #: Whether it is NaN beyond the edge, and not zero.
    is_nan: bool
    #: What the target says of a point beyond the edge.
    explanation: str

"""Whether chains that are too short should run longer, and by how much.

The decision rests on the draws and on counted operations, never on the clock, so that one seed
gives one result on any machine, with any executor, and across a checkpoint.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from minippl.inference.running.state import Length
from minippl.results.findings import Divergences, HighRhat, LowEss, TooFewDraws
from minippl.results.health import Health

#: What an extension may cost, in the unit of `Target.cost`: a few minutes of one core.
_MOST_OPERATIONS = 4e12
#: Cheap chains that need more than this many times their usual length have a fault of another kind.
_MOST_GROWTH, _USUAL_ITERATIONS = 100, 1000
#: An ESS below this is a poor guide to the length that is needed, so growth is then cautious.
_RELIABLE_ESS, _CAUTIOUS_GROWTH = 100, 4.0
#: Chains go on as long as the length that they seem to need is within this many budgets.
_BENEFIT_OF_DOUBT = 2.0
#: The user's goal is overshot by this factor, to spare a further round.
_GOAL_MARGIN = 1.25
#: Thinned draws are never worth more than their number, so this many are kept for each wanted.
_DRAWS_PER_ESS = 2.0
#: The share of the remaining `max_evals` that is planned for, since iterations vary in cost.
_PLANNED_SHARE = 0.9


class Outcome(Enum):
    """Why chains run no longer."""

    PASSED = auto()
    #: Something is wrong that length does not cure.
    INCURABLE = auto()
    OUT_OF_BUDGET = auto()
    OUT_OF_MEMORY = auto()


class Spending(NamedTuple):
    """What the chains cost, in calls of the target."""

    #: For one iteration of every chain.
    calls_per_iteration: float
    #: The operations that one call takes, the engine's own work included.
    operations_per_call: float
    #: The iterations that `max_evals` still allows every chain, if it was given.
    iterations_left: float | None


@dataclass(frozen=True)
class Extender:
    """The rule by which the chains of one fit grow."""

    #: The length with which they begin.
    first: Length
    chains: int
    #: The user's goal. Without one, it is to pass the checks.
    ess: float | None

    @property
    def most_draws(self) -> int:
        """The most draws that each chain will keep."""
        return max(self.first.draws, math.ceil(_DRAWS_PER_ESS * (self.ess or 0) / self.chains))

    def reason_to_stop(self, length: Length, health: Health) -> Outcome | None:
        """It is None if longer chains are needed, and would help."""
        health = _by_iteration(health, length.thin)
        fails_checks = any(isinstance(x, HighRhat | LowEss | TooFewDraws) for x in health.findings)
        if fails_checks and not health.more_draws_could_help:
            return Outcome.INCURABLE
        return Outcome.PASSED if self._growth(health) == 1 else None

    def longer(self, length: Length, health: Health, spending: Spending) -> Length | None:
        """The length to go on to, or None if the budget does not reach far enough to be of use."""
        limit = self._most_iterations(length, health, spending)
        needed = length.iterations * (self.ess or health.ess_limit) / health.least_ess
        if needed > _BENEFIT_OF_DOUBT * limit:
            return None
        longer = self._length_for(length, length.iterations * self._growth(health), limit)
        return longer if longer.iterations > length.iterations else None

    def _growth(self, health: Health) -> float:
        """How many times as long the chains should be when they are next looked at."""
        if TooFewDraws() in health.findings:
            return _CAUTIOUS_GROWTH
        goal = self.ess or health.ess_limit
        growth = health.shortfall(min(goal, health.ess_limit))
        if health.least_ess < goal:
            growth = max(growth, _GOAL_MARGIN * goal / health.least_ess)
        return min(growth, _CAUTIOUS_GROWTH) if health.least_ess < _RELIABLE_ESS else growth

    def _most_iterations(self, length: Length, health: Health, spending: Spending) -> float:
        """The longest that a chain may get. A higher goal raises it in proportion."""
        ambition = max(1.0, (self.ess or 0) / health.ess_limit)
        by_growth = _MOST_GROWTH * max(self.first.iterations, _USUAL_ITERATIONS) * ambition
        if spending.iterations_left is not None:
            return min(by_growth, length.iterations + _PLANNED_SHARE * spending.iterations_left)
        each = spending.calls_per_iteration * spending.operations_per_call
        return min(by_growth, self.first.iterations + ambition * _MOST_OPERATIONS / max(each, 1))

    def _length_for(self, length: Length, wanted: float, limit: float) -> Length:
        """The least length of `wanted` iterations, or else the greatest within `limit`."""
        unit = self.first.thin
        if min(wanted, limit) <= self.most_draws * length.thin:
            draws = min(math.ceil(wanted / length.thin), int(limit / length.thin))
            return Length(draws, length.thin)
        step = self.most_draws * unit
        return Length(self.most_draws, unit * min(math.ceil(wanted / step), int(limit / step)))


def _by_iteration(health: Health, thin: int) -> Health:
    """A thinned draw answers for `thin` iterations, which makes rare divergences look common."""
    findings = [
        replace(finding, total=finding.total * thin)
        if isinstance(finding, Divergences)
        else finding
        for finding in health.findings
    ]
    return replace(health, findings=tuple(findings))

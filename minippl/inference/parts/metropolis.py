"""What the samplers written in NumPy share: the accept test, step tuning and the loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from minippl.inference.protocol import Block, Chain, State

#: What one iteration reports, under ArviZ's names.
Stats = Mapping[str, float]

# A chain that accepts no more of its proposals than this is all but stuck.
_LEAST_ACCEPTANCE = 0.02


def acceptance(log_ratio: float) -> float:
    """The probability of accepting a proposal. A density of NaN or +inf is never accepted."""
    return math.exp(min(log_ratio, 0.0)) if log_ratio < math.inf else 0.0


def tuned_step(step: float, rate: float, goal: float, gain: float) -> float:
    """One Robbins-Monro update of a step that was just accepted with the probability `rate`.

    With a `gain` that fades, the step settles where the mean rate is `goal`. With a constant one it
    follows a density that changes.
    """
    return step * math.exp(gain * (rate - goal))


def review_acceptance(stats: Mapping[str, np.ndarray], advice: str) -> list[str]:
    """A warning that ends in `advice`, if some chain has hardly accepted a proposal."""
    rate = float(stats["acceptance_rate"].mean(axis=1).min())
    if rate > _LEAST_ACCEPTANCE:
        return []
    return [f"A chain accepted only {rate:.1%} of its proposals. {advice}"]


def start_state(x: np.ndarray, out: np.ndarray) -> State:
    """The entries that `iterated` needs."""
    return {"x": x.copy(), "logp": out[:1].copy(), "iteration": np.array(0)}


def iterated(iterate: Callable[[Chain, State], Stats]) -> Callable[[Chain, State, int], Block]:
    """An engine's `advance`, made from a function that does one iteration."""

    def advance(chain: Chain, state: State, n: int) -> Block:
        rows = []
        for _ in range(n):
            stats = iterate(chain, state)
            state["iteration"] = state["iteration"] + 1
            rows.append({"x": state["x"].copy(), "lp": state["logp"][0], **stats})
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    return advance

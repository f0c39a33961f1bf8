"""What a finished survey has seen that speaks against one well-found peak, and the words for it."""

from __future__ import annotations

import math

import numpy as np

from minippl.inference.parts.climbs import Ends
from minippl.inference.protocol import Chain, State
from minippl.inference.states import put_part, take_part
from minippl.inference.surrogates.surrogate import Surrogate, squared_distances
from minippl.results.diagnostics import rhat

#: A peak is a rival unless its mass seems smaller by this log ratio. The masses are rough.
_NEGLIGIBLE = 6.0
#: With fewer whole climbs than this, it means little that only one found the peak.
_TELLING_CLIMBS = 3
#: Among so many peaks of different heights, this share of climbs does not vouch for the highest.
_RUGGED_LEVELS, _RUGGED_SHARE = 5, 0.25
#: The walkers' log density may rise by this much, plus the root of the dimension, by chance.
_CHANCE_RISE = 2.0
#: Walkers that move in a smaller share of their steps show nothing of the peak's extent.
_STUCK = 0.15
#: Two log densities that are this near count as the same.
_FORESEEN = 1.0
#: Walkers disagree above the first R-hat, plus the second number over their steps.
_WORST_RHAT, _CHANCE_RHAT = 1.1, 3.0
_FEWEST_STEPS, _MOST_COMPARED = 8, 200

WAY_OUT = "Start it nearer with init=, for example init=model.optimize(), or allow it more calls."


def record(chain: Chain, state: State, draws: np.ndarray, values: np.ndarray) -> None:
    """Add the part ``"doubt"``, given the walkers' later points and their log densities."""
    ends, dim = Ends(**take_part(state, "end")), chain.target.dim
    steps = values.shape[1]
    rise, rivals = 0.0, np.empty(0)
    if steps >= _FEWEST_STEPS:
        rise = np.median(values[:, -(steps // 3) :]) - np.median(values[:, : steps // 3])
    if steps >= _FEWEST_STEPS and np.mean(np.diff(values) != 0) > _STUCK:
        is_apart = _is_apart(ends.x, draws, state["guide.factor"])
        is_peak = ends.is_whole & ~_is_on_the_slope(state, ends, draws[:, -1], values[:, -1])
        masses = (ends.log_mass - ends.log_mass.max())[is_apart & is_peak]
        rivals = masses[masses > -_NEGLIGIBLE]
    arrived = np.sum(ends.logp > np.quantile(values, 0.1))
    whole = int(ends.is_whole.sum())
    levels = 1 + np.sum(np.diff(np.sort(ends.logp[ends.is_whole])) > _FORESEEN)
    is_rugged = levels >= _RUGGED_LEVELS and arrived <= _RUGGED_SHARE * whole
    is_lucky = (is_rugged or (arrived < 2 and whole >= _TELLING_CLIMBS)) and not chain.target.noisy
    r_hat = 1.0 if chain.target.noisy or steps < _FEWEST_STEPS else worst_rhat(draws)
    found = {
        "climbs": len(ends.x),
        "rivals": len(rivals),
        "rival_log_mass": rivals.max(initial=-math.inf),
        "is_lucky": is_lucky,
        "has_neck": np.any(ends.met_neck & (ends.log_mass > ends.log_mass.max() - _NEGLIGIBLE)),
        "rhat": r_hat if r_hat > _WORST_RHAT + _CHANCE_RHAT / steps else 0.0,
        "rise": rise if rise > _CHANCE_RISE + math.sqrt(dim) and not chain.target.noisy else 0.0,
    }
    put_part(state, "doubt", {name: np.array(value) for name, value in found.items()})


def worst_rhat(draws: np.ndarray) -> float:
    """The highest R-hat of the walkers' draws. It is infinite if they have not moved."""
    return float(np.nan_to_num(rhat(draws), nan=np.inf).max())


def _is_on_the_slope(state: State, ends: Ends, x: np.ndarray, logp: np.ndarray) -> np.ndarray:
    """Whether each climb has only stalled on the way: the surrogate of the peak knows its place."""
    surrogate = Surrogate.from_state(take_part(state, "guide"))
    foreseen = surrogate.evaluate(ends.x)[0] + np.median(logp - surrogate.evaluate(x)[0])
    return (np.abs(foreseen - ends.logp) < _FORESEEN) & (ends.logp < ends.logp.max() - _FORESEEN)


def _is_apart(points: np.ndarray, draws: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Whether each point is much further from all draws than one walker's are from the others'."""
    whiten, centre = np.linalg.inv(factor).T, draws[0, -1]
    white = (draws[:, :: -(-draws.shape[1] // _MOST_COMPARED)] - centre) @ whiten
    ours, theirs = (half.reshape(-1, len(factor)) for half in np.array_split(white, 2))
    gap = np.sqrt(np.quantile(squared_distances(ours, theirs).min(axis=1), 0.95))
    distances = squared_distances((points - centre) @ whiten, np.vstack([ours, theirs]))
    return np.sqrt(distances.min(axis=1)) > 1 + 1.5 * gap


def warnings(doubt: State, method: str, consequence: str) -> list[str]:
    """The warnings of this method. `consequence` says what it means that a peak is left out."""
    if not doubt:
        return []
    if doubt["rise"]:
        return [
            f"{method} has not found the posterior: the log density was still rising, by "
            f"{doubt['rise']:.3g}, when its search ended. {WAY_OUT}"
        ]
    if doubt["has_neck"]:
        return [
            f"The posterior seems to be a funnel: {method}'s climbs met ever higher densities in "
            "ever less room, as in a centred hierarchy. Its neck may be under-sampled. Write such "
            "a variable as mean + scale * z, or use method='nested'."
        ]
    if doubt["rivals"]:
        share = 1 / (1 + math.exp(-doubt["rival_log_mass"]))
        return [
            f"The posterior seems to have several modes: {doubt['rivals']} of {method}'s "
            f"{doubt['climbs']} climbs ended apart from the one that it explored, with very "
            f"roughly {share:.1%} of the mass. {consequence} Use method='nested', or choose a mode "
            "with init= or a narrower prior."
        ]
    if doubt["is_lucky"]:
        return [
            f"{method}'s {doubt['climbs']} climbs disagree: few of them reached the peak that "
            f"it explored, so there may be a higher one. {consequence} Use method='nested', or "
            "give the peak with init=."
        ]
    return []

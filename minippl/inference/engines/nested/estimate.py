"""From the records of a run, finished or not, to its evidence, modes and warnings."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from minippl.inference.engines.nested.climb import held_points
from minippl.inference.engines.nested.importance import mixture_of, reweight
from minippl.inference.engines.nested.shrinkage import Shrinkage, final_levels, insertion_p_value
from minippl.inference.kernels import nested_layout as at
from minippl.inference.protocol import Block, Chain, Estimate, State

#: A sound run fails the insertion-rank test this often.
_FALSE_ALARM = 1e-4
#: The two estimates may differ by this many standard errors.
_TOLERATED_GAP = 4.5
_FEWEST_PER_MODE = 12


def estimate(chain: Chain, state: State, records: Block) -> Estimate:
    """The better of the climb's own estimate and that of importance sampling."""
    counts, reals, dim = state["counts"], state["reals"], chain.target.cube_dim
    dead = records.get("dead", np.zeros((0, dim + 2)))
    points, values = held_points(state)
    ties = counts[at.TIES]
    if not len(values):
        # Stopped within its first batch, the run has only some draws from the prior to show.
        results = state["results"][: counts[at.VALUED]]
        finite = np.flatnonzero(np.isfinite(results))
        points, values = state["candidates"][finite], results[finite]
        ties += len(results) - len(finite)
    if len(values) < 2:
        return Estimate(-math.inf, math.inf, False, points[:0], values[:0])
    last = final_levels(values, reals[at.THRESHOLD], ties)
    points, values = np.concatenate([dead[:, :dim], points]), np.append(dead[:, dim], values)
    shrinkage = Shrinkage(np.concatenate([records.get("levels", last[:0]), last]), values)
    memory = _memory(state, len(values))
    # What the walks fail to forget drifts through the population like a gene, and each such
    # coordinate adds about as much variance as the volumes do.
    drift = 1 + reals[at.STUCK] / len(values)
    independence = (1 - memory) / (1 + memory) / drift
    log_z, error = shrinkage.log_z, shrinkage.log_z_err / math.sqrt(independence)
    p_value = insertion_p_value(records.get("ranks", values[:0]), counts[at.N_LIVE])
    details = _facts(chain, state, values, shrinkage)
    details.update(shrinkage_log_z=log_z, shrinkage_log_z_err=error, insertion_p=p_value)
    warnings = _review(chain, state, p_value, memory)

    climbed = "draws_left" in state
    weights, modes = shrinkage.weights, np.zeros(len(values), np.int64)
    better = None
    if climbed:
        log_proposal, modes = mixture_of(state).evaluate(points)
        fresh = records.get("fresh", np.zeros((0, dim + 2)))
        better = reweight(fresh[:, dim], values - log_proposal, shrinkage)
    floor = 0.0
    if better and abs(better.log_z - log_z) > _TOLERATED_GAP * math.hypot(error, better.log_z_err):
        floor = abs(better.log_z - log_z) / 2
        warnings.append(
            f"The two estimates of log Z disagree: {log_z:.2f} ± {error:.2f} from the shrinking "
            f"volumes and {better.log_z:.2f} ± {better.log_z_err:.2f} from importance sampling. "
            "The error has been widened to half of the gap. Raise n_live, or slices."
        )
    if better and better.log_z_err < error:
        log_z, error, details["estimator"] = better.log_z, better.log_z_err, "importance"
    if better:
        independence = 1.0
        points, modes = (
            np.concatenate([fresh[:, :dim], points]),
            np.append(fresh[:, -1].astype(np.int64), modes),
        )
        weights = np.append(better.fresh_weights, better.climb_weights)

    kept = weights > 0
    points, weights, modes = points[kept], weights[kept], modes[kept]
    warnings += _review_edges(chain, points, weights)
    # No estimate is better than the rounding of its own sum.
    error = max(error, floor, 1e-14 * (1 + abs(log_z)))
    details.update(_modes(state, modes, weights, log_z, error, details), independence=independence)
    if (found := len(details["mode_log_z"])) > max(1, counts[at.N_LIVE] // _FEWEST_PER_MODE):
        warnings.append(
            f"There are {found} modes for only {counts[at.N_LIVE]} live points, so others may have "
            "died out, which would leave log Z too low. Raise n_live."
        )
    return Estimate(log_z, error, climbed, points, np.log(weights), True, tuple(warnings), details)


def _memory(state: State, points: int) -> float:
    """The correlation between the ranks at which slice walks began and ended, less its noise."""
    excess = state["reals"][at.MEMORY] - 2 * math.sqrt(state["counts"][at.WALKS])
    return float(np.clip(excess / max(points, state["counts"][at.WALKS]), 0, 0.95))


def _facts(chain: Chain, state: State, values: np.ndarray, shrinkage: Shrinkage) -> dict[str, Any]:
    counts = state["counts"]
    by_ellipsoids = len(values) - counts[at.WALKS] - counts[at.N_LIVE] > counts[at.N_LIVE] / 10
    sliced = (
        "ellipsoids and slice" if by_ellipsoids and chain.options.sampler == "auto" else "slice"
    )
    shown = slice(None, None, 1 + len(values) // 1000)
    return {
        "sampler": sliced if counts[at.WALKS] else "ellipsoids",
        "estimator": "shrinkage",
        "n_live": int(counts[at.N_LIVE]),
        "iterations": max(len(values) - int(counts[at.HELD]), 0),
        "information": shrinkage.information,
        "trace_log_volume": shrinkage.log_volumes[shown],
        "trace_log_likelihood": values[shown],
        "trace_log_weight": shrinkage.log_weights[shown],
    }


def _modes(
    state: State,
    modes: np.ndarray,
    weights: np.ndarray,
    log_z: float,
    error: float,
    facts: dict[str, Any],
) -> dict[str, np.ndarray]:
    """Each mode's evidence, with the modes numbered from the largest."""
    shares = np.bincount(modes, weights)
    order = np.argsort(-shares, kind="stable")
    modes, shares = np.argsort(order)[modes], shares[order][: np.count_nonzero(shares)]
    squares = np.bincount(modes, weights**2)
    variances = squares * (1 - shares) ** 2 + (squares.sum() - squares) * shares**2
    if facts["estimator"] == "shrinkage":
        # A walk stays in the mode where it began, so the modes' populations drift at random.
        drift = 2 * state["counts"][at.WALKS] / facts["n_live"] ** 2
        variances += shares * np.abs(1 - shares) * drift
    return {
        "mode_of_point": modes,
        "mode_log_z": log_z + np.log(shares),
        "mode_log_z_err": np.sqrt(error**2 + variances / shares**2),
    }


def _review(chain: Chain, state: State, p_value: float, memory: float) -> list[str]:
    counts, warnings = state["counts"], []
    remedy = "Raise slices" if counts[at.WALKS] else "Raise enlarge, or use sampler='slice'"
    if p_value < _FALSE_ALARM:
        warnings.append(
            f"The insertion-rank test failed (p = {p_value:.1g}): new points were not drawn evenly "
            f"from the prior above the threshold, so log Z may be biased. {remedy}."
        )
    if memory > 0.2:
        warnings.append(
            f"Slice walks ended close to where they began (rank correlation {memory:.2f}), so "
            "log Z may be biased. Raise slices."
        )
    if counts[at.N_NAN]:
        warnings.append(
            f"The log likelihood was NaN at {counts[at.N_NAN]:,} of {counts[at.N_EVALS]:,} points. "
            "They were counted as having zero likelihood."
        )
    return warnings


def _review_edges(chain: Chain, points: np.ndarray, weights: np.ndarray) -> list[str]:
    """Near 1 the cube's coordinates are 1e-16 apart, so a prior's far tail is out of reach."""
    beyond = weights @ ((points > 1 - 1e-14) | (points < 1e-290))
    beyond[list(chain.target.periodic)] = 0
    if beyond.max() < 0.01:
        return []
    return [
        "The posterior lies so far into a tail of the prior that nested sampling cannot follow it, "
        "and log Z is too low. Widen the prior, or use method='bridge'."
    ]

"""From the records of a run, finished or not, to its evidence and modes."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from minippl.inference.engines.nested import reach, wording
from minippl.inference.engines.nested.importance import reweight
from minippl.inference.engines.nested.losses import count_deaths
from minippl.inference.engines.nested.options import settings_of
from minippl.inference.engines.nested.peaks import missed_height
from minippl.inference.engines.nested.proposal import Proposal
from minippl.inference.engines.nested.shrinkage import Shrinkage, final_levels, insertion_p_value
from minippl.inference.engines.nested.state import NestedRun, NestedStage, from_state
from minippl.inference.protocol import Block, Chain, Estimate, ModeTable, State

#: A sound run fails the insertion-rank test this often.
_FALSE_ALARM = 1e-4
#: The two estimates may differ by this many standard errors.
_TOLERATED_GAP = 4.5
_FEWEST_PER_MODE = 12
#: Walks are too short if their first and last ranks correlate more than this.
_MOST_RANK_CORRELATION = 0.2
#: Where lost modes were recovered, others of this much of their mass may still be missing.
UNRECOVERED = 0.5
#: The points of the trace that is kept for plots.
_TRACE_LENGTH = 1000


class _Result(NamedTuple):
    """An evidence, and the weighted points behind it."""

    log_z: float
    error: float
    #: Which of "shrinkage" and "importance" gave it.
    estimator: str
    points: np.ndarray
    weights: np.ndarray
    modes: np.ndarray
    #: The share of the weights' effective sample size that is real.
    independence: float


def estimate(chain: Chain, state: State, records: Block) -> Estimate:
    """The better of the exploration's own estimate and that of importance sampling."""
    run, n_live, periodic = from_state(state), settings_of(chain).n_live, chain.target.periodic
    points, values, levels = _all_points(run, records)
    if len(values) < 2:
        return Estimate(-math.inf, math.inf, False, points[:0], values[:0])
    shrinkage = Shrinkage(levels, values)
    result = by_volumes = _from_volumes(run, points, shrinkage)
    p_value = insertion_p_value(records.get("ranks", values[:0]), n_live)
    warnings = _review_exploration(run, p_value, len(values))
    fresh = records.get("fresh", np.zeros((0, points.shape[1] + 2)))
    if run.stage == NestedStage.IMPORTANCE:
        result = _with_importance(run, by_volumes, fresh, values, shrinkage, warnings)
        if (height := missed_height(run)) is not None:
            warnings.append(wording.missed_peak(height - values[-1]))

    kept = result.weights > 0
    weighted = result.points[kept], result.weights[kept], result.modes[kept]
    is_sound = run.stage == NestedStage.IMPORTANCE
    if run.stage == NestedStage.OUT_OF_REACH or reach.is_cut_off(
        points, shrinkage.log_weights, periodic
    ):
        warnings.append(wording.OUT_OF_REACH)
        is_sound = False
    elif is_sound and reach.is_unresolved(*weighted):
        warnings.append(wording.UNRESOLVED)
        is_sound = False
    # No estimate is better than the rounding of its own sum.
    error = max(result.error, 1e-14 * (1 + abs(result.log_z)))
    recovered = math.exp(min(run.importance.log_recovered - result.log_z, 0))
    error = math.hypot(error, UNRECOVERED * recovered)
    # A walk stays in the mode where it began, so the modes' populations drift at random.
    drift = 2 * run.walk_totals.count / n_live**2 if result.estimator == "shrinkage" else 0.0
    modes = mode_table(weighted[2], weighted[1], result.log_z, error, drift)
    if len(modes.log_z) > max(1, n_live // _FEWEST_PER_MODE):
        warnings.append(wording.too_many_modes(len(modes.log_z), n_live))
    details = _facts(chain, run, values, shrinkage)
    details.update(
        estimator=result.estimator,
        shrinkage_log_z_err=by_volumes.error,
        insertion_p=p_value,
        modes_died=count_deaths(points, n_live, periodic),
        modes_unexplained=run.scouting.unexplained,
        recovered=recovered,
        importance_draws=len(fresh),
        independence=result.independence,
    )
    return Estimate(
        log_z=result.log_z,
        log_z_err=error,
        converged=is_sound,
        points=weighted[0],
        log_weights=np.log(weighted[1]),
        warnings=tuple(warnings),
        details=details,
        independence=result.independence,
        modes=modes,
        other_log_z={"shrinkage_log_z": by_volumes.log_z},
        find_values=functools.partial(_values_of, run.importance.proposal, fresh, values, kept),
    )


def _values_of(
    proposal: Proposal, fresh: np.ndarray, values: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """The log likelihoods of the points that are kept. Any fresh draws come before the dead."""
    if len(kept) > len(values):
        values = np.append(fresh[:, -2] + proposal.evaluate(fresh[:, :-2])[0], values)
    return values[kept]


def _all_points(run: NestedRun, records: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dead and live points, their log likelihoods, and the levels at which they die."""
    level, (points, values) = run.level, run.held_points()
    ties = level.ties
    if not len(values):
        # Stopped within its first batch, the run has only some draws from the prior to show.
        valued = run.batch.values[: run.calls.valued]
        finite = np.flatnonzero(np.isfinite(valued))
        points, values = run.batch.candidates[finite], valued[finite]
        ties += len(valued) - len(finite)
    dead = records.get("dead", np.zeros((0, points.shape[1] + 2)))
    last = final_levels(values, level.threshold, ties)
    levels = np.concatenate([records.get("levels", last[:0]), last])
    return np.concatenate([dead[:, :-2], points]), np.append(dead[:, -2], values), levels


def _rank_correlation(run: NestedRun, n_points: int) -> float:
    """Between the ranks at which slice walks began and ended, less its noise."""
    totals = run.walk_totals
    excess = totals.rank_product - 2 * math.sqrt(totals.count)
    return float(np.clip(excess / max(n_points, totals.count), 0, 0.95))


def _from_volumes(run: NestedRun, points: np.ndarray, shrinkage: Shrinkage) -> _Result:
    correlation = _rank_correlation(run, len(points))
    # What the walks fail to forget drifts through the population like a gene, and each such
    # coordinate adds about as much variance as the volumes do.
    drift = 1 + run.walk_totals.slow_coordinates / len(points)
    independence = (1 - correlation) / (1 + correlation) / drift
    error, modes = shrinkage.log_z_err / math.sqrt(independence), np.zeros(len(points), np.int64)
    weights = shrinkage.weights
    return _Result(shrinkage.log_z, error, "shrinkage", points, weights, modes, independence)


def _with_importance(
    run: NestedRun,
    by_volumes: _Result,
    fresh: np.ndarray,
    values: np.ndarray,
    shrinkage: Shrinkage,
    warnings: list[str],
) -> _Result:
    """The result once the fresh draws are counted. It adds to `warnings` if the two disagree."""
    log_proposal, modes = run.importance.proposal.evaluate(by_volumes.points)
    log_recovered = run.importance.log_recovered
    found = reweight(fresh[:, -2], values - log_proposal, shrinkage, log_recovered)
    if found is None:
        return by_volumes._replace(modes=modes)
    result = by_volumes._replace(
        points=np.concatenate([fresh[:, :-2], by_volumes.points]),
        weights=np.append(found.fresh_weights, found.dead_weights),
        modes=np.append(fresh[:, -1].astype(np.int64), modes),
        independence=1.0,
    )
    by_volumes = by_volumes._replace(log_z=float(np.logaddexp(by_volumes.log_z, log_recovered)))
    if found.log_z_err < by_volumes.error or log_recovered > -math.inf:
        result = result._replace(log_z=found.log_z, error=found.log_z_err, estimator="importance")
    gap = abs(found.log_z - by_volumes.log_z)
    if gap > _TOLERATED_GAP * math.hypot(by_volumes.error, found.log_z_err):
        warnings.append(wording.disagreement(by_volumes[:2], found[:2]))
        result = result._replace(error=max(result.error, gap / 2))
    return result


def _facts(
    chain: Chain, run: NestedRun, values: np.ndarray, shrinkage: Shrinkage
) -> dict[str, object]:
    n_live, walks = settings_of(chain).n_live, run.walk_totals.count
    sampler = "slice" if walks else "ellipsoids"
    if walks and chain.options.sampler == "auto" and len(values) - walks - n_live > n_live / 10:
        sampler = "ellipsoids and slice"
    if run.screen.screened:
        sampler += ", screened"
    shown = slice(None, None, 1 + len(values) // _TRACE_LENGTH)
    return {
        "sampler": sampler,
        "n_live": n_live,
        "iterations": max(len(values) - run.level.held, 0),
        "information": shrinkage.information,
        "trace_log_volume": shrinkage.log_volumes[shown],
        "trace_log_likelihood": values[shown],
        "trace_log_weight": shrinkage.log_weights[shown],
    }


def mode_table(
    modes: np.ndarray, weights: np.ndarray, log_z: float, error: float, drift: float
) -> ModeTable:
    """Each mode's evidence, with the modes numbered from the largest."""
    shares = np.bincount(modes, weights)
    order = np.argsort(-shares, kind="stable")
    modes, shares = np.argsort(order)[modes], shares[order][: np.count_nonzero(shares)]
    squares = np.bincount(modes, weights**2)
    variances = squares * (1 - shares) ** 2 + (squares.sum() - squares) * shares**2
    variances += shares * np.abs(1 - shares) * drift
    return ModeTable(modes, log_z + np.log(shares), np.sqrt(error**2 + variances / shares**2))


def _review_exploration(run: NestedRun, p_value: float, n_points: int) -> list[str]:
    warnings = []
    if p_value < _FALSE_ALARM:
        warnings.append(wording.uneven_ranks(p_value, by_slices=run.walk_totals.count > 0))
    if (correlation := _rank_correlation(run, n_points)) > _MOST_RANK_CORRELATION:
        warnings.append(wording.short_walks(correlation))
    if run.calls.nan:
        warnings.append(wording.nan_values(run.calls.nan, run.calls.total))
    return warnings

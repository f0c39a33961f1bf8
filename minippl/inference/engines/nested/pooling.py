"""Judges finished runs together, and asks for more where a mode may have been lost.

A run's small error covers only the modes that it found. So where modes died in the contraction, or
copies of a symmetric mode are missing, independent runs must agree. If they do not, one more stage
of importance sampling draws from all of their proposals, in every order of the exchangeable
components, and so counts each mode that any run found. The share of the posterior that only one
run found then measures what all of them may have missed (Good 1953).
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.inference.engines.nested import wording
from minippl.inference.engines.nested.estimate import UNRECOVERED, mode_table
from minippl.inference.engines.nested.importance import MOST_NUMBERS
from minippl.inference.engines.nested.losses import is_crowded
from minippl.inference.engines.nested.options import settings_of
from minippl.inference.engines.nested.proposal import Proposal
from minippl.inference.engines.nested.state import from_state
from minippl.inference.engines.nested.symmetry import Order, find_exchanges, group_of
from minippl.inference.protocol import Chain, Estimate, Finished, Pooled
from minippl.inference.running.merging import merge, resample, scatter_too_much

#: The total of runs to be reached in each round, and the factor on their live points.
_ROUNDS = ((4, 1), (7, 1), (10, 3))
#: Runs are added for a tolerance only if this many in all would reach it.
_MOST_RUNS = 100
#: Runs are pooled, however well they agree, if scouting recovered this share of one's posterior.
#: A smaller mode never holds more than a few live points, so runs that lose modes may all lack it.
_NOTABLE_SHARE = 0.01
#: Runs agree if no more than this share of the posterior was found by one of them alone.
_MOST_FOUND_ONCE = 0.1
#: A proposal misses a point where its density is this far below that of the best one.
_LOG_MISSED = math.log(1e-4)
#: The points at which an exchange must keep the likelihood, and whose images are looked for.
_IMAGES = 200
#: Copies are missing if more than this share of the images are missed.
_MOST_MISSED = 0.02
#: The runs' own points that show how much of the posterior the pooled proposal serves badly.
_WITNESSES = 2000
#: Ratios of posterior to proposal are capped here, which bounds their variance.
_LOG_CAP = math.log(300)
_LEAST_SERVED = 0.5
#: A screened run's modes drift if more than this share of its candidates came from walks.
_SOME_WALKS = 0.25


class _Likelihood:
    """The log likelihood of rows of points, with its calls counted. NaN counts as zero density."""

    def __init__(self, chain: Chain):
        self._function, self.calls = chain.target.bind("log_likelihood"), 0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        self.calls += len(points)
        values = self._function.batch(points)[:, 0]
        return np.where(np.isfinite(values), values, -np.inf)


def pool(chain: Chain, runs: Sequence[Finished]) -> Pooled:
    """The estimate from all runs so far, and the further ones that it needs."""
    pooled = _with_lost_modes(chain, runs)
    found, tolerance = pooled.estimate, chain.tolerance
    if pooled.more_runs or tolerance is None or chain.max_evals is not None or not found.converged:
        return pooled
    if chain.target.expensive and UNRECOVERED * found.details.get("recovered", 0) >= tolerance:
        return pooled  # an average of runs would hide this part of the error, and not lower it
    growth = min(found.log_z_err / tolerance, _MOST_RUNS) ** 2
    is_feasible = growth * len(runs) <= _MOST_RUNS and growth * found.points.size <= MOST_NUMBERS
    if growth <= 1 or not is_feasible or found.details["estimator"] == "pooled":
        return pooled
    # The steps do not depend on the tolerance, so that a checkpoint's runs serve a smaller one too.
    return pooled._replace(more_runs=max(1, len(runs) // 3), options=chain.options)


def _with_lost_modes(chain: Chain, runs: Sequence[Finished]) -> Pooled:
    estimates = [run.estimate for run in runs]
    merged = merge(estimates)
    is_sound = all(x.converged and math.isfinite(x.log_z) for x in estimates)
    if not (is_sound and chain.options.importance):
        return Pooled(merged)
    have_died = any(map(_may_have_lost_modes, estimates))
    if chain.target.expensive or chain.max_evals is not None:
        doubt = _doubt_among(runs)
        return Pooled(merged if doubt is None else _warned(merged, doubt))

    runs = sorted(runs, key=lambda run: -run.estimate.log_z)
    proposals = [from_state(run.state).importance.proposal for run in runs]
    samples = [_sample(run.estimate, _IMAGES, chain.rng) for run in runs]
    # These few calls are no part of any estimate, and are left out of its count.
    exchanges = find_exchanges(_Likelihood(chain), samples[0])
    needed = _with_missing_images(exchanges, proposals, samples)
    if not (have_died or needed):
        return Pooled(merged)
    if len(runs) < _ROUNDS[0][0]:
        return _with_more(chain, _warned(merged, wording.MODES_DIED), len(runs), 0)

    log_z, errors = np.transpose([(x.log_z, x.log_z_err) for x in estimates])
    have_lost = max(x.details["recovered"] for x in estimates) > _NOTABLE_SHARE
    if not (needed or have_lost or scatter_too_much(log_z, errors)):
        note = wording.runs_agree(len(runs))
        return Pooled(dataclasses.replace(merged, notes=(note,)))
    likelihood = _Likelihood(chain)
    mixture = _Mixture(proposals, group_of(needed, exchanges, chain.target.cube_dim))
    pooled = _pooled_to_tolerance(chain, likelihood, mixture, estimates, merged)
    if pooled is None:
        return Pooled(_warned(merged, wording.MODES_NOT_POOLED), likelihood.calls)
    if (found_once := pooled.details["found_once"]) <= _MOST_FOUND_ONCE:
        return Pooled(pooled, likelihood.calls)
    doubtful = _warned(pooled, wording.found_once(found_once, len(runs)))
    return _with_more(chain, doubtful, len(runs), likelihood.calls)


def _may_have_lost_modes(run: Estimate) -> bool:
    count = 0 if run.modes is None else len(run.modes.log_z)
    has_lost = run.details["modes_died"] > 0 or run.details["recovered"] > _NOTABLE_SHARE
    return has_lost or is_crowded(count, run.details["n_live"])


def _doubt_among(runs: Sequence[Finished]) -> str | None:
    """The warning for runs that get no others. Enough of them check each other by their scatter."""
    if len(runs) < _ROUNDS[0][0]:
        return next(filter(None, map(_doubt_of, runs)), None)
    least = min(run.estimate.details["recovered"] for run in runs)
    return wording.recovered(least) if least > _MOST_FOUND_ONCE else None


def _doubt_of(run: Finished) -> str | None:
    """The warning for a run that has to stand alone, if it has lost modes or may have."""
    details, own = run.estimate.details, from_state(run.state)
    if details["recovered"] > _MOST_FOUND_ONCE:
        return wording.recovered(details["recovered"])
    # Draws from ellipsoids keep the modes in balance, where walks let them drift.
    has_drifted = own.walk_totals.count > 0 or own.screen.walked > _SOME_WALKS * own.screen.screened
    is_unsure = details["modes_unexplained"] > 0 or has_drifted
    return wording.MODES_DIED if is_unsure and _may_have_lost_modes(run.estimate) else None


def _with_more(chain: Chain, estimate: Estimate, made: int, calls: int) -> Pooled:
    for total, factor in _ROUNDS:
        if made < total:
            options = dataclasses.replace(chain.options, n_live=factor * settings_of(chain).n_live)
            return Pooled(estimate, calls, total - made, options)
    return Pooled(estimate, calls)


def _warned(estimate: Estimate, warning: str) -> Estimate:
    return dataclasses.replace(estimate, warnings=(*estimate.warnings, warning))


def _sample(estimate: Estimate, count: int, rng: np.random.Generator) -> np.ndarray:
    return estimate.points[np.resize(resample(estimate.log_weights, 1.0, rng)[0], count)]


def _with_missing_images(
    exchanges: Sequence[Order], proposals: Sequence[Proposal], samples: Sequence[np.ndarray]
) -> list[Order]:
    """The exchanges that carry some of a run's posterior to where that run found none."""
    is_needed = np.zeros(len(exchanges), bool)
    for proposal, points in zip(proposals, samples) if exchanges else ():
        images = np.concatenate([points, *[points[:, order] for order in exchanges]])
        own, *others = proposal.evaluate(images)[0].reshape(-1, len(points))
        is_needed |= np.mean(others - own < _LOG_MISSED, axis=1) > _MOST_MISSED
    return [order for order, own in zip(exchanges, is_needed) if own]


class _Mixture(NamedTuple):
    """Equal shares of each run's proposal, in each order of the coordinates."""

    proposals: Sequence[Proposal]
    group: Sequence[Order]

    def draw(self, rng: np.random.Generator, each: int) -> np.ndarray:
        parts = [x.draw(rng, each)[:, order] for x in self.proposals for order in self.group]
        return np.concatenate(parts)

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density of each part (rows) at each point, and the mode that it sees there."""
        found = [x.evaluate(points[:, order]) for x in self.proposals for order in self.group]
        densities, modes = map(np.array, zip(*found))
        return densities, modes


def _pooled_to_tolerance(
    chain: Chain,
    likelihood: _Likelihood,
    mixture: _Mixture,
    estimates: Sequence[Estimate],
    merged: Estimate,
) -> Estimate | None:
    """Importance sampling from the mixture, repeated with more draws while a tolerance needs it."""
    wanted = chain.options.importance_draws or 2 * settings_of(chain).effective_draws
    numbers_per_draw = chain.target.cube_dim + len(mixture.proposals) * len(mixture.group)
    while True:
        found = _pooled(chain, likelihood, mixture, estimates, merged, wanted)
        if found is None or chain.tolerance is None:
            return found
        wanted *= 4
        is_in_reach = found.details["unfound"] < chain.tolerance < found.log_z_err
        if not is_in_reach or wanted * numbers_per_draw > MOST_NUMBERS:
            return found


def _pooled(
    chain: Chain,
    likelihood: _Likelihood,
    mixture: _Mixture,
    estimates: Sequence[Estimate],
    merged: Estimate,
    wanted: int,
) -> Estimate | None:
    """Importance sampling from the mixture. None means that it serves the posterior too badly.

    The cap on the ratios, and the correction for it, are those of `importance.reweight`.
    """
    parts = len(mixture.proposals) * len(mixture.group)
    fresh = mixture.draw(chain.rng, math.ceil(wanted / parts))
    points = np.concatenate([fresh, _sample(merged, _WITNESSES, chain.rng)])
    values, (densities, modes) = likelihood(points), mixture.evaluate(points)
    ratios = values - np.logaddexp.reduce(densities) + math.log(parts)

    log_z = max(x.log_z for x in estimates)
    for _ in range(3):
        cap = log_z + _LOG_CAP
        capped = np.exp(np.minimum(ratios[: len(fresh)] - cap, 0))
        served = np.exp(np.minimum(cap - ratios[len(fresh) :], 0))
        if not capped.any() or (share := served.mean()) < _LEAST_SERVED:
            return None
        log_z = cap + math.log(capped.mean() / share)
    weights = np.append(share * capped / capped.sum(), (1 - served) / len(served))

    finds = densities > densities.max(axis=0) + _LOG_MISSED
    finders = finds.reshape(len(mixture.proposals), len(mixture.group), -1).any(axis=1).sum(axis=0)
    found_once = float(weights @ (finders == 1))
    sampling = capped.std(ddof=1) / capped.mean() / math.sqrt(len(fresh))
    # The part that is not served rests on a few correlated points, and is uncertain by half.
    # Draws above the cap measure the same part, and may find more of it.
    excess = np.exp(np.minimum(ratios[: len(fresh)] - cap, math.log(10))).mean() / capped.mean() - 1
    # A mode that some runs missed stands for others like it that all did.
    all_missed = (1 - finders / len(mixture.proposals)) ** len(mixture.proposals)
    unfound = math.hypot(weights @ np.where(finders == 1, 1, all_missed), _NOTABLE_SHARE)
    error = math.hypot(sampling, max((1 - share) / 2, excess), unfound)

    kept = weights > 0
    given = dict.fromkeys(warning for own in estimates for warning in own.warnings)
    warnings = [x for x in given if not isinstance(x, wording.AboutVolumes)]
    labels = _common_modes(densities, modes, finds, values)
    return dataclasses.replace(
        merged,
        log_z=log_z,
        log_z_err=error,
        points=points[kept],
        log_weights=np.log(weights[kept]),
        find_values=values[kept].copy,
        independence=1.0,
        modes=mode_table(labels[kept], weights[kept], log_z, error, 0.0),
        warnings=tuple(map(wording.in_one_run, warnings)),
        notes=(wording.pooled(len(estimates), len(mixture.group)),),
        details={
            **merged.details,
            "estimator": "pooled",
            "found_once": found_once,
            "unfound": unfound,
            "independence": 1.0,
        },
    )


def _common_modes(
    densities: np.ndarray, modes: np.ndarray, finds: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """A label for each point. A mode takes its name from the first part that finds its top."""
    names = modes + (modes.max() + 1) * np.arange(len(modes))[:, None]
    best = names[densities.argmax(axis=0), np.arange(len(values))]
    labels = np.empty_like(best)
    for name in np.unique(best):
        members = np.flatnonzero(best == name)
        top = members[values[members].argmax()]
        labels[members] = names[finds[:, top].argmax(), top]
    return labels

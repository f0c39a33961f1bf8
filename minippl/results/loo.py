"""Leave-one-out cross-validation: by Pareto-smoothed weights, and by refitting where they fail.

The estimator is ArviZ's, and the tests hold it to ArviZ's numbers. It is not called, because 0.x
gives no Monte Carlo error, and 1.x raises on a term whose largest ratios are equal, as they are
for a discrete latent. The engines need the same smoothing without the time that its import takes.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import compress, pairwise
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from minippl.errors import ModelError, warn
from minippl.results import elements
from minippl.results.bridging import Bridged, bridge, error_of_mean, relative_to_mean
from minippl.results.contents import FitContents
from minippl.results.description import Description, Draws, Predictor
from minippl.results.diagnostics import ess_mean
from minippl.results.importance import log_sum_exp, pareto_k_limit, pareto_smooth
from minippl.results.scores import Score
from minippl.results.text import counted, listing

#: More observations than this that need a refit call for K-fold cross-validation instead.
MOST_REFITS = 20
#: A refit aims at this Monte Carlo error, and adds so many fits in between to reach it.
GOAL_ERROR, _MOST_RUNGS = 0.1, 12
#: An observation's score with a larger error than this is reported as unreliable.
LARGEST_ERROR = 0.3


class LogDensity(NamedTuple):
    """A log predictive density, and its Monte Carlo error."""

    value: float
    error: float


class _Reweighted(NamedTuple):
    """One observation's score by importance weights."""

    value: float
    pareto_k: float
    #: Its score without leaving it out.
    in_sample: float
    #: For each draw, a number whose mean over the draws errs as `value` does.
    influence: np.ndarray


def refit_budget(refit: bool | int | None, predictor: Predictor | None) -> int:
    """The most observations for which to refit. A black box is not refitted unasked."""
    if refit is None:
        refit = predictor is not None and not predictor.calls_black_box()
    if isinstance(refit, bool):
        return MOST_REFITS * refit
    if not isinstance(refit, Integral) or refit < 0:
        raise ModelError(f"refit is True, False or the most observations to refit, not {refit!r}.")
    return int(refit)


@dataclass
class Refitter:
    """Finds the density of some observations given all the others, by fitting without them.

    That density is the ratio of the evidences with and without them. A plain average over the
    refit's draws would be poor for the very outliers that need it, so the two fits are bridged.
    Where they overlap too little, fits with the observations at powers between 0 and 1 join them.
    """

    predictor: Predictor
    description: Description
    options: Mapping[str, Any]
    rng: np.random.Generator
    #: The warnings of all its fits.
    warnings: list[str] = field(default_factory=list)

    def log_density(self, held: Draws, known: Mapping[float, np.ndarray]) -> LogDensity:
        """`held` masks the terms of each site. `known` has their sum at the draws of some fits.

        Its keys are the powers to which those fits raised the terms.
        """
        rungs = dict(known)
        for power in (0.0, 1.0):
            if power not in rungs:
                rungs[power] = self._terms_at(held, power)
        while True:
            powers = sorted(rungs)
            steps = [bridge((b - a) * rungs[b], (b - a) * rungs[a]) for a, b in pairwise(powers)]
            error = _error(steps)
            is_last = len(rungs) - 2 >= _MOST_RUNGS
            if error <= GOAL_ERROR or is_last or not self.predictor.can_temper():
                return LogDensity(sum(step.log_ratio for step in steps), error)
            worst = int(np.argmax([_error([step]) for step in steps]))
            power = _between(rungs, *powers[worst : worst + 2])
            rungs[power] = self._terms_at(held, power)

    def _terms_at(self, held: Draws, power: float) -> np.ndarray:
        powers = {name: np.where(mask, power, 1.0) for name, mask in held.items()}
        options = {"progress": False, **self.options, "seed": int(self.rng.integers(2**62))}
        draws, warnings = self.predictor.refit(powers, options)
        self.warnings += warnings
        terms = self.predictor.pointwise_log_likelihood(draws, self.description)
        return np.sum([terms[name][:, :, mask].sum(axis=-1) for name, mask in held.items()], axis=0)


def _error(steps: list[Bridged]) -> float:
    """The error of the sum of the steps from fit to fit."""
    # A fit in between errs the same way in both of its steps.
    from_below = [0.0, *[step.target_error for step in steps]]
    from_above = [*[step.proposal_error for step in steps], 0.0]
    # Without any overlap a step is a guess within the gap, which its errors do not show.
    gaps = [-math.log(np.clip(step.overlap, sys.float_info.min, 1)) for step in steps]
    return math.hypot(*np.add(from_below, from_above), *gaps)


def _between(rungs: Mapping[float, np.ndarray], low: float, high: float) -> float:
    """A power that halves the way. It is nearer to the end at which the terms vary more."""
    with np.errstate(all="ignore"):
        share = 1 / (1 + np.sqrt(rungs[low].std() / rungs[high].std()))
    return low + (high - low) * float(np.clip(np.nan_to_num(share, nan=0.5), 1e-3, 0.9))


def leave_one_out(fit: FitContents, chosen: Draws, refitter: Refitter | None, budget: int) -> Score:
    """The score of the observations whose pointwise log likelihood is `chosen`."""
    columns = [x for own in chosen.values() for x in np.moveaxis(own.reshape(*fit.shape, -1), 2, 0)]
    if not columns:
        raise ModelError("There is no observation to leave out: the model has no data.")
    pointwise, errors, pareto_k, in_sample = np.empty((4, len(columns)))
    influence = np.zeros(fit.shape)
    for k, column in enumerate(columns):
        pointwise[k], pareto_k[k], in_sample[k], own = _reweighted(column, fit.sample_size)
        errors[k] = error_of_mean(own, fit.sample_size)
        influence += np.nan_to_num(own)

    limit = pareto_k_limit(min(influence.size, fit.sample_size or influence.size))
    failed = [int(k) for k in np.argsort(-pareto_k, kind="stable") if pareto_k[k] > limit]
    refitted = sorted(failed[:budget]) if refitter else []
    labels = _labels(chosen, fit.description)
    warnings = ["The fit has warnings of its own, which hold for this score."] * bool(fit.warnings)
    if refitter:
        for k in refitted:
            influence -= np.nan_to_num(_reweighted(columns[k], fit.sample_size).influence)
            pointwise[k], errors[k] = refitter.log_density(_mask(chosen, k), {1.0: columns[k]})
        inexact = [labels[k] for k in refitted if not errors[k] <= LARGEST_ERROR]
        warnings += refit_warnings(refitter.warnings, inexact)
    if left := [labels[k] for k in failed if k not in refitted]:
        remedy = f"Pass refit={len(failed)}" if refitter else "Pass the model, to refit them"
        warnings.append(
            f"Pareto k is above {limit:.2g} for {counted(len(left), 'observation')} that had no "
            f"refit ({listing(left)}), so elpd is probably too high. {remedy}, or use mp.kfold."
        )
    if len(columns) == 1:
        warnings.append(
            f"The likelihood has the one term {labels[0]}, so leaving it out leaves no data. "
            "Observe the points one by one, or as a process such as mp.GaussianProcess."
        )
    for message in warnings:
        warn(message)
    return Score(
        name=fit.description.name,
        method="leave-one-out",
        pointwise=pointwise,
        pointwise_mcse=errors,
        mcse=math.hypot(error_of_mean(influence, fit.sample_size), *errors[refitted]),
        labels=labels,
        data=scored_data(fit.description, chosen),
        pareto_k=pareto_k,
        p_loo=float(np.sum(in_sample - pointwise)),
        refitted=refitted,
        warnings=warnings,
    )


def refit_warnings(of_fits: list[str], inexact: list[str]) -> list[str]:
    """What is wrong with the refits. `inexact` names the observations whose error stayed large."""
    messages = [f"A refit warned: {message}" for message in of_fits[:1]]
    if inexact:
        messages.append(
            f"The score of {listing(inexact)} has a Monte Carlo error above {LARGEST_ERROR}. "
            "Pass more draws=, or let the model allow for outliers."
        )
    return messages


def scored_data(description: Description, names: Iterable[str]) -> np.ndarray:
    """The data of these sites, end to end and without their gaps."""
    parts = [description.recorded(x).ravel() for x in names if x in description.observed]
    data = np.concatenate([np.zeros(0), *parts])
    return data[~np.isnan(data)]


def _labels(terms: Draws, description: Description) -> list[str]:
    """The name of each term. Gaps in the data have no terms, and keep their places."""
    found: list[str] = []
    for name, own in terms.items():
        data = description.recorded(name) if name in description.observed else np.zeros(0)
        present = ~np.isnan(data).ravel()
        if not present.all() and own.shape[2:] == (present.sum(),):
            found += compress(elements.labels({name: data[None, None]}, description), present)
        else:
            found += elements.labels({name: own}, description)
    return found


def _reweighted(terms: np.ndarray, sample_size: float | None) -> _Reweighted:
    in_sample = log_sum_exp(terms) - math.log(terms.size)
    size = sample_size or float(ess_mean(relative_to_mean(terms)))
    efficiency = min(size / terms.size, 1.0) if size > 0 else 1.0
    log_weights, pareto_k = pareto_smooth(-terms, efficiency)
    log_weights = log_weights.reshape(terms.shape)
    weighted = log_weights + terms
    influence = relative_to_mean(weighted) - relative_to_mean(log_weights)
    return _Reweighted(log_sum_exp(weighted), pareto_k, in_sample, influence)


def _mask(terms: Draws, position: int) -> dict[str, np.ndarray]:
    """The term at this position among those of all sites, as a mask of its own site."""
    for name, values in terms.items():
        shape = values.shape[2:]
        if position < math.prod(shape):
            return {name: (np.arange(math.prod(shape)) == position).reshape(shape)}
        position -= math.prod(shape)
    raise IndexError(position)

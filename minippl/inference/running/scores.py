"""The log likelihood and the log prior of each draw or point.

An engine has recorded their sum, so the prior alone is evaluated: no likelihood is called. Even
that waits until someone asks, since compiling it would show in the time of an easy fit.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import numpy as np

from minippl.inference.protocol import Block, Estimate
from minippl.results.contents import SCORES, PartlyDeferred
from minippl.results.fit import Fit
from minippl.target import Target


def add_to_chains(fit: Fit, target: Target) -> None:
    """Give the scores to a fit by Markov chains, unless they would take calls of a black box."""
    logp = fit.stats.get("lp")
    if fit.unconstrained is not None and (logp is not None or not target.expensive):
        find = functools.partial(_of_chains, target, fit.unconstrained, logp)
        fit.stats = PartlyDeferred(fit.stats, SCORES, find)


def add_to_resampled(fit: Fit, of_points: Callable[[], Block], chosen: np.ndarray) -> None:
    """Give the scores to a fit whose draws are the `chosen` among weighted points."""
    fit.stats = PartlyDeferred(
        fit.stats, SCORES, lambda: {name: x[chosen][None] for name, x in of_points().items()}
    )


def of_points(target: Target, estimate: Estimate) -> Block:
    """The scores of an estimate's points."""
    assert estimate.find_values is not None
    prior, values = _prior(target), estimate.find_values()
    if not estimate.in_cube:
        found = _of_chains(target, estimate.points[None], values[None])
        return {name: rows[0] for name, rows in found.items()}
    # The cube's function also has the prior's factors, and the weights of any stand-in for it.
    of_prior = prior.bind("log_likelihood").batch(estimate.points)[:, 0]
    latents = prior.prior_transform(estimate.points, np.random.default_rng(0))
    return {"log_lik": values - of_prior, "log_prior": prior.log_prob(latents, in_cube=True)}


def _of_chains(target: Target, x: np.ndarray, logp: np.ndarray | None) -> Mapping[str, np.ndarray]:
    def at_draws(own: Target) -> np.ndarray:
        rows = x.reshape(x.shape[0] * x.shape[1], x.shape[2])
        return own.bind("logp").batch(rows).reshape(x.shape[:2])

    prior = _prior(target)
    logp = at_draws(target) if logp is None else logp
    return {"log_lik": logp - at_draws(prior), "log_prior": at_draws(prior.without_jacobian())}


def _prior(target: Target) -> Target:
    prior = target.without_likelihood()
    assert prior is not None
    return prior

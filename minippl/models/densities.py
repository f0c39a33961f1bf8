"""Densities that are hard in one way each, and whose moments and evidence are known."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import minippl as mp
from minippl.models.inputs import check_rows, count, numbers


@dataclass(frozen=True)
class KnownDensity:
    """A model with a variable ``"x"``, the exact moments of `x`, and the exact log evidence."""

    #: The model, ready to fit.
    model: mp.Model
    #: The exact posterior mean of `x`.
    mean: np.ndarray
    #: The exact posterior standard deviation of `x`.
    sd: np.ndarray
    #: The exact log evidence.
    log_z: float


def correlated_gaussian(
    dim: int = 20, correlation: float = 0.9, sd: ArrayLike | None = None
) -> KnownDensity:
    """The covariance is sd[i] sd[j] correlation^|i - j|. By default `sd` runs from 0.1 to 10."""
    index = np.arange(count("dim", dim))
    sd = np.logspace(-1, 1, dim) if sd is None else numbers("sd", sd, (0, 1)) * np.ones(dim)
    covariance = np.outer(sd, sd) * correlation ** np.abs(index[:, None] - index)

    @mp.model
    def correlated_gaussian() -> None:
        mp.sample("x", mp.MultivariateNormal(np.zeros(dim), covariance_matrix=covariance))

    return KnownDensity(correlated_gaussian(), np.zeros(dim), sd, 0.0)


def funnel(dim: int = 10, centred: bool = True) -> KnownDensity:
    """Neal's funnel: x[0] = v ~ Normal(0, 3), and the rest are Normal(0, exp(v / 2)).

    ``centred=False`` writes the same density in non-centred form.
    """
    rest = count("dim", dim, 2) - 1

    @mp.model
    def funnel() -> None:
        v = mp.sample("v", mp.Normal(0, 3))
        if centred:
            spokes = mp.sample("spokes", mp.Normal(0, np.exp(v / 2)), shape=rest)
        else:
            spokes = np.exp(v / 2) * mp.sample("z", mp.Normal(0, 1), shape=rest)
        mp.deterministic("x", np.append(v, spokes))

    return KnownDensity(funnel(), np.zeros(dim), np.append(3, np.full(rest, math.exp(9 / 4))), 0.0)


def banana(dim: int = 8, bend: float = 0.03) -> KnownDensity:
    """x[0] ~ Normal(0, 10), x[1] ~ Normal(bend (x[0]² - 100), 1), and standard normals."""
    rest = count("dim", dim, 2) - 2

    @mp.model
    def banana() -> None:
        along = mp.sample("along", mp.Normal(0, 10))
        across = mp.sample("across", mp.Normal(bend * (along**2 - 100), 1))
        others = mp.sample("others", mp.Normal(0, 1), shape=rest)
        mp.deterministic("x", np.concatenate([np.stack([along, across]), others]))

    sd = np.array([10, math.sqrt(1 + 2e4 * bend**2), *[1] * rest])
    return KnownDensity(banana(), np.zeros(dim), sd, 0.0)


def normal_mixture(
    weights: ArrayLike = (0.1, 0.5, 0.4),
    loc: ArrayLike = (-1.0, 0.0, 1.0),
    scale: ArrayLike = (0.3, 0.2, 0.3),
) -> KnownDensity:
    """One variable with the density Σₖ weights[k] Normal(loc[k], scale[k])."""
    check_rows(weights=weights, loc=loc, scale=scale)
    weights, loc, scale = numbers("weights", weights), numbers("loc", loc), numbers("scale", scale)

    @mp.model
    def normal_mixture() -> None:
        mp.sample("x", mp.Mixture(weights, [mp.Normal(m, s) for m, s in zip(loc, scale)]))

    mean = weights @ loc
    return KnownDensity(
        normal_mixture(), mean, np.sqrt(weights @ (scale**2 + (loc - mean) ** 2)), 0.0
    )


def eggbox() -> KnownDensity:
    """Eighteen equal peaks: x ~ U(0, 10π)², and log L = (2 + cos(x[0] / 2) cos(x[1] / 2))⁵."""

    def log_likelihood(a: Any, b: Any) -> Any:
        return (2 + np.cos(a / 2) * np.cos(b / 2)) ** 5

    @mp.model
    def eggbox() -> None:
        mp.factor("peaks", log_likelihood(*mp.sample("x", mp.Uniform(0, 10 * np.pi), shape=2)))

    grid = (np.arange(1000) + 0.5) * (10 * np.pi / 1000)
    marginal = np.exp(log_likelihood(grid[:, None], grid)).mean(axis=1)
    mean = np.average(grid, weights=marginal)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=marginal))
    return KnownDensity(eggbox(), np.full(2, mean), np.full(2, sd), math.log(marginal.mean()))


def shells(dim: int = 2) -> KnownDensity:
    """Two thin spheres: x ~ U(-6, 6), L = Σ± Normal(‖x ± c‖ | 2, 0.1), c = (3.5, 0, ...)."""
    centre, radius = 3.5 * np.eye(count("dim", dim))[0], mp.Normal(2, 0.1)

    @mp.model
    def shells() -> None:
        x = mp.sample("x", mp.Uniform(-6, 6), shape=dim)
        left, right = (radius.log_prob(np.linalg.norm(x - c)) for c in (-centre, centre))
        mp.factor("shells", np.logaddexp(left, right))

    # The prior's walls lie five widths outside the shells, and cut off under 10⁻⁶ of their mass.
    r, width = np.linspace(1, 4, 3000, retstep=True)
    log_area = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    log_mass = radius.log_prob(r) + (dim - 1) * np.log(r) + log_area + math.log(width)
    log_shell = float(mp.logsumexp(log_mass))
    sd = np.sqrt(centre**2 + np.exp(log_mass - log_shell) @ r**2 / dim)
    return KnownDensity(shells(), np.zeros(dim), sd, math.log(2) + log_shell - dim * math.log(12))

"""Fits a surrogate to draws alone, by score matching (Strathmann et al. 2015).

For f = θ·φ on top of a base density with score s, the objective Σₙ [∇²f + s·∇f + ½‖∇f‖²] is
½ θ·Cθ - b·θ. Both b and C are sums over the draws, so folds of the chain add and subtract.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from minippl.inference.kernels.surrogate_layout import Basis
from minippl.inference.surrogates.surrogate import Surrogate, squared_distances

_SIZE = 100
_FOLDS = 4
_MAX_DRAWS = 4000
# The kernel's σ, per dimension.
_BANDWIDTHS = (1.0, 4.0, 16.0)
_RIDGES = 10.0 ** np.arange(-8, 2)

Sums = tuple[np.ndarray, np.ndarray]


def gaussian_sums(z: np.ndarray, score: np.ndarray, centres: np.ndarray, sigma: float) -> Sums:
    """b and C for φⱼ = exp(-‖z - centres[j]‖²/σ), given the base's score at each draw."""
    squares = squared_distances(z, centres)
    k = np.exp(-squares / sigma)
    outward = np.sum(score * z, axis=1)[:, None] - score @ centres.T
    b = 2 / sigma * np.sum(k * (z.shape[1] - 2 / sigma * squares + outward), axis=0)
    # (z - cᵢ)·(z - cⱼ) is half of ‖z - cᵢ‖² + ‖z - cⱼ‖² - ‖cᵢ - cⱼ‖².
    mixed = (k * squares).T @ k
    return b, 2 / sigma**2 * (mixed + mixed.T - (k.T @ k) * squared_distances(centres, centres))


def fourier_sums(z: np.ndarray, score: np.ndarray, waves: np.ndarray, phases: np.ndarray) -> Sums:
    """b and C for φⱼ = cos(waves[j]·z + phases[j]), given the base's score at each draw."""
    angles = z @ waves.T + phases
    sines = np.sin(angles)
    b = np.sum(np.cos(angles) * np.sum(waves**2, axis=1) + sines * (score @ waves.T), axis=0)
    return b, (sines.T @ sines) * (waves @ waves.T)


def fit_gaussian(
    draws: np.ndarray, mean: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An earlier mean and root of a covariance, moved toward the draws' as far as they deserve."""
    z = np.linalg.solve(factor, (draws - mean).T).T
    # Short moves add up to an independent draw only slowly.
    effective = np.sum(np.minimum(np.mean(np.diff(z, axis=0) ** 2, axis=1), 1)) / 3
    share = effective / (effective + 2 * mean.size)
    shift = share * z.mean(axis=0)
    covariance = share * (z - shift).T @ (z - shift) / len(z) + (1 - share) * np.eye(mean.size)
    return mean + factor @ shift, factor @ np.linalg.cholesky(covariance)


def fit_draws(
    variant: str, draws: np.ndarray, mean: np.ndarray, factor: np.ndarray, rng: np.random.Generator
) -> Surrogate:
    """The Gaussian of this mean and root of a covariance, with a correction fitted to the draws."""
    whiten = np.linalg.inv(factor)
    z = (draws[:: -(-len(draws) // _MAX_DRAWS)] - mean) @ whiten.T
    surrogate = (_fit_lite if variant == "lite" else _fit_finite)(z, rng)
    # The draws say nothing of what lies beyond them, so there the force fades to a random walk.
    edge = np.quantile(surrogate.evaluate(z)[0], 0.1)
    return surrogate._replace(link=np.array([-edge, 1 / np.sqrt(mean.size)])).unwhitened(
        mean, whiten
    )


def drop_if_harmful(surrogate: Surrogate, x: np.ndarray, logp: np.ndarray) -> Surrogate:
    """The surrogate, or its Gaussian alone if that is nearer to the log densities `logp` at `x`.

    Score matching assumes a density that fades smoothly, and piles mass against a hard wall.
    """
    seen = np.isfinite(logp)

    def misfit(candidate: Surrogate) -> float:
        errors = candidate.evaluate(x[seen])[0] - logp[seen]
        return np.median(np.abs(errors - np.median(errors))) if errors.size else 0.0

    return min(surrogate, _gaussian_part(surrogate), key=misfit)


def _gaussian_part(surrogate: Surrogate) -> Surrogate:
    dim = surrogate.origin.size
    plain = Surrogate.quadratic(surrogate.linear, surrogate.hessian)
    return plain._replace(origin=surrogate.origin, link=np.array([dim / 2 + dim**0.5, dim**-0.5]))


def _fit_lite(z: np.ndarray, rng: np.random.Generator) -> Surrogate:
    """A standard normal plus Gaussian kernels on a subsample of the whitened chain `z`."""
    distinct = np.unique(z, axis=0, return_index=True)[1]
    chosen = rng.choice(distinct, min(_SIZE, distinct.size), replace=False)
    centres = z[chosen]
    sigma, weights = _cross_validate(
        z, lambda part, sigma: gaussian_sums(part, -part, centres, sigma), chosen
    )
    return Surrogate.standard_normal(z.shape[1])._replace(
        basis=Basis.GAUSSIAN,
        projection=np.eye(z.shape[1]) / np.sqrt(sigma),
        centres=centres.T / np.sqrt(sigma),
        weights=weights,
    )


def _fit_finite(z: np.ndarray, rng: np.random.Generator) -> Surrogate:
    """A standard normal plus random Fourier features of the same kernel."""
    waves, phases = rng.standard_normal((_SIZE, z.shape[1])), rng.uniform(0, 2 * np.pi, _SIZE)
    sigma, weights = _cross_validate(
        z,
        lambda part, sigma: fourier_sums(part, -part, waves * np.sqrt(2 / sigma), phases),
        np.full(_SIZE, -1),
    )
    return Surrogate.standard_normal(z.shape[1])._replace(
        basis=Basis.FOURIER,
        projection=waves * np.sqrt(2 / sigma),
        centres=phases[None],
        weights=weights,
    )


def _cross_validate(
    z: np.ndarray, sums: Callable[[np.ndarray, float], Sums], homes: np.ndarray
) -> tuple[float, np.ndarray]:
    """The bandwidth and weights that score best on left-out stretches of the chain.

    The folds are contiguous because neighbouring draws are alike. For the same reason a function
    centred on a left-out draw, whose index is in `homes`, is left out with it.
    """
    edges = np.linspace(0, len(z), _FOLDS + 1).astype(int)
    # The base alone scores 0, and stays unless something beats it.
    least, best = 0.0, (1.0, np.zeros(homes.size))
    for sigma in np.multiply(_BANDWIDTHS, z.shape[1]):
        folds = [sums(z[low:high], sigma) for low, high in pairwise(edges)]
        b, c = (np.sum(part, axis=0) for part in zip(*folds))
        ridges = _RIDGES * np.trace(c) / len(c) + 1e-100
        scores = np.zeros(ridges.size)
        for (held_b, held_c), low, high in zip(folds, edges, edges[1:]):
            used = np.flatnonzero((homes < low) | (homes >= high))
            block = np.ix_(used, used)
            spectrum, axes = np.linalg.eigh((c - held_c)[block])
            theta = axes @ (((b - held_b)[used] @ axes)[:, None] / (spectrum[:, None] + ridges))
            scores += np.sum(theta * (held_c[block] @ theta / 2 - held_b[used, None]), axis=0)
        if scores.min() < least:
            ridge = ridges[scores.argmin()] * np.eye(len(c))
            least, best = scores.min(), (sigma, np.linalg.solve(c + ridge, b))
    return best

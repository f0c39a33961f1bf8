"""A density close to the posterior, from which importance sampling draws and modes are read.

It is a mixture of normals in probit coordinates. There the prior is the standard normal, so a
direction that the data leave free is fitted exactly, and no draw falls outside the cube.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from minippl.inference.engines.nested.clusters import (
    fewest_points,
    find_clusters,
    find_seams,
    inside_cube,
    log_determinants,
    turn,
)
from minippl.inference.engines.nested.modes import group_components
from minippl.inference.parts.normal_mixture import (
    refit_components,
    responsibilities,
    squared_distances,
)

_EM_STEPS = 8
#: Whatever the fit says, the prior and each widened copy keep these shares: they guard the tails.
_PRIOR_SHARE, _LEAST_SHARES = 0.01, np.array([0.0, 0.05, 0.04, 0.02])
#: The share of a component that `with_peak` adds, and how that is split among its widths.
_PEAK_SHARE, _PEAK_WIDTH_SHARES = 0.25, np.array([0.5, 0.25, 0.15, 0.1])
#: Phases are apart by this much more than the scatter of a normal posterior's log likelihood.
_PHASE_GAP, _STRAYS = 2.0, 5


class Proposal(NamedTuple):
    """Normal components, each in several widths, and the prior."""

    seams: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    #: The probability of each component (rows) in each width (columns).
    shares: np.ndarray
    #: The mode to which each component belongs.
    modes: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points in the unit cube."""
        dim = self.means.shape[1]
        chosen = rng.choice(self.shares.size + 1, count, p=[*self.shares.flat, _PRIOR_SHARE])
        component, width = np.divmod(chosen, self.shares.shape[1])
        z, widths = rng.standard_normal((count, dim)), _widths(dim)
        for k, (mean, factor) in enumerate(zip(self.means, self.factors)):
            rows = np.flatnonzero(component == k)
            z[rows] = mean + (z[rows] * widths[width[rows], None]) @ factor.T
        return inside_cube(turn(ndtr(z), self.seams, back=True))

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density at points of the unit cube, and the mode to which each belongs."""
        log_density, mode = np.empty(len(points)), np.empty(len(points), np.int64)
        step = 1 + 50_000 // len(self.means)
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            z = _probit(points[rows], self.seams)
            densities, log_unit = _relative_densities(z, self.means, self.factors)
            parts = np.einsum("kw,kwn->kn", self.shares, densities)
            log_density[rows] = np.logaddexp(np.log(parts.sum(0)) + log_unit, np.log(_PRIOR_SHARE))
            mode[rows] = self.modes[parts.argmax(0)]
        return log_density, mode


def fit_proposal(
    points: np.ndarray,
    log_likelihood: np.ndarray,
    weights: np.ndarray,
    periodic: tuple[int, ...],
    rng: np.random.Generator,
) -> Proposal:
    """The mixture for weighted posterior points of the unit cube."""
    matter = weights > 1e-9 * weights.max()
    points, log_likelihood = points[matter], log_likelihood[matter]
    weights = weights[matter] / weights[matter].sum()
    dim, size = points.shape[1], 1 / (weights @ weights)
    typical = rng.random(len(points)) * weights.max() < 2 * weights
    seams = find_seams(points[typical], periodic)
    z = _probit(points, seams)
    penalty = (dim + 1) * (dim + 2) + 0.003 * typical.sum()

    def cost(count: int, log_det: float, _radius: float) -> float:
        # Components overlap, so a split loses less than the entropy of the labels.
        return count * (log_det - 0.9 * math.log(count)) + penalty

    found = [
        find_clusters(z[typical][rows], cost) for rows in _phases(log_likelihood[typical], dim)
    ]
    sizes, means, first_factors, _ = map(np.concatenate, zip(*found))
    mass, factors = sizes / sizes.sum(), first_factors
    # The first shapes count as some points each, which keeps a small component from collapsing.
    anchors = (dim + 2) / size * first_factors @ first_factors.transpose(0, 2, 1)
    for _ in range(_EM_STEPS if len(mass) > 1 else 1):
        squares = squared_distances(z, means, factors)
        belonging = responsibilities(squares, mass, factors)
        mass, means, factors = refit_components(z, belonging * weights, anchors, 1 / size)
    labelled = (
        z[typical],
        log_likelihood[typical],
        belonging.argmax(0)[typical],
        squares[:, typical],
    )
    modes = group_components(*labelled, means, factors @ factors.transpose(0, 2, 1), mass)
    shares = _best_shares(z, log_likelihood, weights, means, factors, mass)
    return Proposal(seams, means, factors, shares, modes)


def _phases(log_likelihood: np.ndarray, dim: int) -> list[np.ndarray]:
    """The points on each side of the widest gap in their log likelihoods, and so on, if it is wide.

    A spike and the slab beneath it share a centre, so that no cut through space can part them.
    """
    order, fewest = np.argsort(log_likelihood, kind="stable"), 4 * fewest_points(dim)
    ranked = log_likelihood[order]
    # Over a few neighbours, since a stray point may lie in the gap.
    gaps = (ranked[_STRAYS:] - ranked[:-_STRAYS])[fewest:-fewest]
    if not len(gaps) or gaps.max() < _PHASE_GAP + math.sqrt(dim / 2):
        return [np.arange(len(order))]
    sides = np.split(order, [fewest + gaps.argmax() + (_STRAYS + 1) // 2])
    return [side[rows] for side in sides for rows in _phases(log_likelihood[side], dim)]


def with_peak(proposal: Proposal, points: np.ndarray, log_likelihood: np.ndarray) -> Proposal:
    """The proposal with one more component: the normal of which these points fill a contour."""
    z = _probit(points, proposal.seams)
    # Points that fill a normal's contour have its variance times their mean height above the edge.
    mean_height = np.mean(log_likelihood - log_likelihood.min())
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(z.T)))
    if not (mean_height > 0 and variances.min() > 0):
        return proposal
    variances = np.minimum(variances / mean_height, 1.0)  # no wider than the prior
    upper = np.linalg.qr((axes * np.sqrt(variances)).T).R
    shares = _PEAK_SHARE * _PEAK_WIDTH_SHARES
    return Proposal(
        proposal.seams,
        np.vstack([proposal.means, z.mean(0)]),
        np.vstack([proposal.factors, [upper.T * np.sign(np.diag(upper))]]),
        np.vstack([proposal.shares * (1 - _PEAK_SHARE / (1 - _PRIOR_SHARE)), shares]),
        np.append(proposal.modes, proposal.evaluate(points[-1:])[1]),
    )


def _best_shares(
    z: np.ndarray,
    log_likelihood: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
    mass: np.ndarray,
) -> np.ndarray:
    """Shares that lower the variance of the importance weights, by multiplicative updates."""
    densities, log_unit = _relative_densities(z, means, factors)
    densities = densities.reshape(-1, len(z))
    excess = log_likelihood - log_unit
    gain = weights * np.exp(np.minimum(excess - weights @ excess, 6))
    least = np.outer(0.5 * mass + 0.5 / len(mass), _LEAST_SHARES).ravel()
    free = np.outer(mass, [0.6, 0.3, 0.07, 0.03]).ravel()
    left = 1 - _PRIOR_SHARE - least.sum()
    for _ in range(8):
        free *= np.sqrt(densities @ (gain / ((least + left * free) @ densities) ** 2))
        free /= free.sum()
    return (least + left * free).reshape(len(mass), -1)


def _widths(dim: int) -> np.ndarray:
    """In many dimensions a normal lives on a thin shell, so the first steps must be small."""
    return (1 + 0.6 / math.sqrt(dim)) ** np.array([0, 1, 2.5, 5.5])


def _relative_densities(
    z: np.ndarray, means: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Densities in the cube by component, width and point, and the log of each point's unit."""
    dim = z.shape[1]
    widths = _widths(dim)[:, None]
    logs = squared_distances(z, means, factors)[:, None] * (-0.5 / widths**2)
    logs -= log_determinants(factors)[:, None, None] + dim * np.log(widths)
    top = logs.max((0, 1))
    logs -= top
    # The floor spares exp its slow path through subnormal numbers.
    return np.exp(np.maximum(logs, -100, out=logs), out=logs), top + np.square(z).sum(1) / 2


def _probit(points: np.ndarray, seams: np.ndarray) -> np.ndarray:
    return ndtri(inside_cube(turn(points, seams)))

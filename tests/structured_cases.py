"""Structured families that are normal, each beside its dense mean and covariance."""

# ruff: noqa: E501 (a table has one row to a line)

from typing import NamedTuple

import numpy as np
import pytest
from scipy import linalg, signal, stats

import minippl as mp

K = mp.kernels
#: A path of three, a place alone, a pair and a triangle.
ISLANDS = np.array([[0, 1], [1, 2], [4, 5], [6, 7], [7, 8], [6, 8]])


class Normal(NamedTuple):
    """A normal over the flattened elements of a value."""

    mean: np.ndarray
    covariance: np.ndarray

    def logpdf(self, x, seen=True):
        seen = np.broadcast_to(seen, np.shape(x)).ravel()
        law = stats.multivariate_normal(self.mean[seen], self.covariance[np.ix_(seen, seen)])
        return law.logpdf(np.ravel(x)[seen])

    def given(self, x, seen):
        """The distribution of the other elements."""
        seen = np.ravel(seen)
        cross = self.covariance[np.ix_(~seen, seen)]
        slopes = np.linalg.solve(self.covariance[np.ix_(seen, seen)], cross.T).T
        mean = self.mean[~seen] + slopes @ (np.ravel(x) - self.mean)[seen]
        return Normal(mean, self.covariance[np.ix_(~seen, ~seen)] - slopes @ cross.T)

    def assert_drawn(self, draws):
        """Independent draws have each mean and covariance, within five standard errors."""
        centred, variances = draws.reshape(len(draws), -1) - self.mean, np.diag(self.covariance)
        count = len(centred)
        assert np.all(np.abs(centred.mean(axis=0)) <= 5 * np.sqrt(variances / count) + 1e-8)
        errors = np.sqrt((np.outer(variances, variances) + self.covariance**2) / count)
        assert np.all(np.abs(centred.T @ centred / count - self.covariance) <= 5 * errors + 1e-8)


def lattice(side):
    """The edges of a square grid."""
    grid = np.arange(side**2).reshape(side, side)
    pairs = (grid[:, :-1], grid[:, 1:]), (grid[:-1], grid[1:])
    return np.vstack([np.c_[a.ravel(), b.ravel()] for a, b in pairs])


def laplacian(edges, size):
    steps = np.eye(size)[edges[:, 0]] - np.eye(size)[edges[:, 1]]
    return steps.T @ steps


def stationary(coefficients, scale, steps):
    """An autoregression's covariance, from its response to one shock."""
    response = signal.lfilter([scale], [1, *-np.array(coefficients)], np.eye(1, 2000)[0])
    return linalg.toeplitz([response[k:] @ response[: 2000 - k] for k in range(steps)])


def started(coefficients, scale, initial_scale, steps):
    order = len(coefficients)
    filtering = np.eye(steps) - sum(c * np.eye(steps, k=-1 - k) for k, c in enumerate(coefficients))
    filtering[:order] = np.eye(steps)[:order]
    root = np.linalg.inv(filtering) * np.where(np.arange(steps) < order, initial_scale, scale)
    return root @ root.T


def system(transitions, designs, covariances, noise, first_mean, first_covariance, mean=0.0):
    """A state-space model's observations, as one linear map of all of its shocks."""
    size = len(first_mean)
    rows = [np.eye(size, size * len(designs))]
    for t, transition in enumerate(transitions, 1):
        rows.append(transition @ rows[-1] + np.eye(size, size * len(designs), k=size * t))
    to_data = np.vstack([design @ row for design, row in zip(designs, rows)])
    covariance = to_data @ linalg.block_diag(first_covariance, *covariances) @ to_data.T
    shape = len(designs), len(designs[0])
    noise, mean = (np.broadcast_to(x, shape).ravel() for x in (noise, mean))
    return Normal(to_data[:, :size] @ first_mean + mean, covariance + np.diag(noise**2))


def exp_quad(x, length, scale=1.0):
    points = np.reshape(x, (len(x), -1)) / length
    return scale**2 * np.exp(-0.5 * np.sum((points[:, None] - points) ** 2, axis=-1))


_rng = np.random.default_rng(0)
X, PLANE, TREND = np.linspace(0, 3, 7), _rng.uniform(0, 2, (7, 2)), np.linspace(-1, 2, 7)
GAP, NOISES, ZEROS = X[:, None] - X, np.linspace(0.2, 0.6, 7), np.zeros(7)
ADVANCE, LOADINGS = np.array([[1.0, 1.0], [0.0, 0.9]]), _rng.normal(size=(3, 2))
MOVES, DESIGNS = _rng.normal(0, 0.7, (6, 2, 2)), _rng.normal(size=(7, 1, 2))
SHOCKS, SCALES = np.array([[1.0, 0.5], [0.5, 0.25]]), _rng.uniform(0.2, 1, (6, 2))

GAUSSIAN = {
    "walk": (mp.GaussianRandomWalk(0.5, 7), Normal(ZEROS, started([1], 0.5, 0.5, 7))),
    "AR(1)": (
        mp.Autoregressive(0.8, 0.5, num_steps=7),
        Normal(ZEROS, stationary([0.8], 0.5, 7)),
    ),
    "AR(3) about a trend": (
        mp.Autoregressive([0.9, -0.5, 0.3], 0.5, TREND),
        Normal(TREND, stationary([0.9, -0.5, 0.3], 0.5, 7)),
    ),
    "AR(2) that is not stationary": (
        mp.Autoregressive([2, -1], 0.5, TREND, initial_scale=3),
        Normal(TREND, started([2, -1], 0.5, 3, 7)),
    ),
    "local trend": (
        mp.StateSpace(ADVANCE, [1, 0], [0.0, 0.3], 0.5, 2, [1, -1], num_steps=7),
        system([ADVANCE] * 6, [np.eye(1, 2)] * 7, [np.diag([0, 0.09])] * 6, 0.5, [1, -1], 4 * np.eye(2)),
    ),
    "all varying": (
        mp.StateSpace(MOVES, DESIGNS, SCALES, NOISES, [1, 2], mean=TREND),
        system(MOVES, DESIGNS, map(np.diag, SCALES**2), NOISES[:, None], [0, 0], np.diag([1, 4]), TREND[:, None]),
    ),
    "three series": (
        mp.StateSpace(ADVANCE, LOADINGS, None, NOISES[:3], mean=X[:3], state_covariance=SHOCKS, initial_covariance=SHOCKS, num_steps=7),
        system([ADVANCE] * 6, [LOADINGS] * 7, [SHOCKS] * 6, NOISES[:3], [0, 0], SHOCKS, X[:3]),
    ),
    "process in a plane": (
        mp.GaussianProcess(K.ExpQuad([0.5, 1], 2), PLANE, TREND, NOISES),
        Normal(TREND, exp_quad(PLANE, [0.5, 1], 2) + np.diag(NOISES**2)),
    ),
    "kernels combined": (
        mp.GaussianProcess(K.Matern12(2) * K.Periodic(0.8, 1.3) + 0.5 * K.Linear(2, 1) + 1, X),
        Normal(ZEROS, np.exp(-abs(GAP) / 2 - 2 * np.sin(np.pi * GAP / 1.3) ** 2 / 0.64) + 2 * np.outer(X - 1, X - 1) + 1),
    ),
    "basis": (
        mp.GaussianProcess(K.ExpQuad(0.6, 2), X, 1, 0.3, basis=40, boundary=3),
        Normal(ZEROS + 1, exp_quad(X, 0.6, 2) + 0.09 * np.eye(7)),
    ),
    "basis with uneven noise": (
        mp.GaussianProcess(K.ExpQuad(0.6, 2), X, TREND, NOISES, basis=40, boundary=3),
        Normal(TREND, exp_quad(X, 0.6, 2) + np.diag(NOISES**2)),
    ),
}  # fmt: skip


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases)

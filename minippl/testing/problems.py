"""Small targets with exact draws, exact moments and exact evidence."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from minippl.inference.function_target import FunctionTarget


@dataclass(frozen=True)
class Problem:
    """A normalised density, all of whose mass lies in a box that serves as the prior."""

    #: What a failed check calls it.
    name: str
    #: The log density at a point.
    logp: Callable[[np.ndarray], float]
    #: The gradient of `logp`.
    grad: Callable[[np.ndarray], np.ndarray]
    #: ``draw(rng, n)`` gives `n` independent points, one to a row.
    draw: Callable[[np.random.Generator, int], np.ndarray]
    #: The exact mean.
    mean: np.ndarray
    #: The exact covariance.
    covariance: np.ndarray
    #: The lower corner of the box.
    low: np.ndarray
    #: The upper corner of the box.
    high: np.ndarray

    @property
    def log_z(self) -> float:
        """The log evidence of `target`."""
        return -float(np.log(self.high - self.low).sum())

    def target(self, widen: float = 1.0) -> FunctionTarget:
        """The density as an engine sees it, stretched about its mean by the factor `widen`."""
        offset = self.log_z

        def shrink(x: np.ndarray) -> np.ndarray:
            return x if widen == 1 else self.mean + (x - self.mean) / widen

        return FunctionTarget(
            self.mean.size,
            logp=lambda x: self.logp(shrink(x)) + offset,
            grad=lambda x: self.grad(shrink(x)) / widen,
            log_likelihood=lambda x: self.logp(shrink(x)),
            prior_transform=lambda u: self.low + u * (self.high - self.low),
        )

    def moment_errors(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Functions of the points `x` whose expectation is 0, in units of the exact spread."""
        sd = np.sqrt(np.diag(self.covariance))
        z = (x - self.mean) / sd
        errors = {}
        for i in range(sd.size):
            errors[f"the mean of x[{i}]"] = z[..., i]
            errors[f"the variance of x[{i}]"] = (z[..., i] ** 2 - 1) / 2
            for j in range(i):
                correlation = self.covariance[i, j] / (sd[i] * sd[j])
                name = f"the covariance of x[{j}] and x[{i}]"
                errors[name] = (z[..., i] * z[..., j] - correlation) / 2
        return errors


def _skewed() -> Problem:
    """A linear mix of the logs of three Gamma(2) variables."""
    mix = np.array([[1.0, 0.0, 0.0], [0.5, -1.0, 0.0], [0.0, 0.3, 0.5]])
    unmix = np.linalg.inv(mix)
    log_det = float(np.linalg.slogdet(unmix)[1])

    def logp(x: np.ndarray) -> float:
        return log_det + sum(2 * y - math.exp(min(y, 700)) for y in (unmix @ x).tolist())

    return Problem(
        "skewed",
        logp,
        lambda x: (2 - np.exp(unmix @ x)) @ unmix,
        lambda rng, n: np.log(rng.gamma(2.0, size=(n, 3))) @ mix.T,
        mean=mix.sum(axis=1) * (1 - np.euler_gamma),
        covariance=mix @ mix.T * (np.pi**2 / 6 - 1),
        low=np.array([-8.0, -6.0, -5.0]),
        high=np.array([4.0, 9.0, 3.0]),
    )


def _correlated() -> Problem:
    """A bivariate normal with correlation 0.9 and unequal scales."""
    mean, sd = np.array([1.0, -2.0]), np.array([0.5, 3.0])
    covariance = np.array([[1, 0.9], [0.9, 1]]) * np.outer(sd, sd)
    precision = np.linalg.inv(covariance)
    constant = -0.5 * float(np.linalg.slogdet(2 * np.pi * covariance)[1])
    return Problem(
        "correlated",
        lambda x: constant - 0.5 * float((x - mean) @ precision @ (x - mean)),
        lambda x: precision @ (mean - x),
        lambda rng, n: rng.multivariate_normal(mean, covariance, n, method="cholesky"),
        mean,
        covariance,
        low=mean - 6 * sd,
        high=mean + 6 * sd,
    )


def _bounded() -> Problem:
    """A half-normal, densest at its wall, beside a Beta(3, 4). The density is zero outside."""
    constant = 0.5 * math.log(2 / math.pi) + math.log(60)

    def logp(x: np.ndarray) -> float:
        a, b = x.tolist()
        if not (0 <= a < 1e100 and 0 < b < 1):
            return -math.inf
        return constant - a * a / 2 + 2 * math.log(b) + 3 * math.log1p(-b)

    return Problem(
        "bounded",
        logp,
        lambda x: np.array([-x[0], 2 / x[1] - 3 / (1 - x[1])]),
        lambda rng, n: np.column_stack([np.abs(rng.standard_normal(n)), rng.beta(3, 4, n)]),
        mean=np.array([math.sqrt(2 / math.pi), 3 / 7]),
        covariance=np.diag([1 - 2 / math.pi, 3 / 98]),
        low=np.array([-1.0, -0.5]),
        high=np.array([6.0, 1.5]),
    )


SKEWED, CORRELATED, BOUNDED = _skewed(), _correlated(), _bounded()

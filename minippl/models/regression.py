"""Linear, logistic and Poisson regression.

`X` has one row per observation and no column of ones; a table's column names label the
coefficients. A prior that is not given is weak, and scaled to the data so that their units do not
matter. Give your own before reading a Bayes factor, which depends on the prior's width.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import minippl as mp
from minippl.models.inputs import (
    Prior,
    Seed,
    Simulation,
    as_fitted,
    check_rows,
    column_names,
    count,
    location_and_scale,
    numbers,
    warn,
)

#: A default prior's standard deviation, in those of the outcome for each one of the predictor.
_PRIOR_WIDTH = 2.5
#: A spread this small beside the mean is that of a constant column.
_ROUNDING = 1e-12


def _columns(X: ArrayLike) -> tuple[np.ndarray, Sequence[object]]:
    """`X` as a matrix, and a label for each of its columns."""
    labels, values = column_names(X), numbers("X", X, (1, 2))
    matrix = values[:, None] if values.ndim == 1 else values
    return matrix, range(matrix.shape[1]) if labels is None else labels


def _predictor(
    X: np.ndarray,
    labels: Sequence[object],
    centre: float,
    spread: float,
    intercept_prior: Prior,
    coefficient_prior: Prior,
) -> Any:
    """The linear predictor, for an outcome of about this `centre` and `spread` on its scale."""
    mean, sd = (X.mean(axis=0), X.std(axis=0)) if len(X) else (0.0, np.ones(X.shape[1]))
    slopes = _PRIOR_WIDTH * spread / np.where(sd > _ROUNDING * np.abs(mean), sd, 1.0)
    # The intercept is the value at X = 0, which may lie far outside the data.
    height = np.sqrt((_PRIOR_WIDTH * spread) ** 2 + np.sum((mean * slopes) ** 2))
    height = as_fitted("prior width of intercept", height)
    intercept = mp.sample("intercept", intercept_prior or mp.Normal(centre, height))
    prior = mp.Normal(0, _fitted_widths(labels, slopes))
    return intercept + X @ mp.sample("beta", coefficient_prior or prior, dims={"predictor": labels})


def _fitted_widths(labels: Sequence[object], widths: np.ndarray) -> np.ndarray:
    """The width of each coefficient's prior as it was fitted, whatever the columns' order."""
    names = [str(label) for label in labels]
    fitted = as_fitted("prior widths of beta", dict(zip(names, widths.tolist())))
    if fitted.keys() != set(names):
        warn(
            f"X was fitted with the columns {list(fitted)} and now has {names}. A missing column "
            "counts as zero, and a new one gets its coefficient from the prior. For dummy columns, "
            "make those of both tables from the same categories."
        )
    return np.array([fitted.get(name, own) for name, own in zip(names, widths)])


@mp.model
def linear_regression(
    X: ArrayLike,
    y: ArrayLike | None = None,
    intercept_prior: Prior = None,
    coefficient_prior: Prior = None,
    sigma_prior: Prior = None,
) -> None:
    """y ~ Normal(intercept + X @ beta, sigma)."""
    check_rows(X=X, y=y)
    X, labels = _columns(X)
    centre, spread = location_and_scale(y)
    mean = _predictor(X, labels, centre, spread, intercept_prior, coefficient_prior)
    sigma = mp.sample("sigma", sigma_prior or mp.Exponential(1 / spread))
    mp.observe("y", mp.Normal(mean, sigma), y)


@mp.model
def logistic_regression(
    X: ArrayLike,
    y: ArrayLike | None = None,
    intercept_prior: Prior = None,
    coefficient_prior: Prior = None,
) -> None:
    """y ~ Bernoulli(logits=intercept + X @ beta)."""
    check_rows(X=X, y=y)
    logits = _predictor(*_columns(X), 0.0, 1.0, intercept_prior, coefficient_prior)
    mp.observe("y", mp.Bernoulli(logits=logits), y)


@mp.model
def poisson_regression(
    X: ArrayLike,
    y: ArrayLike | None = None,
    exposure: ArrayLike = 1.0,
    intercept_prior: Prior = None,
    coefficient_prior: Prior = None,
) -> None:
    """y ~ Poisson(exposure * exp(intercept + X @ beta))."""
    check_rows(X=X, y=y, exposure=exposure)
    exposure = numbers("exposure", exposure, (0, 1))
    if not (exposure > 0).all():
        raise mp.ModelError(f"exposure must be positive, not {exposure.min()}.")
    X, labels = _columns(X)
    centre = np.log(max(location_and_scale(y)[0], 0.5) / as_fitted("exposure", exposure.mean()))
    log_rate = _predictor(X, labels, centre, 1.0, intercept_prior, coefficient_prior)
    mp.observe("y", mp.Poisson(np.exp(log_rate + np.log(exposure))), y)


def _design(
    n: int, intercept: float, beta: ArrayLike, seed: Seed
) -> tuple[Any, np.ndarray, np.ndarray]:
    rng, beta = np.random.default_rng(seed), numbers("beta", beta)
    X = rng.standard_normal((count("n", n), beta.size))
    return rng, X, intercept + X @ beta


def simulate_linear_regression(
    n: int = 200,
    intercept: float = 1.0,
    beta: ArrayLike = (2.0, -1.0, 0.5),
    sigma: float = 0.7,
    seed: Seed = None,
) -> Simulation:
    """Data for `linear_regression`, with standard normal predictors."""
    rng, X, mean = _design(n, intercept, beta, seed)
    truth = {"intercept": intercept, "beta": np.array(beta, float), "sigma": sigma}
    return {"X": X, "y": rng.normal(mean, sigma)}, truth


def simulate_logistic_regression(
    n: int = 500, intercept: float = -0.5, beta: ArrayLike = (1.5, -1.0, 0.0), seed: Seed = None
) -> Simulation:
    """Data for `logistic_regression`, with standard normal predictors."""
    rng, X, logits = _design(n, intercept, beta, seed)
    y = (rng.logistic(size=n) < logits).astype(int)
    return {"X": X, "y": y}, {"intercept": intercept, "beta": np.array(beta, float)}


def simulate_poisson_regression(
    n: int = 300, intercept: float = 1.0, beta: ArrayLike = (0.5, -0.3), seed: Seed = None
) -> Simulation:
    """Data for `poisson_regression`, with standard normal predictors and unequal exposures."""
    rng, X, log_rate = _design(n, intercept, beta, seed)
    exposure = rng.uniform(0.5, 2, n)
    data = {"X": X, "y": rng.poisson(exposure * np.exp(log_rate)), "exposure": exposure}
    return data, {"intercept": intercept, "beta": np.array(beta, float)}

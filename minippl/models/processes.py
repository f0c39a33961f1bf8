"""Observations that are correlated in space or in time."""

from __future__ import annotations

from typing import Any

import numpy as np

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

#: White noise, as a share of the variance, that keeps the covariance from being singular.
_JITTER = 1e-10


@mp.model
def gaussian_process(
    x: Any,
    y: Any = None,
    x_new: Any = None,
    amplitude_prior: Prior = None,
    length_prior: Prior = None,
    sigma_prior: Prior = None,
) -> None:
    """y = mean + f(x) + Normal(0, sigma), with a squared-exponential f that is integrated out.

    `x` is a vector, or has one row per point. Given `x_new`, the deterministics ``f_mean`` and
    ``f_sd`` describe mean + f there, conditional on `y` and on each draw of the other variables.
    """
    check_rows(x=x, y=y)
    names, new_names = column_names(x), column_names(x_new)
    if names and new_names and names != new_names:
        raise mp.ModelError(f"x has the columns {names}, but x_new has {new_names}.")
    x = numbers("x", x, (1, 2))
    if x_new is not None:
        x_new = numbers("x_new", x_new, (x.ndim,))
        if y is None or x_new.shape[1:] != x.shape[1:]:
            raise mp.ModelError("x_new needs the data y, and as many columns as x has.")
    centre, spread = location_and_scale(y)
    fitted = as_fitted("x", x)
    if y is None and not np.array_equal(x, fitted):
        warn(
            "At other inputs, y is drawn from a new function that has the fitted length and "
            "amplitude. For the fitted function, call gaussian_process(x, y, x_new)."
        )
    points = fitted.reshape(len(fitted), -1)
    span = np.linalg.norm(points[:, None] - points, axis=-1).max() or 1.0
    mean = mp.sample("mean", mp.Normal(centre, 2.5 * spread))
    amplitude = mp.sample("amplitude", amplitude_prior or mp.HalfNormal(2 * spread))
    # The data cannot tell lengths below their spacing from noise, or those above their span apart.
    length = mp.sample("length", length_prior or mp.LogNormal(np.log(span / 6), 1))
    sigma = mp.sample("sigma", sigma_prior or mp.Exponential(1 / spread))
    kernel = mp.kernels.ExpQuad(length, amplitude)
    # One vector, so that a prediction is a new function and the log likelihood is one term.
    covariance = kernel(x) + (sigma**2 + _JITTER * amplitude**2) * np.eye(len(x))
    mp.observe("y", mp.MultivariateNormal(mean * np.ones(len(x)), covariance), y)
    if x_new is not None:
        f_mean, f_sd = mp.GaussianProcess(kernel, x, mean, noise=sigma).conditional(y, x_new)
        mp.deterministic("f_mean", f_mean)
        mp.deterministic("f_sd", f_sd)


@mp.model
def autoregression(y: Any, order: int = 1, sigma_prior: Prior = None) -> None:
    """A stationary series: y[t] - mean ~ Normal(Σₖ phi[k] (y[t - 1 - k] - mean), sigma).

    The partial autocorrelations are uniform, which covers exactly the stationary `phi`. The first
    values count too, so different orders explain the same data and their evidence can be compared.
    """
    series, order = numbers("y", y), count("order", order)
    if len(series) <= order:
        raise mp.ModelError(f"y has {len(series)} values, too few for order={order}.")
    centre, spread = location_and_scale(series)
    mean = mp.sample("mean", mp.Normal(centre, 2.5 * spread))
    partial = mp.sample("partial", mp.Uniform(-1, 1), shape=order)
    sigma = mp.sample("sigma", sigma_prior or mp.Exponential(1 / spread))

    process = mp.Autoregressive.from_partial(partial, sigma, mean)
    mp.deterministic("phi", process.coefficients)
    mp.observe("y", mp.Normal(*process.one_step_ahead(series)), y)


def simulate_gaussian_process(
    n: int = 40, amplitude: float = 1.5, length: float = 1.0, sigma: float = 0.3, seed: Seed = None
) -> Simulation:
    """Data for `gaussian_process`, at random places between 0 and 10."""
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 10, count("n", n)))
    covariance = mp.kernels.ExpQuad(length, amplitude)(x) + sigma**2 * np.eye(n)
    y = rng.multivariate_normal(np.zeros(n), covariance)
    return {"x": x, "y": y}, {"mean": 0.0, "amplitude": amplitude, "length": length, "sigma": sigma}


def simulate_autoregression(
    n: int = 300, phi: Any = (0.6, -0.3), mean: float = 2.0, sigma: float = 0.5, seed: Seed = None
) -> Simulation:
    """Data for `autoregression`, after a run-in that forgets the start."""
    phi = numbers("phi", phi)
    memory = np.abs(np.roots([1, *-phi])).max(initial=0.5)
    if memory >= 1:
        raise mp.ModelError(f"phi={phi} does not give a stationary series.")
    run_in = phi.size + int(min(20 / (1 - memory), 1e6))
    y = np.random.default_rng(seed).normal(0, sigma, run_in + count("n", n))
    for t in range(phi.size, y.size):
        y[t] += phi[::-1] @ y[t - phi.size : t]
    return {"y": mean + y[run_in:], "order": phi.size}, {"mean": mean, "phi": phi, "sigma": sigma}

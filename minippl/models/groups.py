"""Observations that fall into groups, whether the groups are known or not."""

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
    count,
    location_and_scale,
    numbers,
)


@mp.model
def hierarchical_means(
    y: ArrayLike | None = None,
    group: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    mu_prior: Prior = None,
    tau_prior: Prior = None,
    sigma_prior: Prior = None,
) -> None:
    """y ~ Normal(theta[group], sigma), where theta ~ Normal(mu, tau) is written non-centred.

    `group` holds one label per observation. `sigma` holds known errors, and is estimated if it is
    left out. With `sigma` but no `group`, each observation is its own group, as in a meta-analysis.
    """
    check_rows(y=y, group=group, sigma=sigma)
    if group is not None:
        labels, group = _labels(group)
    elif sigma is None or (y is None and not np.ndim(sigma)):
        raise mp.ModelError("Give each observation's group=, or its known error as sigma=.")
    else:
        labels = np.arange(len(np.asarray(sigma if y is None else y)))
    errors = None if sigma is None else numbers("sigma", sigma, (0, 1))
    centre, spread = location_and_scale(y)
    if errors is None:
        errors = mp.sample("sigma", sigma_prior or mp.Exponential(1 / spread))
    else:
        spread = max(spread, as_fitted("typical sigma", float(np.median(errors))))
    mu = mp.sample("mu", mu_prior or mp.Normal(centre, 2.5 * spread))
    tau = mp.sample("tau", tau_prior or mp.HalfNormal(spread))
    # Declared ahead of mp.index, so that a prediction has the groups of its own rows and no others.
    z = mp.sample("z", mp.Normal(0, 1), dims={"group": labels})
    theta = mp.deterministic("theta", mu + tau * z, "group")
    codes = labels if group is None else mp.index("group", group)
    mp.observe("y", mp.Normal(theta[codes], errors), y)


def _labels(group: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in their order, and that of each observation."""
    # NumPy would drop the time zone of a Polars column.
    has_zone = getattr(getattr(group, "dtype", None), "time_zone", None)
    rows = np.asarray(group.to_list() if has_zone else group)
    try:
        if rows.ndim == 1 and np.all(rows == rows):
            return np.unique(rows), rows
    except TypeError:  # None among strings cannot be sorted
        pass
    raise mp.ModelError(
        "group must hold one label per observation, of one type, with none missing."
    )


@mp.model
def gaussian_mixture(
    y: ArrayLike, components: int = 2, loc_prior: Prior = None, scale_prior: Prior = None
) -> None:
    """y ~ Σₖ weights[k] Normal(loc[k], scale[k]). Ordered means stop labels switching."""
    components = count("components", components)
    centre, spread = location_and_scale(y)
    loc = mp.sample("loc", mp.Ordered(loc_prior or mp.Normal(centre, 2 * spread)), shape=components)
    # A prior that vanishes at zero keeps a component from collapsing onto one point.
    scale_prior = scale_prior or mp.LogNormal(np.log(spread / components), 1)
    scale = mp.sample("scale", scale_prior, shape=components)
    weights = mp.sample("weights", mp.Dirichlet(np.full(components, 2.0)))
    mp.observe("y", mp.Mixture(weights, [mp.Normal(m, s) for m, s in zip(loc, scale)]), y)


def simulate_hierarchical_means(
    groups: int = 20,
    per_group: int = 6,
    mu: float = 5.0,
    tau: float = 2.0,
    sigma: float = 3.0,
    seed: Seed = None,
) -> Simulation:
    """Data for `hierarchical_means`."""
    rng = np.random.default_rng(seed)
    theta = rng.normal(mu, tau, count("groups", groups))
    group = np.repeat(np.arange(groups), count("per_group", per_group))
    truth = {"mu": mu, "tau": tau, "sigma": sigma, "theta": theta}
    return {"y": rng.normal(theta[group], sigma), "group": group}, truth


def simulate_gaussian_mixture(
    n: int = 400,
    weights: Sequence[float] = (0.3, 0.7),
    loc: Sequence[float] = (-2.0, 1.5),
    scale: Sequence[float] = (0.6, 1.0),
    seed: Seed = None,
) -> Simulation:
    """Data for `gaussian_mixture`. The truth is sorted by `loc`, as the model's draws are."""
    rng, given = np.random.default_rng(seed), {"weights": weights, "loc": loc, "scale": scale}
    check_rows(**given)
    truth = {name: numbers(name, values)[np.argsort(loc)] for name, values in given.items()}
    which = rng.choice(len(loc), count("n", n), p=truth["weights"])
    y = rng.normal(truth["loc"][which], truth["scale"][which])
    return {"y": y, "components": len(loc)}, truth

"""Distances to type Ia supernovae in a flat universe."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial import Legendre
from numpy.typing import ArrayLike

import minippl as mp
from minippl.models.inputs import Seed, Simulation, check_rows, count, numbers

_COSMOLOGIES = ("eds", "lcdm", "wcdm")
# c / H₀ in megaparsecs, at H₀ = 70 km/s/Mpc. The offset absorbs any other value.
_HUBBLE_DISTANCE = 299792.458 / 70
_NODES = 16


def _distance_modulus(z: np.ndarray, omega: Any, w: Any) -> Any:
    """In s = log(1 + z) the integrand is so smooth that one polynomial serves every supernova."""
    s = np.log1p(z)
    nodes = Legendre.basis(_NODES, domain=[0, s.max()]).roots().real
    cardinal = (Legendre.fit(nodes, unit, _NODES - 1) for unit in np.eye(_NODES))
    weights = np.array([each.integ()(s) - each.integ()(0) for each in cardinal])
    expansion = np.sqrt(omega * np.exp(3 * nodes) + (1 - omega) * np.exp(3 * (1 + w) * nodes))
    return 5 * np.log10((1 + z) * _HUBBLE_DISTANCE * ((np.exp(nodes) / expansion) @ weights)) + 25


@mp.model
def supernovae(z: ArrayLike, mu: ArrayLike, sigma: ArrayLike, cosmology: str = "wcdm") -> None:
    """Distance moduli `mu`, with independent errors `sigma`, at the redshifts `z`.

    ``"wcdm"`` frees the matter density omega ~ U(0, 1) and dark energy's w ~ U(-2, 0); ``"lcdm"``
    fixes w = -1; ``"eds"`` has matter only. offset ~ U(-1, 1) stands for both the absolute
    magnitude and the Hubble constant.
    """
    if cosmology not in _COSMOLOGIES:
        raise mp.ModelError(f"cosmology must be one of {_COSMOLOGIES}, not {cosmology!r}.")
    check_rows(z=z, mu=mu, sigma=sigma)
    z = numbers("z", z)
    if not (z.size and z.min() > 0):
        raise mp.ModelError("z must hold redshifts, all of them above 0.")
    offset = mp.sample("offset", mp.Uniform(-1, 1))
    omega = 1.0 if cosmology == "eds" else mp.sample("omega", mp.Uniform(0, 1))
    w = mp.sample("w", mp.Uniform(-2, 0)) if cosmology == "wcdm" else -1.0
    mp.observe("mu", mp.Normal(_distance_modulus(z, omega, w) + offset, sigma), mu)


def simulate_supernovae(
    n: int = 300, omega: float = 0.3, w: float = -1.0, offset: float = 0.0, seed: Seed = None
) -> Simulation:
    """Data for `supernovae`, out to redshift 1.5, with errors that grow with distance."""
    rng = np.random.default_rng(seed)
    z = np.sort(0.015 + 1.485 * rng.random(count("n", n)) ** 2)
    sigma = 0.12 + 0.1 * z
    mu = rng.normal(_distance_modulus(z, omega, w) + offset, sigma)
    return {"z": z, "mu": mu, "sigma": sigma}, {"offset": offset, "omega": omega, "w": w}

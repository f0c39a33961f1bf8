"""Time-lapse seismic inversion: what changed in a stack of layers between two surveys."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

import minippl as mp
from minippl.models.inputs import Seed, Simulation, count, numbers


def _trace(
    log_impedance: np.ndarray, times: np.ndarray, interfaces: np.ndarray, frequency: float
) -> np.ndarray:
    # (Z₂ - Z₁) / (Z₂ + Z₁) is the tanh of half the step in log Z.
    reflections = np.tanh(np.diff(log_impedance) / 2)
    phase = (np.pi * frequency * (times[:, None] - interfaces)) ** 2
    return ((1 - 2 * phase) * np.exp(-phase)) @ reflections


@mp.model
def seismic_inversion(
    impedance: ArrayLike,
    interfaces: ArrayLike,
    times: ArrayLike,
    difference: ArrayLike,
    noise: ArrayLike,
    frequency: float = 30.0,
    bound: ArrayLike = 0.2,
) -> None:
    """The change in each layer's log impedance, with the prior change ~ U(-bound, bound).

    `impedance` is each layer's at the first survey, and `interfaces` the two-way times in seconds
    of the boundaries between them. A trace is the reflection coefficients convolved with a Ricker
    wavelet of this peak `frequency` in hertz. `difference` is the second trace less the first, at
    `times`, with normal errors of standard deviation `noise`. A change shared by many layers
    reflects nothing, so the data fix the contrasts between layers far better than their level.
    """
    impedance, interfaces = numbers("impedance", impedance), numbers("interfaces", interfaces)
    if impedance.size != interfaces.size + 1 or not (impedance > 0).all():
        raise mp.ModelError(
            f"impedance must be positive, with one value for each of the {interfaces.size + 1} "
            f"layers around {interfaces.size} interfaces. It has {impedance.size} values."
        )
    bound = numbers("bound", bound, (0, 1))
    change = mp.sample("change", mp.Uniform(-bound, bound), shape=impedance.size)
    survey = numbers("times", times), interfaces, frequency
    expected = _trace(np.log(impedance) + change, *survey) - _trace(np.log(impedance), *survey)
    mp.observe("difference", mp.Normal(expected, noise), difference)


def simulate_seismic_inversion(
    layers: int = 30, drop: float = 0.12, noise: float = 0.01, seed: Seed = None
) -> Simulation:
    """Data for `seismic_inversion`. The middle layers' log impedance fell by `drop`."""
    rng = np.random.default_rng(seed)
    log_impedance = np.log(5e6) + np.cumsum(rng.normal(0.01, 0.08, count("layers", layers, 2)))
    interfaces = 0.05 + np.cumsum(rng.uniform(0.008, 0.016, layers - 1))
    times = np.arange(0, interfaces[-1] + 0.05, 0.002)
    change = np.where(np.abs(np.arange(layers) - layers / 2) < layers / 10 + 0.5, -drop, 0.0)
    before, after = (_trace(log_impedance + c, times, interfaces, 30.0) for c in (0, change))
    data = {"impedance": np.exp(log_impedance), "interfaces": interfaces, "times": times}
    data.update(difference=rng.normal(after - before, noise), noise=noise)
    return data, {"change": change}

"""Chains with known properties, and fits that are quick or known to be too short."""

import numpy as np
import pytest
from inference.running.toys import walk
from scipy.signal import lfilter

import minippl as mp


def autoregressive(rho, shape=(4, 1000), seed=0):
    """Standard normal chains whose autocorrelation at lag k is rho ** k."""
    noise = np.random.default_rng(seed).standard_normal((shape[0], shape[1] + 500, *shape[2:]))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 500:]


def too_short(run, *arguments, **options):
    """The fit of a run that is too short to be an answer, and must say so."""
    with pytest.warns(mp.InferenceWarning) as caught:
        fit = run(*arguments, **options)
    assert any("effective sample size" in str(warning.message) for warning in caught)
    return fit


def short_walk(**settings):
    return too_short(walk, **settings)

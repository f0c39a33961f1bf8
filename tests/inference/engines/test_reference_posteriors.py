"""Ten published posteriors, with default settings, against long reference runs."""

import functools
import warnings

import numpy as np
import pytest
from reference import race_module

from minippl.results.diagnostics import mcse_mean, mcse_sd, rhat

NAMES = (
    "eight_schools kidiq diamonds garch11 gp_pois_regr low_dim_gauss_mix hmm_example radon wells "
    "irt_2pl"
)
CASES = [("nuts", name) for name in NAMES.split()] + [
    (method, name)
    for method in ("hmc", "rwmh", "hessian-hmc")
    for name in ("eight_schools", "kidiq")
]


@functools.cache
def model_named(name):
    return race_module("models_minippl").MODELS[name](race_module("suite").load_data(name))


@pytest.mark.parametrize(("method", "name"), CASES)
def test_means_are_within_four_errors_and_spreads_within_a_tenth(method, name):
    if method != "nuts":  # which alone halves its steps where the density is steep
        warnings.filterwarnings("ignore", ".* draws ended in a divergence")
    fit = model_named(name).fit(method=method, seed=1, progress=False)
    for variable, known in race_module("suite").load_reference(name).items():
        x = fit[variable]
        error = np.hypot(mcse_mean(x), known["mcse_mean"])
        assert np.all(np.abs(x.mean(axis=(0, 1)) - known["mean"]) < 4 * error), variable
        # One correct draw from a long tail can move an sd by more than a tenth; its error says so.
        allowed = np.maximum(0.1 * np.array(known["sd"]), 4 * mcse_sd(x))
        assert np.all(np.abs(x.std(axis=(0, 1)) - known["sd"]) < allowed), variable
        low, high = np.quantile(x, [0.05, 0.95], axis=(0, 1))
        ratio = (high - low) / np.subtract(known["q95"], known["q05"])
        assert np.all(np.abs(ratio - 1) < 0.1), variable
        assert np.all(rhat(x) < 1.015), variable

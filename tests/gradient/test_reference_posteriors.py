"""Ten published posteriors, with default settings, against long reference runs."""

import functools

import numpy as np
import pytest
from reference import race_module

from minippl.results.diagnostics import mcse_mean, rhat

pytestmark = pytest.mark.filterwarnings("ignore::minippl.InferenceWarning")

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
def test_means_are_within_four_errors_and_sds_within_a_tenth(method, name):
    # These two have marginals so long-tailed that 4 chains of 1,000 draws leave their sds uncertain
    # by 4% or more, and a limit of 10% would then fail a correct sampler too often.
    draws = 4000 if method == "nuts" and name in ("eight_schools", "irt_2pl") else None
    fit = model_named(name).fit(method=method, draws=draws, seed=1, progress=False)
    for variable, known in race_module("suite").load_reference(name).items():
        x = fit[variable]
        error = np.hypot(mcse_mean(x), known["mcse_mean"])
        assert np.all(np.abs(x.mean(axis=(0, 1)) - known["mean"]) < 4 * error), variable
        if (name, variable) == ("irt_2pl", "a"):
            # The likelihood levels off as a grows, so one correct draw 80 sds out can move the
            # sample sd by a third. The central 90% interval measures the spread instead.
            low, high = np.quantile(x, [0.05, 0.95], axis=(0, 1))
            ratio = (high - low) / np.subtract(known["q95"], known["q05"])
        else:
            ratio = x.std(axis=(0, 1)) / known["sd"]
        assert np.all(np.abs(ratio - 1) < 0.1), variable
        assert np.all(rhat(x) < 1.05), variable

"""Ready-made models, a simulator for each, and test densities with known answers.

They use the public interface only, so any of them can be copied as the start of your own. Each
simulator returns ``(data, truth)``: the model's keyword arguments, and the values that made them.

>>> data, truth = simulate_linear_regression(seed=1)
>>> fit = linear_regression(**data).fit()
"""

from minippl.models.cosmology import simulate_supernovae, supernovae
from minippl.models.densities import (
    KnownDensity,
    banana,
    correlated_gaussian,
    eggbox,
    funnel,
    normal_mixture,
    shells,
)
from minippl.models.groups import (
    gaussian_mixture,
    hierarchical_means,
    simulate_gaussian_mixture,
    simulate_hierarchical_means,
)
from minippl.models.processes import (
    autoregression,
    gaussian_process,
    simulate_autoregression,
    simulate_gaussian_process,
)
from minippl.models.regression import (
    linear_regression,
    logistic_regression,
    poisson_regression,
    simulate_linear_regression,
    simulate_logistic_regression,
    simulate_poisson_regression,
)
from minippl.models.seismic import seismic_inversion, simulate_seismic_inversion

__all__ = [
    "KnownDensity",
    "autoregression",
    "banana",
    "correlated_gaussian",
    "eggbox",
    "funnel",
    "gaussian_mixture",
    "gaussian_process",
    "hierarchical_means",
    "linear_regression",
    "logistic_regression",
    "normal_mixture",
    "poisson_regression",
    "seismic_inversion",
    "shells",
    "simulate_autoregression",
    "simulate_gaussian_mixture",
    "simulate_gaussian_process",
    "simulate_hierarchical_means",
    "simulate_linear_regression",
    "simulate_logistic_regression",
    "simulate_poisson_regression",
    "simulate_seismic_inversion",
    "simulate_supernovae",
    "supernovae",
]

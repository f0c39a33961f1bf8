"""Probabilistic programming in plain NumPy, compiled to native code."""

from __future__ import annotations

from importlib import import_module
from typing import Any

# Each name is imported on first use, so that a script loads only what it needs.
_EXPORTS = {
    "errors": "InferenceWarning ModelError",
    "target": "Target",
    "graph": "logsumexp odeint scan softmax solve_triangular take",
    "distributions": "AsymmetricLaplace Bernoulli Beta BetaBinomial BetaProportion Binomial CAR "
    "Categorical Cauchy Censored Chi2 Delta Dirichlet DirichletMultinomial "
    "DiscreteUniform Distribution DoublyTruncatedPowerLaw ExGaussian Exponential "
    "FisherSnedecor Flat Frechet Gamma GammaPoisson GaussianRandomWalk "
    "GeneralizedExtremeValue GeneralizedPareto Geometric Gompertz Gumbel "
    "HalfCauchy HalfNormal HalfStudentT Hurdle HurdleGamma HurdleLogNormal "
    "HurdleNegativeBinomial2 HurdlePoisson Hypergeometric InverseGamma "
    "InverseGaussian InverseWishart Kumaraswamy LKJ LKJCholesky Laplace Levy "
    "LogLogistic LogNormal LogUniform Logistic LogitNormal Lomax Mixture "
    "Multinomial MultivariateNormal MultivariateStudentT NegativeBinomial "
    "NegativeBinomial2 NegativeBinomialLogits NegativeBinomialProbs Normal "
    "Ordered OrderedLogistic OrderedProbit Pareto Poisson Rayleigh SkewNormal "
    "SoftLaplace StudentT Transformed Triangular Truncated TruncatedCauchy "
    "TruncatedNormal Uniform VonMises Weibull Wishart WishartCholesky "
    "WrappedCauchy ZeroInflated ZeroInflatedBinomial "
    "ZeroInflatedNegativeBinomial2 ZeroInflatedPoisson ZeroSumNormal constraints "
    "transforms",
    "language.primitives": "deterministic factor observe sample",
    "language.model": "Model model",
    "language.blackbox": "blackbox",
    "language.calibration": "calibrate",
    "language.comparing": "bayes_factor compare",
    "results.fit": "Fit",
    "results.evidence": "Evidence",
    "results.storage": "load",
    "results.plots": "plot_comparison plot_corner plot_graph plot_nested_run plot_predictive "
    "plot_trace plot_trajectories",
    "inference.registry": "engines register_engine",
    "inference.protocol": "Chain Estimate Integrator Sampler",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'minippl' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"minippl.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__

"""Probabilistic programming in plain NumPy, compiled to native code."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Each name is imported on first use, so that a script loads only what it needs. The names in
# `distributions.__all__` are exported too.
_EXPORTS = {
    "errors": "InferenceWarning ModelError",
    "target": "Target",
    "graph": "expm logsumexp odeint scan softmax solve_triangular take",
    "language.primitives": "deterministic factor observe sample",
    "language.memory": "index remember standardize",
    "language.observations": "between",
    "language.model": "Model model",
    "language.blackbox": "blackbox",
    "language.wrapping": "from_likelihood from_log_prob",
    "language.calibration": "calibrate",
    "language.comparing": "bayes_factor compare plot_bayes_factor",
    "language.folds": "kfold",
    "results.fit": "Fit",
    "results.evidence": "Evidence",
    "results.storage": "load",
    "results.plots": "plot_band plot_comparison plot_corner plot_forest plot_graph "
    "plot_nested_run plot_predictive plot_trace plot_trajectories",
    "inference.registry": "engines register_engine",
    "inference.protocol": "Approximation Approximator Chain Estimate Integrator Sampler",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

if TYPE_CHECKING:  # the same names, for editors and type checkers
    from minippl.distributions import *
    from minippl.errors import InferenceWarning, ModelError
    from minippl.graph import expm, logsumexp, odeint, scan, softmax, solve_triangular, take
    from minippl.inference.protocol import (
        Approximation,
        Approximator,
        Chain,
        Estimate,
        Integrator,
        Sampler,
    )
    from minippl.inference.registry import engines, register_engine
    from minippl.language.blackbox import blackbox
    from minippl.language.calibration import calibrate
    from minippl.language.comparing import bayes_factor, compare, plot_bayes_factor
    from minippl.language.folds import kfold
    from minippl.language.memory import index, remember, standardize
    from minippl.language.model import Model, model
    from minippl.language.observations import between
    from minippl.language.primitives import deterministic, factor, observe, sample
    from minippl.language.wrapping import from_likelihood, from_log_prob
    from minippl.results.evidence import Evidence
    from minippl.results.fit import Fit
    from minippl.results.plots import (
        plot_band,
        plot_comparison,
        plot_corner,
        plot_forest,
        plot_graph,
        plot_nested_run,
        plot_predictive,
        plot_trace,
        plot_trajectories,
    )
    from minippl.results.storage import load
    from minippl.target import Target
else:

    def __getattr__(name: str) -> object:
        if name == "__all__":
            return sorted([*_HOMES, *import_module("minippl.distributions").__all__])
        if name in _HOMES:
            home = import_module(f"minippl.{_HOMES[name]}")
        elif name in ("models", "testing"):
            return import_module(f"minippl.{name}")
        elif name[0] == "_" or name not in (home := import_module("minippl.distributions")).__all__:
            raise AttributeError(f"module 'minippl' has no attribute {name!r}", name=name)
        globals()[name] = value = getattr(home, name)
        return value

    def __dir__() -> list[str]:
        return __getattr__("__all__")

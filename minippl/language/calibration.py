"""Simulation-based calibration (Talts et al. 2018; Modrák et al. 2023).

If data are simulated from the prior and then fitted, the true value's rank among the posterior
draws is uniform, for any quantity. A wrong sampler shows as ranks that are not.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from minippl.errors import InferenceWarning, ModelError, warn
from minippl.inference.options import MOST_RUNS, check_feasible, whole_number
from minippl.inference.running.progress import notify
from minippl.language.model import Model
from minippl.results.description import Seed
from minippl.results.diagnostics import ess_bulk
from minippl.results.fit import Fit
from minippl.results.text import aligned

_FALSE_ALARM_RATE = 0.01
_MOST_RANKED_DRAWS = 99
_SIMULATIONS_PER_LINE = 50
_LIKELIHOOD = "log likelihood"
# What a positive and a negative mean of each Legendre polynomial of the ranks says.
_SYMPTOMS = (
    ("draws are too low", "draws are too high"),
    ("the posterior is too narrow", "the posterior is too wide"),
    ("the posterior's skew is wrong",) * 2,
    ("the posterior's tails are wrong",) * 2,
)


@dataclass(frozen=True)
class Calibration:
    """The outcome of `calibrate`. It is true if no variable failed."""

    #: For each variable, the true value's place among the draws, from 0 to 1, in each simulation.
    ranks: dict[str, np.ndarray]
    #: For each variable, the chance of ranks this uneven in any of its elements, if all is well.
    p_values: dict[str, float]
    #: For each variable that fails, what its ranks suggest.
    failed: dict[str, str]
    #: How many of the fits gave warnings of their own.
    doubtful_fits: int

    @property
    def passed(self) -> bool:
        """Whether no variable failed."""
        return not self.failed

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        count = len(self.ranks[_LIKELIHOOD])
        verdict = f"{', '.join(self.failed)} failed" if self.failed else "passed"
        lines = [f"Calibration over {count} simulations: {verdict}"]
        rows = [(x, f"p = {p:.2g}", self.failed.get(x, "")) for x, p in self.p_values.items()]
        lines += [f"  {line}" for line in aligned(rows, left=3).splitlines()]
        if self.doubtful_fits:
            lines.append(f"{self.doubtful_fits} of the fits gave warnings of their own.")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def calibrate(
    model: Model,
    method: str = "nuts",
    simulations: int = 200,
    seed: Seed = None,
    progress: bool = True,
    **fit_options: Any,
) -> Calibration:
    """Check that an engine recovers this model's parameters from data that the model simulates.

    It draws `simulations` sets of parameters and data from the prior, and fits each by `method`.
    Each latent is tested, and so is the log likelihood, which catches a fit that ignores the data.
    A correct engine fails about one call in a hundred. `fit_options` go to `Model.fit`.
    """
    if not isinstance(model, Model):
        raise ModelError("mp.calibrate takes a model that has been called with its data.")
    count = whole_number("simulations", simulations, least=20)
    check_feasible("simulations", count, MOST_RUNS)
    rng = np.random.default_rng(seed)
    truths = model.prior_predictive(count, rng)
    if method != "nested":
        fit_options.setdefault("chains", 2)
    rows, doubtful = [], 0
    for k in range(count):
        if progress and k and not k % _SIMULATIONS_PER_LINE:
            notify(f"Calibrating {model.name}: {k} of {count} simulations\n")
        truth = {name: values[k] for name, values in truths.items()}
        simulated = model._with_data(truth)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)
            fit = simulated.fit(
                method, seed=int(rng.integers(2**62)), progress=False, **fit_options
            )
        if fit.interrupted:
            raise KeyboardInterrupt
        doubtful += bool(fit.warnings)
        rows.append(_ranks(simulated, fit, truth, rng))

    ranks = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    tests = {name: _test(own) for name, own in ranks.items()}
    failed = {name: why for name, (p, why) in tests.items() if p < _FALSE_ALARM_RATE / len(tests)}
    if failed:
        listed = "; ".join(f"for {name!r}, {why}" for name, why in failed.items())
        warn(f"{method} failed calibration on {model.name}: {listed}.")
    return Calibration(ranks, {name: p for name, (p, _) in tests.items()}, failed, doubtful)


def _ranks(
    model: Model, fit: Fit, truth: dict[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    names = [name for name in model.description.latents if fit[name].size]
    # Ranks are uniform among independent draws only. A frozen chain has no size, and fails.
    sizes = [np.nan_to_num(ess_bulk(fit[name]), nan=np.inf).min() for name in names]
    total = fit.shape[0] * fit.shape[1]
    kept = np.linspace(0, total - 1, int(np.clip(min([total, *sizes]) / 2, 4, _MOST_RANKED_DRAWS)))
    chosen = np.unravel_index(kept.astype(int), fit.shape)
    # The truth goes first, so that one evaluation gives the likelihood of all.
    pooled = {
        name: np.concatenate([truth[name][None], fit[name][chosen]])[None]
        for name in model.description.latents
    }
    pointwise = model.predictor.pointwise_log_likelihood(pooled).values()
    quantities = {name: pooled[name][0] for name in names}
    quantities[_LIKELIHOOD] = sum(x.reshape(x.shape[1], -1).sum(axis=1) for x in pointwise)
    return {
        name: ((x < x[0]).sum(axis=0) + rng.random(x.shape[1:]) * (x == x[0]).sum(axis=0)) / len(x)
        for name, x in quantities.items()
    }


def _test(ranks: np.ndarray) -> tuple[float, str]:
    """Neyman's smooth test of uniformity, for the worst element, and what it points to."""
    centred = 2 * ranks.reshape(len(ranks), -1) - 1
    scales = np.sqrt((2 * np.arange(1, 5) + 1) * len(ranks))
    scores = np.polynomial.legendre.legvander(centred, 4)[..., 1:].mean(axis=0) * scales
    worst = scores[np.argmax((scores**2).sum(axis=1))]
    half, order = (worst**2).sum() / 2, int(np.argmax(abs(worst)))
    p_value = min(1.0, len(scores) * float(np.exp(-half) * (1 + half)))
    return p_value, _SYMPTOMS[order][int(worst[order] < 0)]

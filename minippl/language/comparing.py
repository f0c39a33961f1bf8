"""Comparing models by their evidence or their predictions, running those that have not been run."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from minippl.errors import ModelError, unknown
from minippl.graph import as_value
from minippl.language.model import Model
from minippl.results import comparison
from minippl.results.description import Seed
from minippl.results.fit import Evidence, Fit
from minippl.results.scores import Score, score_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_CRITERIA = ("evidence", "loo")


def _evidences(
    given: Mapping[str, Any], seed: Seed, options: dict[str, Any]
) -> dict[str, Evidence]:
    """Everything that can be refused is refused before the first run starts."""
    for name, candidate in given.items():
        if not isinstance(candidate, Model | Evidence):
            hint = " Fits are compared with by='loo'." if isinstance(candidate, Fit | Score) else ""
            raise ModelError(
                f"{name} must be a model called with its data, or the result of model.evidence(), "
                f"not {type(candidate).__name__}.{hint}"
            )
    models = {name: x for name, x in given.items() if isinstance(x, Model)}
    for name, model in models.items():
        if reason := model.predictor.why_improper():
            raise ModelError(f"{name} has no evidence. {reason}")
    comparison.check_same_data({name: x.description for name, x in given.items()})
    if options and not models:
        raise ModelError(f"{', '.join(options)} would have no effect: every evidence is given.")

    found: dict[str, Any] = dict(given)
    seeds = np.random.default_rng(seed).integers(2**62, size=len(given)).tolist()
    for k, (name, own_seed) in enumerate(zip(given, seeds)):
        if name in models:
            own = dict(options)
            if own.get("checkpoint") is not None:
                own["checkpoint"] = f"{own['checkpoint']}.{k + 1}"
            found[name] = models[name].evidence(seed=None if seed is None else own_seed, **own)
            if found[name].interrupted:
                raise KeyboardInterrupt
    return found


def bayes_factor(
    a: Model | Evidence, b: Model | Evidence, seed: Seed = None, **evidence_options: Any
) -> comparison.BayesFactor:
    """The Bayes factor of `a` over `b`: `log_bf` is ``ln(Z_a / Z_b)``, with error `log_bf_err`.

    A model is run with ``evidence(**evidence_options)``. Each gets a checkpoint of its own, named
    by adding ``.1`` or ``.2`` to the path.
    """
    names = [
        f"{getattr(getattr(x, 'description', None), 'name', 'The argument')} ({letter})"
        for x, letter in ((a, "a"), (b, "b"))
    ]
    found = _evidences(dict(zip(names, (a, b))), seed, evidence_options)
    return comparison.bayes_factor_of(*found.values())


def compare(
    models: Mapping[str, Model | Evidence | Fit | Score],
    prior: Mapping[str, float] | Sequence[float] | None = None,
    seed: Seed = None,
    *,
    by: str = "evidence",
    **evidence_options: Any,
) -> pd.DataFrame:
    """A table of models by name, the best first.

    By ``"evidence"`` it has their posterior probabilities, and `prior` gives their prior ones,
    which are equal by default. By ``"loo"`` it takes fits, or the scores from `Fit.loo` and
    `kfold`, and has the errors of their differences and stacking weights. The options then go to
    `Fit.loo`.
    """
    if not isinstance(models, Mapping):
        raise ModelError("mp.compare takes a dict of models by name: {'linear': a, 'flat': b}.")
    if by not in _CRITERIA:
        raise unknown("criterion", by, _CRITERIA)
    comparison.prior_probabilities(list(models), prior)
    if by == "evidence":
        return comparison.comparison_table(_evidences(models, seed, evidence_options), prior)
    if prior is not None:
        raise ModelError("prior= has no effect on a comparison by prediction.")
    return score_table(_scores(models, seed, evidence_options))


def _scores(given: Mapping[str, object], seed: Seed, options: dict[str, Any]) -> dict[str, Score]:
    for name, candidate in given.items():
        if not isinstance(candidate, Model | Evidence | Fit | Score):
            raise ModelError(f"{name} must be a fit or its score, not {type(candidate).__name__}.")
    if options and all(isinstance(x, Score) for x in given.values()):
        raise ModelError(f"{', '.join(options)} would have no effect: every score is given.")
    found: dict[str, Any] = dict(given)
    seeds = np.random.default_rng(seed).integers(2**62, size=len(given)).tolist()
    for (name, result), own_seed in zip(found.items(), seeds):
        if isinstance(result, Model):
            result = result.fit(seed=own_seed)
            if result.interrupted:
                raise KeyboardInterrupt
        fit = result.fit if isinstance(result, Evidence) else result
        if isinstance(fit, Fit):
            found[name] = fit.loo(seed=None if seed is None else own_seed, **options)
    return found


def plot_bayes_factor(
    a: Model | Evidence | Callable[[float], Model],
    b: Model | Evidence | Callable[[float], Model],
    widths: Sequence[float],
    seed: Seed = None,
    **evidence_options: Any,
) -> Figure:
    """The Bayes factor of `a` over `b` against the width of a prior.

    Either or both are functions from a width to a model, such as ``lambda w: line(table, w)``.
    The other arguments are those of `bayes_factor`.
    """
    from minippl.results.plots.canvas import pyplot
    from minippl.results.plots.evidence import plot_factors

    pyplot()  # if it is missing, before any run
    if not (callable(a) or callable(b)):
        raise ModelError("One model must depend on the width: lambda width: my_model(data, width).")
    values = as_value(widths, "The widths")
    if values.ndim != 1 or len(set(values)) < 2 or not np.all((values > 0) & (values < np.inf)):
        raise ModelError(f"widths must be two or more positive numbers, not {widths!r}.")
    ordered = np.unique(values).tolist()
    models: dict[str, object] = {}
    pairs = []
    for width in ordered:
        pair = [f"{x} at {width!r}" if callable(own) else x for x, own in (("a", a), ("b", b))]
        models |= {name: own(width) if callable(own) else own for name, own in zip(pair, (a, b))}
        pairs.append(pair)
    found = _evidences(models, seed, evidence_options)
    factors = [comparison.bayes_factor_of(found[first], found[second]) for first, second in pairs]
    return plot_factors(ordered, factors)

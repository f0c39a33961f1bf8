"""Comparing models by their evidence, running those that have not been run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from minippl.errors import ModelError
from minippl.language.model import Model
from minippl.language.programs import Seed
from minippl.results import comparison
from minippl.results.evidence import Evidence

if TYPE_CHECKING:
    import pandas as pd


def _evidences(
    given: Mapping[str, Model | Evidence], seed: Seed, options: dict[str, Any]
) -> dict[str, Evidence]:
    """Everything that can be refused is refused before the first run starts."""
    for name, candidate in given.items():
        if not isinstance(candidate, Model | Evidence):
            raise ModelError(
                f"{name} must be a model called with its data, or the result of model.evidence(), "
                f"not {type(candidate).__name__}."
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
    models: Mapping[str, Model | Evidence],
    prior: Mapping[str, float] | Sequence[float] | None = None,
    seed: Seed = None,
    **evidence_options: Any,
) -> pd.DataFrame:
    """A table of models by name, the most probable first, with their posterior probabilities.

    `prior` gives the models' prior probabilities, which are equal by default.
    """
    if not isinstance(models, Mapping):
        raise ModelError("mp.compare takes a dict of models by name: {'linear': a, 'flat': b}.")
    comparison.prior_probabilities(list(models), prior)
    return comparison.comparison_table(_evidences(models, seed, evidence_options), prior)

"""`Fit` and `Evidence`, the two results of a run. Each leads to the other."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from minippl.errors import ModelError, warn
from minippl.limits import check_memory
from minippl.results import diagnostics, elements, groups
from minippl.results.contents import EvidenceContents, FitContents
from minippl.results.contents import Ragged as Ragged
from minippl.results.description import BoundModel, Draws, Predictor, Seed
from minippl.results.display import describe_evidence, describe_fit
from minippl.results.handover import Tables
from minippl.results.summary import summarise

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from minippl.results.scores import Score

_PRIOR_DRAWS = 1000


class Bridge(Protocol):
    """Bridge sampling for the model that was fitted."""

    def __call__(self, fit: Fit, /, **options: Any) -> Evidence:
        """The evidence, from the draws of `fit`."""


class Expectation(NamedTuple):
    """A posterior mean and its Monte Carlo standard error."""

    #: The posterior mean, in the shape of the function's result.
    mean: np.ndarray
    #: Its Monte Carlo standard error.
    mcse: np.ndarray

    def __float__(self) -> float:
        return float(self.mean)


@dataclass(kw_only=True, eq=False, repr=False)
class Fit(Tables, FitContents):
    """Posterior draws. ``fit[name]`` has the shape ``(chain, draw, *shape)``."""

    #: Makes predictions and log likelihoods with the model that was fitted.
    predictor: Predictor | None = None
    #: Whether the model calls a black box, so that nothing is recomputed unasked.
    expensive: bool = False
    #: Runs bridge sampling on a fit of the same model.
    bridge: Bridge | None = None

    def summary(
        self,
        names: str | Iterable[str] | None = None,
        prob: float = 0.94,
        *,
        interval: str = "hdi",
        median: bool = False,
    ) -> pd.DataFrame:
        """A row for each element: moments, an interval of mass `prob`, and diagnostics.

        The `interval` is the narrowest, ``"hdi"``, or that with equal tails, ``"quantile"``.
        `median` adds a column of medians.
        """
        import pandas as pd

        draws = elements.select(self.draws, names)
        parts = elements.Elements(draws, self.description).parts
        table = summarise(parts, prob, self.sample_size, interval, median)
        return pd.DataFrame(table, index=elements.labels(draws, self.description))

    def expectation(self, f: Callable[..., ArrayLike]) -> Expectation:
        """The posterior mean of `f`, with its Monte Carlo error.

        `f` is called once per draw. It names the variables it wants as its parameters, as in
        ``lambda mu, tau: mu / tau``, or takes one dict, as in ``lambda draw: draw["mu"] > 0``.
        """
        chains, length = self.shape
        if not chains * length:
            raise ModelError("This fit has no draws to average over.")
        call = _on_one_draw(f, self.draws)
        values = np.array([[call(c, d) for d in range(length)] for c in range(chains)], float)

        def error(batch: diagnostics.ElementRows) -> np.ndarray:
            moments = batch.moments(self.sample_size)
            return np.where(moments.sd == 0, 0.0, moments.mcse_mean)

        mean = diagnostics.per_element(values, lambda batch: batch.moments().mean)
        return Expectation(mean, diagnostics.per_element(values, error))

    def predict(
        self,
        model: BoundModel | None = None,
        seed: Seed = None,
        *,
        draws: int | None = None,
        do: Mapping[str, ArrayLike] | None = None,
        names: str | Iterable[str] | None = None,
    ) -> dict[str, np.ndarray]:
        """Predictive draws and deterministics, for `model` (new data) or for the fitted one.

        With `draws`, that many in all are spread evenly over the fit, and come as one chain.
        `names` limits the variables. `do` sets variables by intervention: what depends on them
        follows, and the draws of the other latents stay as they were fitted.
        """
        predictor = self._predictor(model, "predict")
        if do is not None:
            predictor = predictor.intervened(do)
        wanted = None if names is None else [names] if isinstance(names, str) else list(names)
        return predictor.predict(self._some_draws(draws), self.description, seed, wanted)

    def _some_draws(self, count: int | None) -> Draws:
        if count is None:
            return self.draws
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise ModelError(f"draws must be a whole number, at least 1, not {count!r}.")
        if not (total := math.prod(self.shape)):
            raise ModelError("This fit has no draws to predict from.")
        each = sum(values[0, 0].nbytes for values in self.draws.values())
        check_memory(int(count) * (each + 3 * 8), f"draws={count:,}", "Use fewer.")
        picks = np.unravel_index(np.arange(count) * total // count, self.shape)
        return {name: values[picks][None] for name, values in self.draws.items()}

    def log_likelihood(self, model: BoundModel | None = None) -> dict[str, np.ndarray]:
        """The log likelihood of each observation at each draw, by the name of its statement.

        With `model`, that of its data. A loaded fit needs one, unless the file holds these values.
        """
        if model is None and self.pointwise:
            return dict(self.pointwise)
        predictor = self._predictor(model, "log_likelihood")
        return predictor.pointwise_log_likelihood(self.draws, self.description)

    def loo(
        self,
        model: BoundModel | None = None,
        *,
        names: str | Iterable[str] | None = None,
        refit: bool | int | None = None,
        seed: Seed = None,
        **fit_options: Any,
    ) -> Score:
        """How well the model predicts each observation from all the others.

        It reweights these draws, and refits for observations whose Pareto k is too high. `refit`
        is the most of those: 20 by default, and none for a black box. `names` chooses among
        several `observe` statements. A loaded fit needs `model`, with the fitted data, to refit.
        """
        from minippl.results import loo

        if not math.prod(self.shape):
            raise ModelError("This fit has no draws to score.")
        if fit_options.get("checkpoint") is not None:
            raise ModelError("Refits cannot share one checkpoint.")
        model = model and self._as_fitted(model, "loo")
        is_alone = model is None and self.predictor is None and bool(self.pointwise)
        predictor = None if is_alone else self._predictor(model, "loo")
        budget = loo.refit_budget(refit, predictor)
        # An engine that weights its draws was chosen for a reason, such as several modes.
        options = fit_options if self.sample_size is None else {"method": self.method} | fit_options
        rng = np.random.default_rng(self.seed if seed is None else seed)
        refitter = loo.Refitter(predictor, self.description, options, rng) if predictor else None
        terms = elements.select(self.log_likelihood(model), names)
        return loo.leave_one_out(self, terms, refitter, budget)

    def _as_fitted(self, model: BoundModel, method: str) -> BoundModel:
        """`model`, which must have the fitted data."""
        model = self._remembering(model, method)
        for name in self.description.observed:
            if not self.description.has_data_of(model.description, name):
                raise ModelError(
                    f"fit.{method} needs the model with the data that were fitted, and its "
                    f"{name!r} differs. For other data, use fit.predict or fit.log_likelihood."
                )
        return model

    def evidence(self, **options: Any) -> Evidence:
        """The model's evidence, by bridge sampling from these draws."""
        if self.bridge is None:
            raise ModelError(
                "This fit no longer has its model. Call model.evidence(method='bridge', fit=fit)."
            )
        return self.bridge(self, **options)

    def reweight(self, model: BoundModel, seed: Seed = None) -> Fit:
        """This result under `model`, which has the same latents but another prior or likelihood.

        Its `pareto_k` says how far to trust it. A changed prior calls no black box.
        """
        return self._remembering(model, "reweight").reweighted(self, seed)

    def to_arviz(
        self,
        log_likelihood: bool | None = None,
        model: BoundModel | None = None,
        *,
        prior: bool | int = False,
        prior_predictive: bool | int = False,
        posterior_predictive: bool = False,
        log_prior: bool = False,
        seed: Seed = None,
    ) -> Any:
        """ArviZ's container: an ``InferenceData`` for ArviZ 0.x, a ``DataTree`` for 1.x.

        The pointwise log likelihood is included unless it would be huge or would call a black
        box; `log_likelihood` overrides that. The other groups come on request. `prior` and
        `prior_predictive` each give both, and may be a number of draws. `posterior_predictive`
        adds simulated data, and `log_prior` the log prior density of each element. A loaded fit
        needs `model`.
        """
        pointwise = self._pointwise_to_export(log_likelihood, model)
        if not (prior or prior_predictive or posterior_predictive or log_prior):
            return groups.container(groups.fit_groups(self, pointwise), groups.attributes(self))
        predictor = self._predictor(model and self._as_fitted(model, "to_arviz"), "to_arviz")
        rng, described = np.random.default_rng(seed), self.description
        more: dict[str, Draws] = {}
        if posterior_predictive:
            data = list(described.observed)
            more["posterior_predictive"] = predictor.predict(self.draws, described, rng, data)
        if log_prior:
            more["log_prior"] = predictor.pointwise_log_prior(self.draws, described)
        if count := prior or prior_predictive:
            drawn = predictor.from_prior(_PRIOR_DRAWS if count is True else count, rng)
            more["prior"] = {x: drawn[x][None] for x in self.draws if x in drawn}
            more["prior_predictive"] = {x: drawn[x][None] for x in described.observed}
        found = groups.with_predictions(self, pointwise, more)
        return groups.container(found, groups.attributes(self))

    def save(self, path: str | os.PathLike[str], log_likelihood: bool | None = None) -> None:
        """Write a NetCDF file that `minippl.load` and ArviZ both open; see `Fit.to_arviz`.

        A pointwise log likelihood above 40 MB is left out with a warning, and the loaded fit then
        needs the model for it. ``log_likelihood=True`` saves it, and False leaves it out quietly.
        """
        self._save_as_part_of(self, path, log_likelihood)

    def _save_as_part_of(
        self, result: Fit | Evidence, path: str | os.PathLike[str], log_likelihood: bool | None
    ) -> None:
        from minippl.results import file_format

        is_left_out = log_likelihood is None and self._has_large_pointwise()
        pointwise = {} if is_left_out else self._pointwise_to_export(log_likelihood)
        file_format.write(result, path, pointwise, is_left_out)
        # After the writing, so that a warning which is raised as an error costs no file.
        if is_left_out and not self.pointwise_left_out:
            warn(
                "The pointwise log likelihood is too large to be saved by default, so ArviZ cannot "
                "score this file, and the loaded fit needs the model for loo and log_likelihood. "
                "Pass log_likelihood=True to include it, or False to leave it out quietly."
            )

    def _has_large_pointwise(self) -> bool:
        if self.predictor is None or self.pointwise or self.expensive:
            return self.pointwise_left_out
        return math.prod(self.shape) * self.predictor.count_terms() > groups.MOST_SAVED_POINTWISE

    def _pointwise_to_export(
        self, wanted: bool | None, model: BoundModel | None = None
    ) -> dict[str, np.ndarray]:
        """The pointwise log likelihood if it is `wanted`, or by default if it comes cheaply."""
        if wanted is not None:
            return self.log_likelihood(model) if wanted else {}
        if self.pointwise:
            return self.log_likelihood(model)
        if model is None and (self.predictor is None or self.expensive):
            if self.pointwise_left_out:
                warn(f"{groups.LEFT_OUT} log_likelihood=False does without it quietly.")
            return {}
        size = math.prod(self.shape) * self._predictor(model, "to_arviz").count_terms()
        if not size:
            return {}
        if size > groups.MOST_POINTWISE:
            warn(
                f"The pointwise log likelihood would take {size * 8 / 1e9:.1f} GB and is left "
                "out. Pass log_likelihood=True to include it, or False to leave it out quietly."
            )
            return {}
        try:
            return self.log_likelihood(model)
        except ModelError as error:
            if model is not None:
                raise
            # An extra that nobody asked for must not keep the draws from being saved.
            warn(
                "The pointwise log likelihood is left out; log_likelihood=False does so quietly. "
                f"{error}"
            )
            return {}

    def _predictor(self, model: BoundModel | None, method: str) -> Predictor:
        if model is not None:
            return self._remembering(model, method).predictor
        if self.predictor is None:
            why = f" {groups.LEFT_OUT}" if self.pointwise_left_out and method != "predict" else ""
            raise ModelError(f"This fit no longer has its model. Call fit.{method}(model).{why}")
        return self.predictor

    def _remembering(self, model: BoundModel, method: str) -> BoundModel:
        if not hasattr(model, "remembering"):
            raise ModelError(
                f"fit.{method} needs a model bound to its data, such as my_model(x, y), "
                f"not {type(model).__name__}."
            )
        return model.remembering(self.description)

    def __repr__(self) -> str:
        return describe_fit(self).as_text()

    def _repr_html_(self) -> str:
        return describe_fit(self).as_html()

    def __getstate__(self) -> dict[str, Any]:
        # Like a saved fit, a pickled one leaves the user's functions behind.
        return super().__getstate__() | {"predictor": None, "bridge": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"notes": []} | state)  # version 0.1.0 had none


@dataclass(kw_only=True, eq=False, repr=False)
class Evidence(Tables, EvidenceContents):
    """The natural log of the marginal likelihood, with its standard error."""

    #: Equally weighted posterior draws.
    fit: Fit

    def reweight(self, model: BoundModel, seed: Seed = None) -> Evidence:
        """This result under `model`, which has the same latents but another prior or likelihood.

        Its `pareto_k` says how far to trust it. A changed prior calls no black box.
        """
        return self.fit._remembering(model, "reweight").reweighted(self, seed)

    def save(self, path: str | os.PathLike[str], log_likelihood: bool | None = None) -> None:
        """Write a NetCDF file that `minippl.load` and ArviZ both open; see `Fit.to_arviz`."""
        self.fit._save_as_part_of(self, path, log_likelihood)

    def __repr__(self) -> str:
        return describe_evidence(self).as_text()

    def _repr_html_(self) -> str:
        return describe_evidence(self).as_html()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "find_points": self.points.copy,
            "find_scores": self.scores.copy,
        }


def _on_one_draw(
    f: Callable[..., ArrayLike], draws: Mapping[str, np.ndarray]
) -> Callable[..., ArrayLike]:
    """`f` as a function of a chain's and a draw's index. It sees copies, never the fit's arrays."""
    import inspect

    if not callable(f):
        raise ModelError(f"expectation needs a function, such as lambda mu: mu**2, not {f!r}.")
    parameters = inspect.signature(f).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    if len(required) == 1 and required[0] not in draws:
        return lambda *index: f({name: values[index].copy() for name, values in draws.items()})
    takes_all = any(p.kind == p.VAR_KEYWORD for p in parameters)
    wanted = draws if takes_all else elements.select(draws, required)
    return lambda *index: f(**{name: values[index].copy() for name, values in wanted.items()})

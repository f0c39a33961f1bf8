"""`Fit`: draws from a posterior, and all that is known about their quality."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, KeysView, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from minippl.errors import ModelError, unknown
from minippl.results import diagnostics, elements
from minippl.results.description import Description, Predictor
from minippl.results.record import Record
from minippl.results.summary import summarise

if TYPE_CHECKING:
    import pandas as pd

    from minippl.results.evidence import Evidence

#: For each variable, one array per chain, of that chain's own length.
Ragged = Mapping[str, list[np.ndarray]]


class Expectation(NamedTuple):
    """A posterior mean and its Monte Carlo standard error."""

    mean: Any
    mcse: Any

    def __float__(self) -> float:
        return float(self.mean)


@dataclass(kw_only=True, eq=False, repr=False)
class Fit(Record):
    """Posterior draws. ``fit[name]`` has the shape ``(chain, draw, *shape)``."""

    #: The draws of each latent and deterministic variable, on the user's scale.
    draws: Mapping[str, np.ndarray]
    description: Description = field(default_factory=Description)
    #: The engine's statistics for each draw, under ArviZ's names.
    stats: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: The draws as the engine saw them, ``(chain, draw, dim)``. Nested sampling leaves none.
    unconstrained: np.ndarray | None = None
    #: For draws resampled from weighted points, the number of independent draws they are worth.
    sample_size: float | None = None
    #: If the chains ended at different lengths: every finished draw. `draws` is cut to a rectangle.
    ragged: Ragged = field(default_factory=dict)
    #: If the run was cut short: the warm-up of the unfinished chains, which is not the posterior.
    warmup_draws: Ragged = field(default_factory=dict)
    #: The pointwise log likelihood of a loaded fit, which has no model to compute it.
    pointwise: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: Plain lines on what the engine did. They are no warnings.
    notes: list[str] = field(default_factory=list)
    predictor: Predictor | None = None
    #: Whether the model calls a black box, so that nothing is recomputed unasked.
    expensive: bool = False
    #: Runs bridge sampling on a fit of the same model.
    bridge: Callable[..., Evidence] | None = None

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.draws:
            raise UnknownVariable(str(unknown("variable", name, self.draws)))
        return self.draws[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.draws)

    def __contains__(self, name: object) -> bool:
        return name in self.draws

    def keys(self) -> KeysView[str]:
        """The names of the variables, so that ``dict(fit)`` holds the draws."""
        return self.draws.keys()

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        for values in self.draws.values():
            return values.shape[0], values.shape[1]
        return 0, 0

    def summary(self, names: str | Iterable[str] | None = None, prob: float = 0.94) -> pd.DataFrame:
        """A row for each element: moments, the narrowest interval of mass `prob`, diagnostics."""
        import pandas as pd

        draws = elements.select(self.draws, names)
        table = summarise(elements.Elements(draws, self.description).parts, prob, self.sample_size)
        return pd.DataFrame(table, index=elements.labels(draws, self.description))

    def expectation(self, f: Callable[..., Any]) -> Expectation:
        """The posterior mean of `f`, with its Monte Carlo error.

        `f` is called once per draw. It names the variables it wants as its parameters, as in
        ``lambda mu, tau: mu / tau``, or takes one dict, as in ``lambda draw: draw["mu"] > 0``.
        """
        chains, length = self.shape
        if not chains * length:
            raise ModelError("This fit has no draws to average over.")
        call = _on_one_draw(f, self.draws)
        values = np.array([[call(c, d) for d in range(length)] for c in range(chains)], float)

        def error(batch: diagnostics.Batch) -> np.ndarray:
            return np.where(batch.sd == 0, 0.0, batch.mcse_mean(self.sample_size))

        mean = diagnostics.per_element(values, lambda batch: batch.mean)
        return Expectation(mean, diagnostics.per_element(values, error))

    def predict(self, model: Any = None, seed: Any = None) -> dict[str, np.ndarray]:
        """Predictive draws and deterministics, for `model` (new data) or for the fitted one."""
        return self._predictor(model, "predict").predict(self.draws, self.description, seed)

    def log_likelihood(self, model: Any = None) -> dict[str, np.ndarray]:
        """The log likelihood of each observation at each draw."""
        if model is None and self.pointwise:
            return dict(self.pointwise)
        return self._predictor(model, "log_likelihood").pointwise_log_likelihood(
            self.draws, self.description
        )

    def evidence(self, **options: Any) -> Evidence:
        """The model's evidence, by bridge sampling from these draws."""
        if self.bridge is None:
            raise ModelError(
                "This fit no longer has its model. Call model.evidence(method='bridge', fit=fit)."
            )
        return self.bridge(self, **options)

    def to_arviz(self, log_likelihood: bool | None = None, model: Any = None) -> Any:
        """ArviZ's container: an ``InferenceData`` for ArviZ 0.x, a ``DataTree`` for 1.x.

        The pointwise log likelihood is included unless it would be huge or would call a black
        box; `log_likelihood` overrides that. A loaded fit needs `model` for it.
        """
        from minippl.results.groups import attributes, container, fit_groups

        return container(fit_groups(self, log_likelihood, model), attributes(self))

    def save(self, path: str | os.PathLike[str], log_likelihood: bool | None = None) -> None:
        """Write a NetCDF file that `minippl.load` and ArviZ both open; see `Fit.to_arviz`."""
        from minippl.results.storage import save

        save(self, path, log_likelihood)

    def _predictor(self, model: Any, method: str) -> Predictor:
        if model is None and self.predictor is None:
            raise ModelError(f"This fit no longer has its model. Call fit.{method}(model).")
        predictor = self.predictor if model is None else getattr(model, "predictor", None)
        if predictor is None:
            raise ModelError(
                f"fit.{method} needs a model bound to its data, such as my_model(x, y), "
                f"not {model!r}."
            )
        return predictor

    def __repr__(self) -> str:
        from minippl.results.display import describe_fit

        return describe_fit(self).as_text()

    def _repr_html_(self) -> str:
        from minippl.results.display import describe_fit

        return describe_fit(self).as_html()

    def __getstate__(self) -> dict[str, Any]:
        # Like a saved fit, a pickled one leaves the user's functions behind.
        return super().__getstate__() | {"predictor": None, "bridge": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"notes": []} | state)  # version 0.1.0 had none


class UnknownVariable(ModelError, KeyError):
    """No variable has this name."""

    __str__ = ModelError.__str__


def _on_one_draw(f: Callable[..., Any], draws: Mapping[str, np.ndarray]) -> Callable[..., Any]:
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

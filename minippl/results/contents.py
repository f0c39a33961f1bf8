"""The data that results hold. Display, export and files work on these, and `fit` offers all."""

from __future__ import annotations

from collections.abc import Callable, Iterator, KeysView, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from minippl.errors import ModelError, unknown
from minippl.results import elements
from minippl.results.description import Description
from minippl.results.record import RunRecord

#: For each variable, one array per chain, of that chain's own length.
Ragged = Mapping[str, list[np.ndarray]]

#: The two terms of the log posterior, on the variables' own scales.
SCORES = ("log_lik", "log_prior")


class PartlyDeferred(Mapping[str, np.ndarray]):
    """Arrays by name, of which those in `names` are computed together when one is first read."""

    def __init__(
        self,
        known: Mapping[str, np.ndarray],
        names: tuple[str, ...],
        find: Callable[[], Mapping[str, np.ndarray]],
    ):
        self._known, self._names, self._find = dict(known), dict.fromkeys([*known, *names]), find

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self._names and name not in self._known:
            self._known = {**self._find(), **self._known}
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (dict(self),)


class UnknownVariable(ModelError, KeyError):
    """No variable has this name."""

    __str__ = ModelError.__str__


@dataclass(kw_only=True, eq=False, repr=False)
class FitContents(RunRecord):
    """All that is saved of a `Fit`."""

    #: The draws of each latent and deterministic variable, as ``(chain, draw, ...)``.
    draws: Mapping[str, np.ndarray]
    #: What is kept of the model. Its one public field is `remembered`: see `mp.remember`.
    description: Description = field(default_factory=Description)
    #: The engine's statistics for each draw, under ArviZ's names, with `log_lik` and `log_prior`.
    stats: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: The draws on the unconstrained scale, ``(chain, draw, dim)``. Nested sampling leaves none.
    unconstrained: np.ndarray | None = None
    #: For draws resampled from weighted points, the number of independent draws they are worth.
    sample_size: float | None = None
    #: If the chains ended at different lengths: every finished draw. `draws` is cut to a rectangle.
    ragged: Ragged = field(default_factory=dict)
    #: If the run was cut short: the warm-up of the unfinished chains, which is not the posterior.
    warmup_draws: Ragged = field(default_factory=dict)
    #: The pointwise log likelihood of a loaded fit, which has no model to compute it.
    pointwise: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: Whether its file left that out, for its size.
    pointwise_left_out: bool = False
    #: Lines on what the engine did, such as running longer. Unlike `warnings`, they need no action.
    notes: list[str] = field(default_factory=list)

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


@dataclass(frozen=True)
class Mode:
    """One separate peak of a posterior."""

    #: The log of its part of the evidence.
    log_z: float
    #: The standard error of `log_z`.
    log_z_err: float
    #: Its fraction of the posterior mass.
    share: float
    #: The mean of each latent variable within it.
    mean: Mapping[str, np.ndarray]


@dataclass(kw_only=True, eq=False, repr=False)
class EvidenceContents(RunRecord):
    """All that is saved of an `Evidence`."""

    #: The natural log of the marginal likelihood.
    log_z: float
    #: The standard error of `log_z`, from the computation alone.
    log_z_err: float
    #: False if the run stopped before it had met its tolerance.
    converged: bool = True
    #: Equally weighted posterior draws.
    fit: FitContents
    #: The normalised log weight of each of `points`.
    log_weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: Gives `points`, which are many and seldom wanted.
    find_points: Callable[[], dict[str, np.ndarray]] = dict
    #: Gives `scores`.
    find_scores: Callable[[], dict[str, np.ndarray]] = dict
    #: The engine's own facts. The manual explains the public keys: `sampler`, `estimator`,
    #: `recovered` and `found_once` for nested sampling, and `pareto_k`, `importance_draws` and
    #: `survey_calls` for the surrogate.
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def description(self) -> Description:
        """Plain facts about the model."""
        return self.fit.description

    @cached_property
    def points(self) -> dict[str, np.ndarray]:
        """The weighted points behind `fit`: each latent variable, as ``(point, *shape)``.

        A model with a black box has its derived values here too, since they were paid for.
        """
        return self.find_points()

    @cached_property
    def scores(self) -> dict[str, np.ndarray]:
        """`log_lik` and `log_prior` by name, if the engine recorded them."""
        return self.find_scores()

    @property
    def log_lik(self) -> np.ndarray:
        """The log likelihood of each of `points`."""
        return self._score("log_lik")

    @property
    def log_prior(self) -> np.ndarray:
        """The log prior density of each of `points`."""
        return self._score("log_prior")

    def _score(self, name: str) -> np.ndarray:
        if name not in self.scores:
            raise ModelError(f"This evidence has no points with a {name}. Look in its fit.stats.")
        return self.scores[name]

    @property
    def weights(self) -> np.ndarray:
        """The weight of each of `points`. They sum to 1."""
        return np.exp(self.log_weights)

    @property
    def modes(self) -> list[Mode]:
        """The separate peaks that the engine found, largest first."""
        if "mode_of_point" not in self.details:
            return []
        log_zs, errors = self.details["mode_log_z"], self.details["mode_log_z_err"]
        shares = np.exp(log_zs - np.logaddexp.reduce(log_zs))
        return [
            Mode(float(log_z), float(error), float(share), self._mean_in_mode(index))
            for index, (log_z, error, share) in enumerate(zip(log_zs, errors, shares))
        ]

    def _mean_in_mode(self, index: int) -> dict[str, np.ndarray]:
        inside = self.details["mode_of_point"] == index
        log_weights = self.log_weights[inside]
        weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
        means = {}
        for name, values in self.points.items():
            flat = elements.columns(name, values[None, inside], self.description)[0]
            means[name] = (weights @ flat).reshape(values.shape[1:])[()]
        return means

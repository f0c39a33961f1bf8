"""What a result is told about its model. It never sees the model itself."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Draws = Mapping[str, np.ndarray]
Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"


@dataclass(frozen=True)
class Description:
    """Plain facts about a model, all of which are saved with a result."""

    name: str = "model"
    #: Latent variables in the order of the model; every other drawn name is a deterministic.
    latents: tuple[str, ...] = ()
    #: For each labelled variable, latent or not, one dimension name per axis.
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    #: The labels along each named dimension.
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: A private copy of the data of each `observe`.
    observed: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: For each angle, the two ends that are the same point.
    periodic: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: For each centred hierarchical variable: its scale's variables, and the line to write instead.
    centred: Mapping[str, tuple[tuple[str, ...], str]] = field(default_factory=dict)
    #: What `remember` and `standardize` learned from the data, by name.
    remembered: Mapping[str, Any] = field(default_factory=dict)
    #: For each unlabelled latent with an element for each row: their `observe`, and a checksum.
    tied_to_rows: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    #: For data of which some are censored, the least and the greatest value of each, on axis 0.
    censored: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: For small latents with a hard edge, each element's lower and upper bound, on axis 0.
    bounds: Mapping[str, np.ndarray] = field(default_factory=dict)

    def recorded(self, name: str) -> np.ndarray:
        """The data of an `observe`, with a censored value at its limit. A gap is NaN."""
        data = np.asarray(self.observed[name], float)
        if name not in self.censored:
            return data
        low, high = self.censored[name]
        return np.where(np.isnan(data), np.where(np.isfinite(low), low, high), data)

    def has_data_of(self, other: Description, name: str) -> bool:
        """Whether both models have an `observe` of this name, with the same data."""
        if name not in self.observed or name not in other.observed:
            return False
        pairs = [(self.observed[name], other.observed[name])]
        if name in self.censored and name in other.censored:
            pairs.append((self.censored[name], other.censored[name]))
        return all(np.array_equal(ours, theirs, equal_nan=True) for ours, theirs in pairs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Description()) | state)  # version 0.1.0 had fewer fields


class Predictor(Protocol):
    """The computations that need the model. Draws have the shape ``(chain, draw, ...)``.

    A `Model` offers one as its attribute `predictor`.
    """

    def predict(
        self, draws: Draws, fitted: Description, seed: Seed, names: Collection[str] | None = None
    ) -> dict[str, np.ndarray]:
        """Predictive draws and deterministics, given draws from the model `fitted` describes."""

    def pointwise_log_likelihood(self, draws: Draws, fitted: Description) -> dict[str, np.ndarray]:
        """The log likelihood of each observation at each draw."""

    def pointwise_log_prior(self, draws: Draws, fitted: Description) -> dict[str, np.ndarray]:
        """The log density of each independent part of the prior at each draw."""

    def from_prior(self, draws: int, seed: Seed) -> dict[str, np.ndarray]:
        """Draws of every variable from the prior, along axis 0."""

    def intervened(self, do: Mapping[str, ArrayLike]) -> Predictor:
        """The same for the model in which these variables are set to these values."""

    def uncensored(self) -> Predictor:
        """The same, but predicting the values that a `Censored` distribution would hide."""

    def refit(self, powers: Draws, options: Mapping[str, Any]) -> tuple[Draws, list[str]]:
        """The draws and warnings of a fit in which each term of these sites has its power."""

    def calls_black_box(self) -> bool:
        """Whether its computations may be slow, so that few should be asked for."""

    def can_temper(self) -> bool:
        """Whether a power between 0 and 1 in `refit` is that power of the pointwise term."""

    def doubts(self, draws: Draws) -> list[str]:
        """Warnings about the model's own approximations, at these draws of its latents."""

    def count_terms(self) -> int:
        """How many terms the log likelihood has at one draw."""


class BoundModel(Protocol):
    """What a result needs of a model that is bound to its data."""

    @property
    def description(self) -> Description:
        """Plain facts about it."""

    @property
    def predictor(self) -> Predictor:
        """Its predictions and log likelihoods."""

    def reweighted(self, result: Any, seed: Seed = None) -> Any:
        """A fit or an evidence of another model, as it would be under this one."""

    def remembering(self, fitted: Description) -> BoundModel:
        """The same model with the values and labels that a fit remembers."""

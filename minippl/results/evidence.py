"""`Evidence`: a model's marginal likelihood, and the posterior that came with it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from minippl.results import elements
from minippl.results.description import Description
from minippl.results.fit import Fit
from minippl.results.record import Record


@dataclass(frozen=True)
class Mode:
    """One separate peak of a posterior."""

    log_z: float
    log_z_err: float
    #: Its fraction of the posterior mass.
    share: float
    #: The mean of each latent variable within it.
    mean: Mapping[str, np.ndarray]


@dataclass(kw_only=True, eq=False, repr=False)
class Evidence(Record):
    """The natural log of the marginal likelihood, with its standard error."""

    log_z: float
    log_z_err: float
    #: False if the run stopped before it had met its tolerance.
    converged: bool = True
    #: Equally weighted posterior draws.
    fit: Fit
    #: The normalised log weight of each of `points`.
    log_weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: Gives `points`, which are many and seldom wanted.
    find_points: Callable[[], dict[str, np.ndarray]] = dict
    #: The engine's own facts, such as the sampler that it chose.
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def description(self) -> Description:
        """Plain facts about the model."""
        return self.fit.description

    @cached_property
    def points(self) -> dict[str, np.ndarray]:
        """The weighted points behind `fit`: each latent variable, as ``(point, *shape)``."""
        return self.find_points()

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

    def save(self, path: str | os.PathLike[str], log_likelihood: bool | None = None) -> None:
        """Write a NetCDF file that `minippl.load` and ArviZ both open; see `Fit.to_arviz`."""
        from minippl.results.storage import save

        save(self, path, log_likelihood)

    def __repr__(self) -> str:
        from minippl.results.display import describe_evidence

        return describe_evidence(self).as_text()

    def _repr_html_(self) -> str:
        from minippl.results.display import describe_evidence

        return describe_evidence(self).as_html()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"find_points": self.points.copy}

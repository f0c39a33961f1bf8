"""What a result keeps of the model that it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from minippl.results.description import Description, Predictor
from minippl.results.fit import Bridge, Fit
from minippl.target import Target


@dataclass(frozen=True)
class Origin:
    """A target, with the means to go back to its model."""

    target: Target
    description: Description
    predictor: Predictor | None
    bridge: Bridge
    compile_seconds: float

    @property
    def has_prior(self) -> bool:
        """Whether the prior is known apart. That of a model always is, without building it."""
        return self.predictor is not None or self.target.without_likelihood() is not None

    def timings(self, phases: Mapping[str, float]) -> dict[str, float]:
        """A run's seconds by phase, with those of compiling."""
        return {"compile": self.compile_seconds, **phases}

    def doubts(self, fit: Fit) -> list[str]:
        """What the model itself has to say against a fit."""
        return self.predictor.doubts(fit.draws) if self.predictor and all(fit.shape) else []

    def new_fit(self, **fields: Any) -> Fit:
        """A fit of this model that has these fields, and no draws yet."""
        return Fit(
            draws={},
            description=self.description,
            predictor=self.predictor,
            expensive=self.target.expensive,
            bridge=self.bridge,
            fingerprint=self.target.fingerprint,
            **fields,
        )

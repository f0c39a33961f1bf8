"""What the distributions that are made of others have in common."""

from __future__ import annotations

from minippl.distributions.arrays import Operand
from minippl.distributions.base import Distribution
from minippl.errors import ModelError


class Combinator(Distribution):
    """A distribution made of others. It is proper, normalised and has a cdf if all of them do."""

    def distributions(self) -> list[Distribution]:
        return [part for part in self.parts() if isinstance(part, Distribution)]

    def accept(self, dist: object) -> Distribution:
        """`dist`, if it is a distribution."""
        if isinstance(dist, Distribution):
            return dist
        raise ModelError(
            f"{self.family} takes a distribution, such as mp.Normal(0, 1), but was given {dist!r}."
        )

    @property
    def proper(self) -> bool:
        return all(dist.proper for dist in self.distributions())

    @property
    def normalised(self) -> bool:
        return all(dist.normalised for dist in self.distributions())

    @property
    def has_cdf(self) -> bool:
        return not self.support.event_dim and all(dist.has_cdf for dist in self.distributions())


class Wrapper(Combinator):
    """A distribution made of one other, `base_dist`."""

    def __init__(self, dist: Distribution, *args: Operand | None, **kwargs: Operand | None):
        self.base_dist = self.accept(dist)
        super().__init__(*args, **kwargs)

    def need_one_number(self) -> None:
        """Refuse a `base_dist` of vectors or matrices, or one with both atoms and a continuum."""
        support = self.base_dist.support
        if support.event_dim or support.mixed:
            raise ModelError(
                f"{self.family} needs a distribution of one number that is either discrete or "
                f"continuous, which {self.base_dist.family} is not."
            )

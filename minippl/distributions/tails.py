"""The base of the families that find each of their two tails on its own."""

from __future__ import annotations

from minippl.distributions.arrays import Value
from minippl.distributions.base import Distribution
from minippl.distributions.formulas import sharpened


class FromBothTails(Distribution):
    """A family whose larger tail is taken from the smaller, which has more digits."""

    def _log_tails(self, x: Value) -> tuple[Value, Value]:
        """The log probabilities below and above `x`. Each need only be right where it is small."""
        raise NotImplementedError

    def log_cdf(self, x: Value) -> Value:
        return sharpened(*self._log_tails(x))

    def log_sf(self, x: Value) -> Value:
        return sharpened(*self._log_tails(x)[::-1])

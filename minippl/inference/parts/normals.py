"""Normals with a few correlated directions, and mixtures of them as an `Approximation`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.inference.protocol import Approximation, Chain

#: The tails are Student's, with this many degrees of freedom for each coordinate and at least so
#: many in all. That bounds the weights of a skewed posterior, and costs a normal one few draws.
_FREEDOM_PER_COORDINATE, _LEAST_FREEDOM = 1.5, 4.0
#: A normal whose log mass is this far below the heaviest's gets no draws.
_NEGLIGIBLE = 10.0
#: The share of the draws that is spread evenly, since the masses are rough.
_EVEN_SHARE = 0.2
#: Points that are fewer standard deviations apart belong to one mode.
_SAME_MODE = 0.5
#: Along a flat direction the width is cut off at 1,000 times that of the coordinates.
_LEAST_CURVATURE = 1e-6


class Normal(NamedTuple):
    """White noise, stretched along orthonormal `axes`, one to a row, then scaled and moved."""

    centre: np.ndarray
    scale: np.ndarray
    axes: np.ndarray
    stretches: np.ndarray

    @property
    def log_volume(self) -> float:
        """The log Jacobian of `coloured`."""
        return float(np.log(self.scale).sum() + np.log(self.stretches).sum())

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """Its points for rows of white noise."""
        return self.centre + self.scale * self.stretched(white, 1)

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `coloured`."""
        return self.stretched((points - self.centre) / self.scale, -1)

    def stretched(self, rows: np.ndarray, power: int) -> np.ndarray:
        """Rows times a power of the stretch."""
        return rows + (rows @ self.axes.T * (self.stretches**power - 1)) @ self.axes

    def is_centred_at(self, x: np.ndarray) -> bool:
        """Whether a search that ended at `x` has found this mode again."""
        return bool(np.linalg.norm(self.whitened(x)) < _SAME_MODE)


class Component(NamedTuple):
    """A normal, and the log of the posterior's mass around it, up to a constant."""

    normal: Normal
    log_mass: float


def with_precision(
    centre: np.ndarray, scale: np.ndarray, precision: np.ndarray, basis: np.ndarray | None = None
) -> Normal:
    """The normal with this precision, in units of `scale`. Convex directions count as concave.

    With orthonormal rows as `basis` it is the precision among those, and 1 across them.
    """
    curvatures, vectors = np.linalg.eigh((precision + precision.T) / 2)
    stretches = np.maximum(np.abs(curvatures), _LEAST_CURVATURE) ** -0.5
    return Normal(centre, scale, vectors.T if basis is None else vectors.T @ basis, stretches)


def mixture(chain: Chain, components: Sequence[Component], starts: int) -> Approximation:
    """The components that matter, with heavier tails along all but `Chain.standardised`."""
    heaviest = max(component.log_mass for component in components)
    kept = [one for one in components if one.log_mass >= heaviest - _NEGLIGIBLE]
    masses = np.exp([one.log_mass - heaviest for one in kept])
    shares = (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(kept)
    is_heavy = np.ones(chain.target.dim, bool)
    is_heavy[chain.standardised] = False
    heavy = int(is_heavy.sum())
    freedom = max(_LEAST_FREEDOM, _FREEDOM_PER_COORDINATE * heavy)

    def log_density(normal: Normal, points: np.ndarray) -> np.ndarray:
        squares = normal.whitened(points) ** 2
        student = (freedom + heavy) * np.log1p(squares @ is_heavy / freedom)
        return -(student + squares @ ~is_heavy) / 2 - normal.log_volume

    def draw(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        white = rng.standard_normal((count, is_heavy.size))
        white[:, is_heavy] *= np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
        parts = np.split(white, np.cumsum(rng.multinomial(count, shares))[:-1])
        points = np.concatenate([one.normal.coloured(part) for one, part in zip(kept, parts)])
        terms = [math.log(p) + log_density(one.normal, points) for p, one in zip(shares, kept)]
        return points, np.logaddexp.reduce(terms)

    several = (
        f"The {starts} searches ended in {len(kept)} separate places. All are used, but other "
        "modes may have been missed, which Pareto k cannot show. Search from more points, with "
        "chains=, or use method='nested'."
    )
    return Approximation(draw, warnings=(several,) if len(kept) > 1 else ())

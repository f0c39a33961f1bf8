"""Normals with a few correlated directions, and mixtures of them as an `Approximation`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.inference.parts.scouts import scout
from minippl.inference.protocol import Approximation, Chain, Proposed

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
    several = (
        f"The {starts} searches ended in {len(kept)} separate places. All are used, but other "
        "modes may have been missed, which Pareto k cannot show. Search from more points, with "
        "chains=, or use method='nested'."
    )
    whole = _Mixture(chain, kept)
    return Approximation(whole.draw, (several,) if len(kept) > 1 else (), explore=whole.explore)


class _Mixture:
    def __init__(self, chain: Chain, components: Sequence[Component]):
        self._chain, self._normals = chain, [one.normal for one in components]
        log_masses = np.array([one.log_mass for one in components])
        masses = np.exp(log_masses - log_masses.max())
        self._shares = (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)
        self._is_heavy = np.ones(chain.target.dim, bool)
        self._is_heavy[chain.standardised] = False
        self._freedom = max(_LEAST_FREEDOM, _FREEDOM_PER_COORDINATE * self._is_heavy.sum())

    def draw(self, count: int, rng: np.random.Generator) -> Proposed:
        white = rng.standard_normal((count, self._is_heavy.size))
        squares = rng.chisquare(self._freedom, (count, 1))
        white[:, self._is_heavy] *= np.sqrt(self._freedom / squares)
        parts = np.split(white, np.cumsum(rng.multinomial(count, self._shares))[:-1])
        points = np.concatenate([one.coloured(part) for one, part in zip(self._normals, parts)])
        return points, self._log_density(points)

    def explore(self, points: np.ndarray, rng: np.random.Generator) -> Proposed:
        normal = self._normals[self._shares.argmax()]

        def white_density(white: np.ndarray) -> np.ndarray:
            out = self._chain.map("logp_and_grad", normal.coloured(white))
            return np.column_stack([out[:, 0], normal.stretched(normal.scale * out[:, 1:], 1)])

        visited = normal.coloured(scout(white_density, normal.whitened(points), rng))
        return visited, self._log_density(visited)

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        is_heavy, freedom, terms = self._is_heavy, self._freedom, []
        for share, normal in zip(self._shares, self._normals):
            squares = normal.whitened(points) ** 2
            student = (freedom + is_heavy.sum()) * np.log1p(squares @ is_heavy / freedom)
            terms.append(math.log(share) - (student + squares @ ~is_heavy) / 2 - normal.log_volume)
        return np.logaddexp.reduce(terms)

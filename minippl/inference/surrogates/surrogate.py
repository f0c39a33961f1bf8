"""A quadratic plus a weighted sum of basis functions."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from minippl.inference.kernels import load
from minippl.inference.kernels.surrogate_layout import Basis, SurrogateTerms
from minippl.target import BoundFunction


class Surrogate(SurrogateTerms):
    """A cheap stand-in for a log density."""

    __slots__ = ()

    @classmethod
    def quadratic(cls, linear: np.ndarray, hessian: np.ndarray) -> Surrogate:
        """A surrogate about the origin 0 with no basis functions."""
        dim = linear.size
        plain = Basis.MULTIQUADRIC, np.empty(0, np.int64), np.zeros(dim)
        nothing = np.empty((0, 2 * dim + 1)), np.empty((0, dim)), np.empty((0, 0)), np.empty(0)
        return cls(*plain, linear, hessian, *nothing, np.zeros(2))

    @classmethod
    def standard_normal(cls, dim: int) -> Surrogate:
        """The function -‖x‖²/2."""
        return cls.quadratic(np.zeros(dim), -np.eye(dim))

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> Surrogate:
        """The surrogate that `to_state` wrote."""
        basis, *arrays = (state[f"surrogate_{name}"] for name in cls._fields)
        return cls(int(basis), *arrays)

    def to_state(self) -> dict[str, np.ndarray]:
        """Entries for an engine's state."""
        return {f"surrogate_{name}": np.array(part) for name, part in zip(self._fields, self)}

    def unwhitened(self, origin: np.ndarray, whiten: np.ndarray) -> Surrogate:
        """This function of ``z = whiten @ (x - origin)`` as a function of x."""
        along, across, quartic = np.split(self.bends, [origin.size, 2 * origin.size], axis=1)
        return self._replace(
            origin=origin,
            linear=self.linear @ whiten,
            hessian=whiten.T @ self.hessian @ whiten,
            bends=np.hstack([along @ whiten, across @ whiten, quartic]),
            projection=self.projection @ whiten,
        )

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients at the rows of `x`."""
        values, gradients = np.empty(len(x)), np.empty(x.shape)
        load("surrogate").evaluate_rows(
            *self._for_kernels(), np.ascontiguousarray(x), values, gradients
        )
        return values, gradients

    def remoteness(self, x: np.ndarray) -> np.ndarray:
        """How far each row of `x` lies from the origin, in the kernel's own metric."""
        u = x.copy()
        u[:, self.squashed] = (1 + np.tanh(x[:, self.squashed] / 2)) / 2
        return np.nan_to_num(np.linalg.norm((u - self.origin) @ self.projection.T, axis=1))

    def as_density(self, start: np.ndarray, factor: np.ndarray) -> BoundFunction:
        """The value at ``start + factor @ z`` and its gradient, as a compiled function of z."""
        dim, frame = start.size, map(np.ascontiguousarray, (start, factor))
        whitened = load("surrogate").whitened
        return whitened.bind(dim, 1 + dim, *self._for_kernels(), *frame, np.empty((2, dim)))

    def _for_kernels(self) -> tuple[SurrogateTerms, np.ndarray]:
        work = np.empty(self.weights.size + 2 * self.origin.size)
        return SurrogateTerms(self.basis, *map(np.ascontiguousarray, self[1:])), work


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The squared distance from each row of `a` to each row of `b`."""
    squares = a @ (-2 * b.T)
    squares += np.sum(a * a, axis=1)[:, None]
    squares += np.sum(b * b, axis=1)
    return np.maximum(squares, 0, out=squares)

"""A quadratic plus a weighted sum of basis functions."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from minippl.inference.kernels import load


class Basis(IntEnum):
    """The shape of a basis function, given the projected point v and the function's centre c."""

    #: exp(-‖v - c‖²)
    GAUSSIAN = 0
    #: √(1 + ‖v - c‖²)
    MULTIQUADRIC = 1
    #: cos(vⱼ + cⱼ): the projection has one row for each function, and the centres are one row.
    FOURIER = 2


class Journey(NamedTuple):
    """The outcome of `Surrogate.travel`."""

    end: np.ndarray
    #: How much higher the surrogate is at the end than at the start.
    gain: float
    n_steps: int
    #: The energy error of each trajectory, and the points of the last, whether kept or not.
    errors: np.ndarray
    path: np.ndarray


class Surrogate(NamedTuple):
    """g(u) = linear·u + ½ u·hessian·u + Σⱼ weights[j] basisⱼ(projection·u), at u = x - origin."""

    basis: Any
    #: The coordinates that are logits of bounded variables. They enter u through their logistic
    #: function, and its log Jacobian is added to the result.
    squashed: np.ndarray
    origin: np.ndarray
    linear: np.ndarray
    hessian: np.ndarray
    #: Rows (w, a, q), each of which adds (w·u)² (a·u + q (w·u)²) to g: a ridge bent to a parabola.
    bends: np.ndarray
    projection: np.ndarray
    #: One column for each basis function.
    centres: np.ndarray
    weights: np.ndarray
    #: (c, t): c is added to g, and t > 0 turns a negative g into -log(1 - t g) / t, a heavy tail.
    link: np.ndarray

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
        return cls(*(state[f"surrogate_{name}"] for name in cls._fields))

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
        load("surrogate").evaluate_rows(*self._arguments(x), values, gradients)
        return values, gradients

    def remoteness(self, x: np.ndarray) -> np.ndarray:
        """How far each row of `x` lies from the origin, in the kernel's own metric."""
        u = x.copy()
        u[:, self.squashed] = (1 + np.tanh(x[:, self.squashed] / 2)) / 2
        return np.nan_to_num(np.linalg.norm((u - self.origin) @ self.projection.T, axis=1))

    def travel(
        self, x: np.ndarray, factor: np.ndarray, ceiling: float, plans: np.ndarray
    ) -> Journey:
        """Follow one leapfrog trajectory for each plan, each from the end of the last one kept.

        A plan is a row: the step size, the number of steps, the energy error below which the
        trajectory is kept, and then a momentum p, which moves x at the velocity ``factor @ p``.
        A trajectory that touches `ceiling` ends there, with an infinite error.
        """
        path, plans = np.empty((int(plans[:, 1].max()) + 2, x.size)), plans.copy()
        path[0] = x
        taken = load("surrogate").travel(*self._arguments(factor), ceiling, path, plans)
        gain, n_steps = plans[:, :2].sum(axis=0)
        return Journey(path[0], gain, int(n_steps), plans[:, 2], path[1 : taken + 1])

    def _arguments(self, matrix: np.ndarray) -> tuple[Any, ...]:
        work = np.empty(self.weights.size + 2 * self.origin.size)
        return self.basis, *map(np.ascontiguousarray, (*self[1:], work, matrix))


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The squared distance from each row of `a` to each row of `b`."""
    squares = a @ (-2 * b.T)
    squares += np.sum(a * a, axis=1)[:, None]
    squares += np.sum(b * b, axis=1)
    return np.maximum(squares, 0, out=squares)

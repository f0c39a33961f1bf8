"""`Constraint`: a set of values, with a map onto it from unconstrained coordinates."""

from __future__ import annotations

import functools

import numpy as np

from minippl.distributions.arrays import Shape, Value
from minippl.errors import ModelError
from minippl.graph import is_traced


class Constraint:
    """The values that a parameter or a random variable may take. Its bounds may be traced."""

    #: The number of trailing axes that make up one value: 1 for a vector, 2 for a matrix.
    event_dim = 0
    #: Whether its last two axes must have the same length.
    square = False
    #: Whether it is a set of separate points.
    discrete = False
    #: Whether it has both a continuum and points that carry probability of their own.
    mixed = False
    #: For an angle, the length of a full turn.
    period: Value = None

    def contains(self, x: Value) -> Value:
        """For each scalar, vector or matrix in `x`, whether it belongs to the set."""
        raise NotImplementedError

    def describe(self) -> str:
        """A phrase that reads well after "must be"."""
        raise NotImplementedError

    def free_shape(self, shape: Shape) -> Shape:
        """The shape of the unconstrained coordinates of a value of this shape."""
        return shape

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        """The value at the coordinates `z`, and the whole log Jacobian as a scalar."""
        raise NotImplementedError

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        """Coordinates that `constrain` maps to `x`."""
        raise NotImplementedError

    def spare(self, shape: Shape) -> np.ndarray | bool:
        """Which coordinates of a value of this shape can be held still, with no value lost."""
        return False

    def bounds(self) -> tuple[Value, Value]:
        """The least and the greatest value of an element, which may be infinite."""
        return -np.inf, np.inf

    def restrict(self, low: Value, high: Value) -> Constraint:
        """The part of this set from `low` to `high`, both included."""
        raise ModelError(f"A value that is {self.describe()} cannot be given bounds.")

    def before(self, x: Value) -> Value:
        """A point such that the values up to it are just those below `x`."""
        return x

    def atoms(self) -> list[Value]:
        """The points beside a continuum that have probability of their own; infinite if absent."""
        return []

    def is_atom(self, x: Value) -> Value:
        """Whether a density at `x` is a probability."""
        if self.discrete:
            return self.contains(x)
        return functools.reduce(np.logical_or, [x == atom for atom in self.atoms()], np.False_)

    def points(self) -> np.ndarray | None:
        """All of its members, if they are finitely many scalars that are known in advance."""
        return None

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.describe()}>"


def show(value: Value) -> str:
    """A number or a short array as it should appear in a message."""
    if is_traced(value):
        return "a latent value"
    array = np.asarray(value)
    if not array.ndim:
        return f"{array.item():.15g}"
    text = np.array2string(array, threshold=8, edgeitems=2, precision=8, separator=", ")
    return " ".join(text.split())

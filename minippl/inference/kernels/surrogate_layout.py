"""What the surrogate's kernels are given. The engine imports this, so it needs no numba."""

from enum import IntEnum
from typing import NamedTuple

from minippl.inference.kernels.layout import Dynamics
from minippl.inference.kernels.records import Arena, Record, Vector
from minippl.jit.kinds import Floats, Ints, Matrix


class Basis(IntEnum):
    """The shape of a basis function, given the projected point v and the function's centre c."""

    #: exp(-‖v - c‖²)
    GAUSSIAN = 0
    #: √(1 + ‖v - c‖²)
    MULTIQUADRIC = 1
    #: cos(vⱼ + cⱼ): the projection has one row for each function, and the centres are one row.
    FOURIER = 2


class SurrogateTerms(NamedTuple):
    """g(u) = linear·u + ½ u·hessian·u + Σⱼ weights[j] basisⱼ(projection·u), at u = x - origin."""

    #: A member of `Basis`.
    basis: int
    #: The coordinates that are logits of bounded variables. They enter u through their logistic
    #: function, and its log Jacobian is added to the result.
    squashed: Ints
    origin: Floats
    linear: Floats
    hessian: Matrix
    #: Rows (w, a, q), each of which adds (w·u)² (a·u + q (w·u)²) to g: a ridge bent to a parabola.
    bends: Matrix
    projection: Matrix
    #: One column for each basis function.
    centres: Matrix
    weights: Floats
    #: (c, t): c is added to g, and t > 0 turns a negative g into -log(1 - t g) / t, a heavy tail.
    link: Floats


class Trajectories(NamedTuple):
    """The plan of several leapfrog trajectories, with an entry or a row for each."""

    step_sizes: Floats
    n_steps: Ints
    #: A trajectory is kept if its acceptance probability is above this.
    thresholds: Floats
    momenta: Matrix


class PlainHamiltonian(Record):
    """Motion under the identity metric, with nothing to learn."""

    dynamics: Dynamics
    arena: Arena
    current: Vector
    proposal: Vector

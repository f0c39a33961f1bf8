"""The sets that parameters and random variables live in."""

from minippl.distributions.constraints.base import Constraint
from minippl.distributions.constraints.matrix import (
    corr_cholesky,
    corr_matrix,
    lower_cholesky,
    positive_definite,
)
from minippl.distributions.constraints.scalar import (
    Circle,
    Integers,
    Interval,
    Point,
    boolean,
    circular,
    extended_real,
    integer,
    nonnegative,
    nonnegative_integer,
    nonzero,
    open_unit_interval,
    positive,
    positive_integer,
    real,
    unit_interval,
)
from minippl.distributions.constraints.union import Union, WithAtoms, union_of
from minippl.distributions.constraints.vector import (
    Counts,
    Elements,
    Increasing,
    ZeroSum,
    log_weights,
    open_simplex,
    ordered_vector,
    real_vector,
    simplex,
)

#: Sets that a traced parameter need not be tested against: outside them the density is not finite.
UNCHECKED = (real, extended_real, real_vector, log_weights)

__all__ = [
    "UNCHECKED",
    "Circle",
    "Constraint",
    "Counts",
    "Elements",
    "Increasing",
    "Integers",
    "Interval",
    "Point",
    "Union",
    "WithAtoms",
    "ZeroSum",
    "boolean",
    "circular",
    "corr_cholesky",
    "corr_matrix",
    "extended_real",
    "integer",
    "log_weights",
    "lower_cholesky",
    "nonnegative",
    "nonnegative_integer",
    "nonzero",
    "open_simplex",
    "open_unit_interval",
    "ordered_vector",
    "positive",
    "positive_definite",
    "positive_integer",
    "real",
    "real_vector",
    "simplex",
    "union_of",
    "unit_interval",
]

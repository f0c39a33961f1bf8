"""The records that the sparse kernels read. Python builds them, so this needs no numba."""

from __future__ import annotations

from typing import NamedTuple

from minippl.jit.kinds import Density, Floats, Ints32, Matrix

#: Vector loops may read and write this many doubles past the end of a column.
SLACK = 16
#: A loop this long is worth vector instructions, so shorter runs are not set apart for them.
LONG_RUN = 12


class Pattern(NamedTuple):
    """Where the entries of a Cholesky factor lie.

    A supernode is a run of columns that have the same rows below them. It is stored as a dense
    panel, column after column, and a *slot* is a position among all the panels. Every column ends
    with `extra` rows from below the matrix, so that factorising also solves for those vectors.

    A *batch* is one supernode, or many of one shape that do not depend on each other. These copies
    are interleaved, among the columns and the slots and in `rows` and `targets`. Where all copies
    have the same row or target p, the first holds ``-1 - p``.
    """

    extra: int
    #: For each batch: its shape, and where it starts among the columns, in `rows`, among the slots
    #: and in `targets`.
    copies: Ints32
    widths: Ints32
    heights: Ints32
    first_column: Ints32
    first_row: Ints32
    first_slot: Ints32
    first_target: Ints32
    rows: Ints32
    #: The slots in later columns that a supernode updates, one column of a triangle after another.
    targets: Ints32


class Factorisation(NamedTuple):
    """A matrix by slots, which becomes its factor, and the derivative with respect to it."""

    entries: Floats
    cotangents: Floats
    #: For each column, 1 over its diagonal, and the derivative of the diagonal in its pivot.
    reciprocals: Floats
    root_slopes: Floats
    column: Floats


class Assembly(NamedTuple):
    """The matrix as a sum of groups of values, each group times a product of two factors.

    The slots of a group are distinct and in order.
    """

    left: Ints32
    right: Ints32
    first_value: Ints32
    slots: Ints32


class SparseRows(NamedTuple):
    """A sparse matrix, row after row."""

    starts: Ints32
    columns: Ints32
    data: Floats


class Layout(NamedTuple):
    """All that the structure of a model decides about its transport."""

    pattern: Pattern
    assembly: Assembly
    #: The coordinate of each column of the factor, and the coordinates outside the block.
    places: Ints32
    others: Ints32


class Workspace(NamedTuple):
    """One thread's means of computing a transport."""

    #: From the other coordinates to the factors; and, with the factors' cotangents after those
    #: coordinates, to their own cotangents.
    find_factors: Density
    pull_back: Density
    factorisation: Factorisation
    factors: Floats
    #: The input and the output of `pull_back`.
    given: Floats
    given_cotangents: Floats
    #: The solved extra rows: the mean in whitened coordinates, then one vector for each dense row.
    vectors: Matrix
    vector_cotangents: Matrix
    #: The inner products that the dense rows' corrections took, on the way in and on the way out.
    overlaps: Matrix
    #: The block in the factor's order, and its cotangent.
    block: Floats
    block_cotangents: Floats
    #: The whole point in the model's coordinates.
    point: Floats

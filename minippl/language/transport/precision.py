"""From the rows of a quadratic to its precision matrix, as sums of data times pairs of factors.

A *term* is one column of the block together with one factor. The data's share of the precision is
a sparse matrix over terms. It is worked out once for each refit, so that the cost of a gradient
does not depend on the number of rows.
"""

from __future__ import annotations

import numpy as np

from minippl.inference.kernels import load
from minippl.inference.kernels.sparse_layout import LONG_RUN, Assembly, SparseRows
from minippl.language.transport.factors import UNIT
from minippl.language.transport.forms import OFFSET, Form
from minippl.language.transport.linear import TooLarge, check_entries, run_starts
from minippl.language.transport.pattern import Elimination, check_clique, check_degrees
from minippl.language.transport.quadratic import Quadratic

#: The most multiplications that one refit may take.
_MOST_MULTIPLICATIONS = 3e9
#: Above this many, a look at a few columns is far quicker than finding the pattern too large.
_MANY_MULTIPLICATIONS, _SAMPLED_COLUMNS = 1e7, 15
#: The diagonal is raised by this fraction, so that rounding leaves no pivot near zero. With dense
#: rows set apart, what remains may be singular, and it takes more.
_RIDGE, _RIDGE_BESIDE_DENSE_ROWS = 1e-13, 1e-9


def _compressed(count: int, rows: np.ndarray, columns: np.ndarray, data: np.ndarray) -> SparseRows:
    """`columns` and `data` are in the order of their rows. `rows` may be in any."""
    starts = run_starts(np.bincount(rows, minlength=count))
    return SparseRows(starts.astype(np.int32), columns.astype(np.int32), data)


def _numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys and each one's place among them. Many rows with few keys need no sort."""
    if keys.max() > len(keys):
        return np.unique(keys, return_inverse=True)
    is_used = np.bincount(keys) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[keys]


def _terms(form: Form, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each term's column and factor, by column with offsets last; and each entry's term."""
    count = int(form.factor.max()) + 1
    columns = np.where(form.column == OFFSET, size, form.column)
    keys, term = _numbered(columns * count + form.factor)
    return keys // count, keys % count, term


def _median_degree(left: Form, right: Form, size: int) -> float:
    """The columns that share a row with a typical one, judged by a few that are evenly spaced."""
    sample = (2 * np.arange(_SAMPLED_COLUMNS) + 1) * size // (2 * _SAMPLED_COLUMNS)
    own = left.where(np.isin(left.column, sample))
    near = right.where(np.isin(right.row, own.row))
    met = (near.column[np.isin(near.row, own.row[own.column == column])] for column in sample)
    return float(np.median([np.count_nonzero(np.bincount(columns)) for columns in met]))


class Precision:
    """The precision of a block of this size. The first extra row is its product with the mean."""

    def __init__(self, quadratic: Quadratic, size: int):
        left, dense = quadratic.left, quadratic.low_rank
        right = quadratic.right.where(quadratic.right.column != OFFSET)
        work = np.bincount(left.row, minlength=left.size) @ right.row_lengths()
        if work > _MOST_MULTIPLICATIONS or not len(right.row) or not np.isfinite(left.data).all():
            raise TooLarge
        #: The number of rows whose weights are learned.
        self.learned = sum(x.size for x in quadratic.probe.predictors)
        longest = np.argmax(left.row_lengths())
        check_clique(len(np.unique(left.column[left.row == longest])))
        if work > _MANY_MULTIPLICATIONS:
            check_degrees(size, size / 2 * _median_degree(left, right, size))
        left_column, left_factor, left_term = _terms(left, size)
        right_column, right_factor, right_term = _terms(right, size)
        # NumPy sorts short integers by their digits, and long ones by merging the runs in them.
        by_term = np.argsort(left_term.astype(np.min_scalar_type(len(left_column))), kind="stable")
        by_row = np.argsort(right.row * len(right_column) + right_term, kind="stable")
        self._left = _compressed(len(left_column), left_term, left.row[by_term], left.data[by_term])
        self._right = _compressed(right.size, right.row, right_term[by_row], right.data[by_row])
        self._limits = np.searchsorted(right_column, left_column, side="right").astype(np.int32)
        self._right_terms = len(right_column)
        # The constant that begins each learned row is the only entry there with data of 0.
        self._constants = np.flatnonzero(
            (self._left.columns < self.learned) & (self._left.data == 0)
        )

        self._count = self._product(self._left, 0)[0]
        check_entries(self._count)
        product = self._product(self._left, self._count)[1]
        own = np.repeat(np.arange(len(left_column)), np.diff(product.starts))
        i, j = left_column[own], right_column[product.columns]
        self.elimination = Elimination(size, i[i < size], j[i < size], 1 + dense.size)
        ridge = _RIDGE_BESIDE_DENSE_ROWS if dense.size else _RIDGE
        self._scales = np.where(i == size, -1.0, 1.0 + ridge * (i == j))
        self._dense = dense.data

        i, j = np.append(i, size + 1 + dense.row), np.append(j, dense.column)
        a = np.append(left_factor[own], dense.factor)
        b = np.append(right_factor[product.columns], np.full(len(dense.row), UNIT))
        #: The indices, among the quadratic's factors, of those that the assembly reads.
        self.factors, local = np.unique(np.append(a, b), return_inverse=True)
        self.assembly = self._grouped(self.elimination.slots(i, j), *np.split(local, 2))

    def _grouped(self, slots: np.ndarray, a: np.ndarray, b: np.ndarray) -> Assembly:
        """Values with the same slot and factors are added, and the rest are put in groups."""
        count = len(self.factors)
        pairs, group = np.unique(np.minimum(a, b) * count + np.maximum(a, b), return_inverse=True)
        span = self.elimination.slot_count
        keys, self._destinations = np.unique(group * span + slots, return_inverse=True)
        # Each long run of neighbouring slots becomes a group of its own.
        group, slots = np.divmod(keys, span)
        is_new = np.diff(group, prepend=-1) > 0
        runs = np.flatnonzero(is_new | (np.diff(keys, prepend=-1) > 1))
        is_long = np.diff(runs, append=len(keys)) >= LONG_RUN
        starts = runs[is_new[runs] | is_long | np.roll(is_long, 1)]
        tables = *np.divmod(pairs[group[starts]], count), np.append(starts, len(keys)), slots
        return Assembly(*(table.astype(np.int32) for table in tables))

    def _product(self, left: SparseRows, room: int) -> tuple[int, SparseRows]:
        out = SparseRows(np.empty_like(left.starts), np.empty(room, np.int32), np.empty(room))
        seen, sums = np.full(self._right_terms, -1, np.int32), np.empty(self._right_terms)
        kernels = load("sparse_transport")
        return kernels.multiply(left, self._right, self._limits, seen, sums, out), out

    def values(self, curvatures: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The assembly's values, where predictor η has ``-curvature η² / 2 + slope η``."""
        rows = self._left.columns
        weights = np.append(curvatures, 1.0)[np.minimum(rows, self.learned)]
        data = self._left.data * weights
        data[self._constants] = -slopes[rows[self._constants]]
        product = self._product(self._left._replace(data=data), self._count)[1]
        return np.bincount(self._destinations, np.append(product.data * self._scales, self._dense))

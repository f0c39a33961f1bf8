"""The symbolic part of a sparse Cholesky factorisation: the order of columns, and the fill."""

from __future__ import annotations

import heapq
import itertools

import numpy as np

from minippl.inference.kernels.sparse_layout import Pattern
from minippl.language.transport.linear import TooLarge, check_entries

#: The most multiplications that one factorisation may take.
_MOST_MULTIPLICATIONS = 2e8


def check_clique(size: int) -> None:
    """Give up at once on a matrix with a dense block of this size, if it is too large."""
    if size**3 / 6 > _MOST_MULTIPLICATIONS:
        raise TooLarge


def _minimum_degree(size: int, i: np.ndarray, j: np.ndarray) -> list[tuple[list[int], set[int]]]:
    """Supernodes in the order of elimination: the columns of each, and the rows below them."""
    links = np.unique(np.concatenate([i * size + j, j * size + i])[np.tile(i != j, 2)])
    ends, others = (
        np.searchsorted(links, size * np.arange(size + 1)).tolist(),
        (links % size).tolist(),
    )
    neighbours = [set(others[start:end]) for start, end in itertools.pairwise(ends)]
    queue = [(len(own), column) for column, own in enumerate(neighbours)]
    heapq.heapify(queue)
    done, supernodes, work = [False] * size, [], 0
    while queue:
        degree, column = heapq.heappop(queue)
        below = neighbours[column]
        if done[column] or degree != len(below):
            continue
        clique = below | {column}
        # A neighbour with no neighbours beyond the clique makes no more fill, so it goes next.
        twins = [x for x in below if len(neighbours[x]) == degree and neighbours[x] <= clique]
        columns = [column, *sorted(twins)]
        below.difference_update(twins)
        for x in columns:
            done[x] = True
        for x in below:
            own = neighbours[x]
            own |= below
            own.difference_update(columns)
            own.remove(x)
            heapq.heappush(queue, (len(own), x))
        supernodes.append((columns, below))
        work += (len(clique) ** 3 - len(below) ** 3) // 6
        if work > _MOST_MULTIPLICATIONS:
            raise TooLarge
    return supernodes


def _runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end, each element's run and its place within it."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - _starts(lengths)[run]


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)])


class Elimination:
    """The factor of a symmetric matrix with entries at `(i, j)`, and with `extra` rows below it."""

    def __init__(self, size: int, i: np.ndarray, j: np.ndarray, extra: int):
        supernodes = _minimum_degree(size, i, j)
        #: The matrix's column for each column of the factor.
        self.order = np.array([x for columns, _ in supernodes for x in columns])
        self._rank = np.argsort(np.concatenate([self.order, size + np.arange(extra)]))
        self._widths = np.array([len(columns) for columns, _ in supernodes])
        self._below = np.array([len(below) for _, below in supernodes])
        self._heights = self._widths + self._below + extra
        check_entries(self._widths @ self._heights + self._below @ self._below / 2)

        extras = range(size, size + extra)
        rows = [x for columns, below in supernodes for x in (*columns, *below, *extras)]
        self._span = size + extra
        self._keys = np.sort(_runs(self._heights)[0] * self._span + self._rank[rows])
        self._first_row = _starts(self._heights)
        self._first_slot = _starts(self._widths * self._heights)
        self._supernode, self._within = _runs(self._widths)
        self.slot_count = int(self._first_slot[-1])
        self.pattern = self._pattern(extra)

    def slots(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Where these entries of the matrix are stored. Extra rows count on from its size."""
        i, j = self._rank[i], self._rank[j]
        return self._slots(np.maximum(i, j), np.minimum(i, j))

    def _slots(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        node = self._supernode[column]
        down = np.searchsorted(self._keys, node * self._span + row) - self._first_row[node]
        return self._first_slot[node] + self._within[column] * self._heights[node] + down

    def _pattern(self, extra: int) -> Pattern:
        rows = self._keys % self._span
        node, step = _runs(self._below)
        tops = self._first_row[node] + self._widths[node] + step
        updated, down = _runs(self._first_row[node + 1] - tops)
        targets = self._slots(rows[tops[updated] + down], rows[tops[updated]])
        counts = self._below * (self._below + 1) // 2 + self._below * extra
        tables = _starts(self._widths), self._first_row, self._first_slot, _starts(counts)
        return Pattern(extra, *(x.astype(np.int32) for x in (*tables, rows, targets)))

    def work(self) -> tuple[float, float, float]:
        """For one factorisation: columns updated, entries scattered, and dense products."""
        tall, short = self._heights.astype(float), self._heights - self._widths
        columns = float(np.sum(self._widths + self._below))
        return columns, len(self.pattern.targets), float(np.sum(tall**3 - short**3.0) / 6)

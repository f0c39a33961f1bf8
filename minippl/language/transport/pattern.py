"""The symbolic part of a sparse Cholesky factorisation: the order of columns, and the fill."""

from __future__ import annotations

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from minippl.inference.kernels.sparse_layout import LONG_RUN, Pattern
from minippl.language.transport.linear import TooLarge, check_entries, distinct, run_starts, runs

#: The most multiplications that one factorisation may take.
_MOST_MULTIPLICATIONS = 2e8
#: A column with no more neighbours than this makes so little fill that it need not wait its turn.
_CHEAP_DEGREE = 6
#: A wider supernode is faster on its own than in a batch.
_WIDEST_IN_A_BATCH = 4

#: Its columns, and the rows below them.
Supernode = tuple[list[int], set[int]]


class Work(NamedTuple):
    """What one factorisation does."""

    #: The short loops that it starts, and the entries that it updates through a table.
    loops: float
    scattered: float
    #: The multiplications that run on whole vectors.
    vectorised: float


def check_clique(size: int) -> None:
    """Give up at once on a matrix with a dense block of this size, if it is too large."""
    if size**3 / 6 > _MOST_MULTIPLICATIONS:
        raise TooLarge


def check_degrees(columns: int, degrees: float, done: float = 0) -> None:
    """The same for columns with this many neighbours in all, after `done` multiplications.

    The work would be least if every column had as many entries below it, and there were no fill.
    """
    if done + degrees**2 / (8 * max(columns, 1)) > _MOST_MULTIPLICATIONS:
        raise TooLarge


def _minimum_degree(size: int, i: np.ndarray, j: np.ndarray) -> list[Supernode]:
    """Supernodes in the order of elimination."""
    links = distinct(np.concatenate([i * size + j, j * size + i])[np.tile(i != j, 2)])
    ends = np.searchsorted(links, size * np.arange(size + 1)).tolist()
    others = (links % size).tolist()
    neighbours = [set(others[start:end]) for start, end in itertools.pairwise(ends)]
    degrees, degrees_left, columns_left = list(map(len, neighbours)), len(links), size
    queue = [(degree, column) for column, degree in enumerate(degrees)]
    heapq.heapify(queue)
    done, supernodes, work, updates = [False] * size, [], 0, 0
    while queue:
        # The columns of a round are no neighbours. Along a series, that takes every other one.
        limit, changed = max(queue[0][0], _CHEAP_DEGREE), set[int]()
        while queue and queue[0][0] <= limit:
            degree, column = heapq.heappop(queue)
            if done[column] or column in changed or degree != len(neighbours[column]):
                continue
            columns, below = _eliminate(column, neighbours)
            for x in columns:
                done[x] = True
                degrees_left -= degrees[x]
            columns_left -= len(columns)
            changed |= below
            supernodes.append((columns, below))
            work += ((len(columns) + len(below)) ** 3 - len(below) ** 3) // 6
            if work > _MOST_MULTIPLICATIONS:
                raise TooLarge
            # Each update will take an entry of a table, and has taken time here.
            updates += len(below) ** 2 // 2
            check_entries(updates)
        for x in changed:
            if not done[x]:
                degrees_left += len(neighbours[x]) - degrees[x]
                degrees[x] = len(neighbours[x])
                heapq.heappush(queue, (degrees[x], x))
        check_degrees(columns_left, degrees_left, work)
    return supernodes


def _eliminate(column: int, neighbours: list[set[int]]) -> Supernode:
    """Take a column out of the graph, and join its neighbours to each other."""
    below = neighbours[column]
    clique = below | {column}
    # A neighbour with no neighbours beyond the clique makes no more fill, so it goes too.
    twins = [x for x in below if len(neighbours[x]) == len(below) and neighbours[x] <= clique]
    columns = [column, *sorted(twins)]
    below.difference_update(twins)
    for x in below:
        own = neighbours[x]
        own |= below
        own.difference_update(columns)
        own.remove(x)
    return columns, below


def _batches(size: int, supernodes: list[Supernode]) -> list[list[Supernode]]:
    """Supernodes of one shape on one level of the elimination tree go together."""
    owner = [0] * size
    for node, (columns, _) in enumerate(supernodes):
        for column in columns:
            owner[column] = node
    levels = [0] * len(supernodes)
    alike: dict[tuple[int, int, int], list[Supernode]] = {}
    for node, (columns, below) in enumerate(supernodes):
        alike.setdefault((levels[node], len(columns), len(below)), []).append(supernodes[node])
        if below:
            parent = min(map(owner.__getitem__, below))
            levels[parent] = max(levels[parent], levels[node] + 1)
    batches = []
    for (_, width, _), group in sorted(alike.items()):
        together = len(group) >= LONG_RUN and width <= _WIDEST_IN_A_BATCH
        batches += [group] if together else [[supernode] for supernode in group]
    return batches


def _interleaved(
    values: np.ndarray, lengths: np.ndarray, batch: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A run of values for each supernode, laid out as in a `Pattern`; and each batch's start."""
    first_node = run_starts(copies)
    node, within = runs(lengths)
    starts, count = run_starts(lengths)[first_node[:-1]], copies[batch[node]]
    first_copy = starts[batch[node]] + within * count
    table = np.empty_like(values)
    table[first_copy + node - first_node[batch[node]]] = values
    differs = np.bincount(first_copy, values != table[first_copy], len(values)) > 0
    shared = first_copy[(count > 1) & ~differs[first_copy]]
    table[shared] = -1 - table[shared]
    return table, starts


class Elimination:
    """The factor of a symmetric matrix with entries at `(i, j)`, and with `extra` rows below it."""

    def __init__(self, size: int, i: np.ndarray, j: np.ndarray, extra: int):
        batches = _batches(size, _minimum_degree(size, i, j))
        supernodes = [supernode for batch in batches for supernode in batch]
        self._copies = np.array([len(batch) for batch in batches])
        # These have an element for each supernode.
        self._batch, self._copy = runs(self._copies)
        self._widths = np.array([len(columns) for columns, _ in supernodes])
        self._below = np.array([len(below) for _, below in supernodes])
        self._heights = self._widths + self._below + extra
        self._first_row = run_starts(self._heights)
        self.slot_count = int(self._widths @ self._heights)
        check_entries(self.slot_count + self._below @ self._below / 2)
        leaders = run_starts(self._copies)[:-1]
        self._first_column = run_starts(self._widths)[leaders]
        self._first_slot = run_starts(self._widths * self._heights)[leaders]

        node, within = runs(self._widths)
        batch = self._batch[node]
        ranks = self._first_column[batch] + within * self._copies[batch] + self._copy[node]
        by_rank = np.argsort(ranks)
        self._supernode, self._within = node[by_rank], within[by_rank]
        #: The matrix's column for each column of the factor.
        self.order = np.array([x for columns, _ in supernodes for x in columns])[by_rank]
        self._rank = np.argsort(np.concatenate([self.order, size + np.arange(extra)]))

        extras, self._span = range(size, size + extra), size + extra
        rows = [x for columns, below in supernodes for x in (*columns, *below, *extras)]
        self._keys = np.sort(runs(self._heights)[0] * self._span + self._rank[rows])
        self.pattern = self._pattern(extra, leaders)

    def slots(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Where these entries of the matrix are stored. Extra rows count on from its size."""
        i, j = self._rank[i], self._rank[j]
        return self._slots(np.maximum(i, j), np.minimum(i, j))

    def _slots(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        node = self._supernode[column]
        down = np.searchsorted(self._keys, node * self._span + row) - self._first_row[node]
        batch, in_panel = self._batch[node], self._within[column] * self._heights[node] + down
        return self._first_slot[batch] + in_panel * self._copies[batch] + self._copy[node]

    def _pattern(self, extra: int, leaders: np.ndarray) -> Pattern:
        rows = self._keys % self._span
        node, step = runs(self._below)
        tops = self._first_row[node] + self._widths[node] + step
        updated, down = runs(self._first_row[node + 1] - tops)
        targets = self._slots(rows[tops[updated] + down], rows[tops[updated]])
        counts = self._below * (self._below + 1) // 2 + self._below * extra
        rows, first_row = _interleaved(rows, self._heights, self._batch, self._copies)
        targets, first_target = _interleaved(targets, counts, self._batch, self._copies)
        tables = {
            "copies": self._copies,
            "widths": self._widths[leaders],
            "heights": self._heights[leaders],
            "first_column": self._first_column,
            "first_row": first_row,
            "first_slot": self._first_slot,
            "first_target": first_target,
            "rows": rows,
            "targets": targets,
        }
        return Pattern(extra, **{name: x.astype(np.int32) for name, x in tables.items()})

    def work(self) -> Work:
        p = self.pattern
        tall, short = p.heights.astype(float), (p.heights - p.widths).astype(float)
        products = (tall**3 - short**3) / 6
        is_batch = p.copies > 1
        counts = np.diff(p.first_target, append=len(p.targets))
        shared = np.add.reduceat(np.append(p.targets, 0) < 0, p.first_target) * (counts > 0)
        scattered = np.where(
            is_batch, (counts - shared * p.copies) * p.widths, counts + tall * p.widths
        )
        loops = np.where(is_batch, products, tall + 3 * p.widths)
        return Work(float(loops.sum()), float(scattered.sum()), float(products @ p.copies))

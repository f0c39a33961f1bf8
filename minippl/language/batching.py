"""Runs a program at many points with one call of each vectorized black box.

The program itself takes one point at a time. So it first runs to learn the arguments, with NaN for
each result that is not known yet; the black boxes are called; and it runs again. One that needs
the result of another takes a further round.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from minippl.graph.calls import Batch, CallContext
from minippl.target import BoundFunction

#: The most points that a black box is given at once, which bounds the memory that it needs.
_MOST_POINTS = 2048


class Batched(BoundFunction):
    """A bound function whose `batch` calls its vectorized black boxes with many points at once."""

    def __init__(self, plain: BoundFunction, context: CallContext):
        super().__init__(plain.address, plain.data, plain.workspace, plain.in_size, plain.out_size)
        self._plain, self._context = plain, context

    @property
    def events(self) -> Counter[str]:
        return self._plain.events

    @events.setter
    def events(self, counts: Counter[str]) -> None:
        if counts:
            self._plain.events.update(counts)

    def raise_failure(self) -> None:
        self._plain.raise_failure()

    def batch(self, points: np.ndarray) -> np.ndarray:
        lots = np.split(points, range(_MOST_POINTS, len(points), _MOST_POINTS))
        try:
            return np.concatenate([self._in_rounds(lot) for lot in lots])
        finally:
            self._context.batch = None

    def _in_rounds(self, points: np.ndarray) -> np.ndarray:
        batch = self._context.batch = Batch()
        while True:
            before = self.events.copy()
            out = self._plain.batch(points)
            if not batch.waiting:
                return out
            # The next round counts again whatever compiled code met in this one.
            self.events.clear()
            self.events.update(before + batch.events)
            while batch.waiting:
                function, arguments = batch.waiting.popitem()
                function.answer(arguments, self._context)
            batch.events.clear()

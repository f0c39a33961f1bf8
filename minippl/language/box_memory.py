"""What a black box has returned, kept so that no point is paid for twice."""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
import os
from collections import OrderedDict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.graph.calls import CallContext
from minippl.language.box_calling import (
    NO,
    REJECTED,
    Adapted,
    Arguments,
    BoxFunction,
    Caller,
    Results,
    count_event,
)
from minippl.language.trace import Place, Site

#: The room for one workspace's latest results, for those that derived values will ask for again,
#: and for those that no checkpoint or other process has yet been given.
_RECENT_BYTES, _REVISITED_BYTES, _UNTAKEN_BYTES = 2**22, 2**28, 2**25
_BYTES_PER_ENTRY = 600
#: The last bits of an argument, which do not count when a point is visited again.
_IGNORED_BITS = 8


class _Cache:
    """The latest results, up to a number of bytes."""

    def __init__(self, room: int):
        self._room = room
        self.results: OrderedDict[bytes, Results] = OrderedDict()

    def keep(self, key: bytes, results: Results) -> None:
        self.results[key] = results
        self.results.move_to_end(key)
        size = _BYTES_PER_ENTRY + len(key) + sum([x.nbytes for x in results.values()])
        while len(self.results) > max(self._room // size, 1):
            self.results.popitem(last=False)


class BlackBoxCall(Caller):
    """One call of a black box in a model, as the graph sees it. It remembers its results."""

    def __init__(
        self,
        box: BoxFunction,
        arguments: dict[int | str, Any],
        place: Place,
        earlier: Iterable[Site],
    ):
        super().__init__(box, arguments, place, earlier)
        self._visited = _Cache(_REVISITED_BYTES)
        #: The latest arguments and values among those, each as one row, for `take_results`.
        room = _UNTAKEN_BYTES // (_BYTES_PER_ENTRY + 8 * math.prod(box.shape))
        self._untaken: deque[np.ndarray] = deque(maxlen=room + 1)

    def identity(self) -> list[Any]:
        """What a checkpoint compares. A function's body cannot be digested reliably."""
        data = {**self.arguments, "its own": self.box.fn}
        return [self.box.name, repr(self.box.version), self.box.noisy, self.traced, _contents(data)]

    def __getstate__(self) -> dict[str, Any]:
        untaken: deque[np.ndarray] = deque(maxlen=self._untaken.maxlen)
        return {**vars(self), "_visited": _Cache(_REVISITED_BYTES), "_untaken": untaken}

    def take_results(self) -> list[np.ndarray]:
        """A row of arguments and value for each call since the last time."""
        rows = []
        with contextlib.suppress(IndexError):  # other threads add and take meanwhile
            while True:
                rows.append(self._untaken.popleft())
        return rows

    def keep_results(self, rows: Iterable[np.ndarray], are_new: bool) -> None:
        """Serve derived values from these rows of `take_results` too."""
        for row in rows:
            arguments, value = np.split(row, [len(row) - math.prod(self.box.shape)])
            results: Results = {"rejected": NO, "value": value.reshape(self.box.shape)}
            self._visited.keep(_nearly([arguments]), results)
            if are_new:
                self._untaken.append(row)

    def call(
        self, args: Sequence[np.ndarray], keys: Sequence[str | int], context: CallContext
    ) -> Results:
        exact, batch = b"".join([x.tobytes() for x in args]), context.batch
        if batch is not None and (self, exact) in batch.results:
            return batch.results[self, exact]
        slopes = int in map(type, keys)
        known = self._recent(context).results.get(exact)
        if known is None and context.revisiting:
            known = self._visited.results.get(_nearly(args))
        if known is not None and (not slopes or 0 in known or known["rejected"]):
            return known
        if math.isnan(np.frombuffer(exact).min(initial=0)):
            return REJECTED
        if batch is not None and self.box.vectorized:
            batch.waiting.setdefault(self, {})[exact] = [x.copy() for x in args], slopes
            return REJECTED
        if context.revisiting and self.counted.any() and not self.box.is_cheap:
            count_event(context, f"more calls of {self.box.name} were made for derived values")
        try:
            (results,) = self.evaluate([args], slopes, context)
        except ModelError as error:
            if self.counted.any() or not context.revisiting:
                raise
            # This comes after sampling, and must not cost the draws.
            cause = error.__cause__
            problem = f"raised {type(cause).__name__}" if cause else "gave no array of its shape="
            count_event(context, f"calls of {self.box.name} {problem}, so their values are NaN")
            results = REJECTED
        self._remember(exact, args, results, context)
        return results

    def answer(self, waiting: Mapping[bytes, tuple[Arguments, bool]], context: CallContext) -> None:
        """Call a vectorized function once, for all the arguments that a batch has gathered."""
        points, slopes = zip(*waiting.values())
        context.point = None
        for exact, args, own in zip(waiting, points, self.evaluate(points, any(slopes), context)):
            self._remember(exact, args, own, context)

    def recall(self, args: Arguments, value: np.ndarray) -> None:
        """Take a value that the function gave elsewhere, for the derived values at that point."""
        self._visited.keep(_nearly(args), {"rejected": NO, "value": value})

    def _recent(self, context: CallContext) -> _Cache:
        return context.memory.get(self) or context.memory.setdefault(self, _Cache(_RECENT_BYTES))

    def _remember(self, exact: bytes, args: Arguments, own: Results, context: CallContext) -> None:
        if context.batch is not None:
            context.batch.results[self, exact] = own
        if not self.box.noisy or context.revisiting:
            self._recent(context).keep(exact, own)
        if self.reported and not self.box.is_cheap:
            self._visited.keep(_nearly(args), own)
            if own is not REJECTED and not context.revisiting:
                self._untaken.append(np.append(np.frombuffer(exact), own["value"]))


def _nearly(args: Sequence[np.ndarray]) -> bytes:
    """Two compiled functions may round the same argument differently in its last bits."""
    half = 2 ** (_IGNORED_BITS - 1)
    bits = [np.array(x, ndmin=1).view(np.int64) for x in args]
    return b"".join(((own + half) >> _IGNORED_BITS).tobytes() for own in bits)


def _contents(x: Any) -> Any:
    """The numbers and text in an argument. Any other object counts by its type alone."""
    if isinstance(x, Adapted):
        return _contents(x.function)
    if isinstance(x, functools.partial):
        return _contents([x.func, x.args, x.keywords])
    if isinstance(x, dict):
        return _contents(list(x.items()))
    if isinstance(x, list | tuple):
        return [_contents(part) for part in x]
    if x is None or isinstance(x, str | bytes | complex):
        return x
    if isinstance(x, np.ndarray) and x.dtype != object:
        return x
    if hasattr(x, "to_numpy"):
        return _contents(x.to_numpy().tolist())
    if isinstance(x, numbers.Real | np.bool_):
        return float(x)
    return str(x) if isinstance(x, os.PathLike) else getattr(x, "__name__", type(x).__name__)

"""Python functions that a model calls without looking inside."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import numbers
import os
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from minippl.distributions.constraints.base import show
from minippl.errors import ModelError, quote_line, user_frame
from minippl.graph import elementwise as ew
from minippl.graph import is_traced
from minippl.graph.context import current, tracing_as
from minippl.graph.dependence import origin
from minippl.graph.external import CallContext, call
from minippl.graph.node import ONE, Shape
from minippl.graph.traced import Traced, as_node
from minippl.graph.trees import leaves, map_leaves
from minippl.language.box_results import BadResult, Layout, Shapes
from minippl.language.trace import Latent, Place, Site

_RECENT_BYTES, _REVISITED_BYTES, _UNTAKEN_BYTES = 2**22, 2**28, 2**25
_BYTES_PER_ENTRY = 600
#: What a function raises when its argument has another form than it expects.
_WRONG_FORM = (TypeError, LookupError, AttributeError)

Gradient = Callable[..., Any] | Literal["autograd"] | bool | None
#: The latent arguments at one point.
Arguments = Sequence[np.ndarray]
Rejected = type[Exception] | Sequence[type[Exception]]
#: As in `graph.external.External.call`.
Results = dict[str | int, np.ndarray]

_NO = np.zeros(())
_REJECTED: Results = {"rejected": np.ones(())}


class BlackBox:
    """What `blackbox` returns. Outside a model it is the plain function."""

    def __init__(
        self,
        fn: Callable[..., Any],
        shape: Shapes,
        grad: Gradient,
        noisy: bool,
        reject: Rejected,
        version: object,
        vectorized: bool = False,
    ):
        if not callable(fn):
            raise ModelError(f"mp.blackbox wraps a function, not {fn!r}.")
        grad = None if grad is False else grad
        if not (grad is None or grad is True or grad == "autograd" or callable(grad)):
            raise ModelError(f"grad must be None, True, 'autograd' or a function, not {grad!r}.")
        if noisy and vectorized:
            raise ModelError("A noisy black box takes one point at a time: leave out vectorized=.")
        self.reject = tuple(reject) if isinstance(reject, Sequence) else (reject,)
        if not all(isinstance(x, type) and issubclass(x, Exception) for x in self.reject):
            raise ModelError(f"reject must list exception classes, not {reject!r}.")
        self.fn, self.grad, self.noisy, self.version = fn, grad, bool(noisy), version
        self.layout, self.vectorized = Layout(shape), bool(vectorized)
        self.shape = self.layout.shape
        #: Whether it may be called again for a derived value, without a word.
        self.is_cheap = False
        self.name: str = getattr(fn, "__name__", type(fn).__name__)
        self.__doc__ = fn.__doc__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        tracing = current.get()
        for x in (*args, *kwargs.values()):
            if isinstance(x, dict) and is_traced(leaves(x)):
                raise ModelError(f"Pass latents to {self.name} as arguments, not inside a dict.")
        if tracing is None or not (self.noisy or is_traced([*args, *kwargs.values()])):
            noise = {"rng": np.random.default_rng()} if self.noisy else {}
            if tracing is not None:
                args, kwargs = private_copy((args, kwargs))
            with tracing_as(None):
                result = self.fn(*args, **{**noise, **kwargs})
            return result[0] if tracing is not None and self.grad is True else result
        recorder = tracing.recorder
        given: dict[int | str, Any] = dict([*enumerate(args), *kwargs.items()])
        use = BlackBoxCall(self, given, user_frame()[:2], recorder.sites.values())
        latents = [as_node(given[key]) for key in use.traced]
        value, rejected = call(use, recorder.gate, latents, self.shape)
        # Inside a loop a rejection cannot be seen from outside, but its NaN has the same effect.
        recorder.accepted.append(ONE if tracing.depth else ew.logical_not(rejected))
        return self.layout.unpacked(Traced(value))

    def __repr__(self) -> str:
        return f"<black box {self.name}>"


def blackbox(
    fn: Callable[..., Any] | None = None,
    shape: Shapes = (),
    grad: Gradient = None,
    noisy: bool = False,
    reject: Rejected = (),
    version: object = None,
    vectorized: bool = False,
) -> Any:
    """Wrap any Python function of arrays, so that a model can call it. It is also a decorator.

    - `shape`: that of the result of `fn`, or a dict or a tuple of shapes if it returns several.
    - `grad`: None for no gradient; ``"autograd"``; True, if `fn` returns ``(value, jacobian)``; or
      a function of the same arguments that returns the Jacobian. There is one Jacobian for each
      latent argument (a tuple, if there are several), of shape ``shape + argument.shape``.
    - `vectorized`: the latent arguments and the results have a first axis that runs over points.
    - `noisy`: `fn` takes ``rng=`` and returns the log of an unbiased estimate.
    - `reject`: exceptions that mean zero likelihood, as does NaN in a result that the density uses.
      Both are counted and reported.
    - `version`: change it when the function changes, so that an old checkpoint is refused.
    """
    if fn is None:
        return lambda own: BlackBox(own, shape, grad, noisy, reject, version, vectorized)
    return BlackBox(fn, shape, grad, noisy, reject, version, vectorized)


@dataclass(frozen=True)
class Adapted:
    """A user's function behind another signature, which is named and compared as that function."""

    function: Callable[..., Any]

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    @property
    def advice(self) -> str:
        """A sentence for when the function raises, on how it was called."""
        return ""


class _Raised(Exception):
    """Sets an exception of the user's function apart from one of ours."""

    def __init__(self, error: Exception):
        self.error = error


def _count(context: CallContext, phrase: str) -> None:
    context.events[phrase] += 1
    if context.batch is not None:
        context.batch.events[phrase] += 1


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


class BlackBoxCall:
    """One call of a black box in a model, with those of its arguments that are data."""

    def __init__(
        self, box: BlackBox, arguments: dict[int | str, Any], place: Place, earlier: Iterable[Site]
    ):
        self.box, self.place, self.noisy = box, place, box.noisy
        self.traced = [key for key, x in arguments.items() if is_traced(x)]
        counts = [x.value for x in earlier if isinstance(x, Latent) and x.distribution.discrete]
        #: Discrete latents arrive as integers, so that they can index and count.
        self.whole = [key for key in self.traced if origin(as_node(arguments[key])) in counts]
        self.arguments = {
            key: None if key in self.traced else private_copy(x) for key, x in arguments.items()
        }
        #: The sites that use its value, and whether a fit reports any of them.
        self.sites: list[str] = []
        self.reported = False
        #: The elements of its value that the density uses. Only these can reject a point.
        self.counted = np.ones(box.shape, bool)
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
            results: Results = {"rejected": _NO, "value": value.reshape(self.box.shape)}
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
            return _REJECTED
        if batch is not None and self.box.vectorized:
            batch.waiting.setdefault(self, {})[exact] = [x.copy() for x in args], slopes
            return _REJECTED
        if context.revisiting and self.counted.any() and not self.box.is_cheap:
            _count(context, f"more calls of {self.box.name} were made for derived values")
        try:
            (results,) = self._evaluate([args], slopes, context)
        except ModelError as error:
            if self.counted.any() or not context.revisiting:
                raise
            # This comes after sampling, and must not cost the draws.
            cause = error.__cause__
            problem = f"raised {type(cause).__name__}" if cause else "gave no array of its shape="
            _count(context, f"calls of {self.box.name} {problem}, so their values are NaN")
            results = _REJECTED
        self._remember(exact, args, results, context)
        return results

    def answer(self, waiting: Mapping[bytes, tuple[Arguments, bool]], context: CallContext) -> None:
        """Call a vectorized function once, for all the arguments that a batch has gathered."""
        points, slopes = zip(*waiting.values())
        context.point = None
        for exact, args, own in zip(waiting, points, self._evaluate(points, any(slopes), context)):
            self._remember(exact, args, own, context)

    def recall(self, args: Arguments, value: np.ndarray) -> None:
        """Take a value that the function gave elsewhere, for the derived values at that point."""
        self._visited.keep(_nearly(args), {"rejected": _NO, "value": value})

    def _recent(self, context: CallContext) -> _Cache:
        return context.memory.get(self) or context.memory.setdefault(self, _Cache(_RECENT_BYTES))

    def _remember(self, exact: bytes, args: Arguments, own: Results, context: CallContext) -> None:
        if context.batch is not None:
            context.batch.results[self, exact] = own
        if not self.box.noisy or context.revisiting:
            self._recent(context).keep(exact, own)
        if self.reported and not self.box.is_cheap:
            self._visited.keep(_nearly(args), own)
            if own is not _REJECTED and not context.revisiting:
                self._untaken.append(np.append(np.frombuffer(exact), own["value"]))

    def _with(self, function: Callable[..., Any], args: Sequence[Any], **extra: Any) -> Any:
        """Call `function` on fresh copies, which it may overwrite."""
        latent = dict(zip(self.traced, args))
        positional, named = [], {}
        for key, data in self.arguments.items():
            value = (
                latent[key].astype(int)
                if key in self.whole
                else private_copy(latent.get(key, data))
            )
            if isinstance(key, str):
                named[key] = value
            else:
                positional.append(value)
        return function(*positional, **named, **extra)

    def _evaluate(
        self, points: Sequence[Arguments], slopes: bool, context: CallContext
    ) -> list[Results]:
        """One call of the function. Only a vectorized one is given more than one point."""
        box = self.box
        if box.vectorized:
            arrays, lead = [np.stack(own) for own in zip(*points)], [len(points)]
        else:
            arrays, lead = [x[()] for x in points[0]], []
        try:
            value, jacobians = self._run(arrays, slopes, context)
            value = box.layout.packed(box.layout.listed(value, "value"), "value", (*lead,))
            rows = [*value] if lead else [value]
            found = [self._judged(row, args, context) for row, args in zip(rows, points)]
            # A function that gives its gradient unasked is not called again for it.
            if (slopes or box.grad is True) and any(own is not _REJECTED for own in found):
                for k, whole in enumerate(self._jacobians(jacobians, points[0], (*lead,))):
                    for own, jacobian in zip(found, whole if lead else [whole]):
                        if own is not _REJECTED:
                            own[k] = jacobian
        except BadResult as problem:
            raise self._failure(str(problem), arrays, context) from None
        except _Raised as raised:
            error = raised.error
            if not isinstance(error, box.reject):
                what = f"raised {type(error).__name__}: {error}"
                hint = "\nTo count an exception as zero likelihood, list it in reject=."
                if isinstance(box.fn, Adapted) and isinstance(error, _WRONG_FORM) and box.fn.advice:
                    hint = f"\n{box.fn.advice}{hint}"
                raise self._failure(what, arrays, context, hint) from error
            if len(points) > 1:  # only some of them may be at fault
                halves = points[: len(points) // 2], points[len(points) // 2 :]
                return [own for half in halves for own in self._evaluate(half, slopes, context)]
            _count(context, f"calls of {box.name} raised {type(error).__name__} and were rejected")
            return [_REJECTED]
        return found

    def _run(self, arrays: list[Any], slopes: bool, context: CallContext) -> tuple[Any, Any]:
        """The value and the Jacobians, in the form that the user gives them."""
        box = self.box
        try:
            if slopes and box.grad == "autograd":
                return self._by_autograd(arrays)
            noise = {"rng": np.random.default_rng(context.rng)} if box.noisy else {}
            value = self._with(box.fn, arrays, **noise)
            if box.grad is not True:
                wanted = slopes and callable(box.grad)
                return value, self._with(box.grad, arrays) if wanted else None  # type: ignore[arg-type]
        except Exception as error:
            raise _Raised(error) from None
        if not (isinstance(value, tuple | list) and len(value) == 2):
            raise BadResult(f"gave {value!r:.200}, but grad=True promises (value, gradient)")
        return value[0], value[1]

    def _judged(self, value: np.ndarray, args: Arguments, context: CallContext) -> Results:
        is_one_number = not value.ndim and self.counted  # the usual case, and far quicker
        largest = float(value if is_one_number else value.max(initial=0, where=self.counted))
        if largest == math.inf:
            raise self._failure("returned +inf", [x[()] for x in args], context)
        if math.isnan(largest):
            _count(context, f"calls of {self.box.name} returned NaN and were rejected")
            return _REJECTED
        return {"rejected": _NO, "value": value}

    def _jacobians(self, given: Any, args: Arguments, lead: Shape) -> list[np.ndarray]:
        """For each latent argument, the Jacobian of all the results."""
        layout, by_result = self.box.layout, []
        entries = zip(layout.listed(given, "gradient"), layout.shapes.values())
        for (entry, shape), is_used in zip(entries, layout.are_used(self.counted)):
            if entry is None and not is_used:
                entry = tuple(np.zeros(lead + shape + x.shape) for x in args)
            by_result.append(self._by_argument(entry))
        found = [
            layout.packed(parts, "gradient", lead, x.shape)
            for parts, x in zip(zip(*by_result), args)
        ]
        for jacobian in found:
            # The slopes of what the density does not use may be NaN, which no weight would cancel.
            jacobian[(slice(None),) * len(lead) + (~self.counted,)] = 0
        return found

    def _by_argument(self, jacobians: Any) -> list[Any]:
        """`grad` may answer for the latent arguments only, or for all of them."""
        several = isinstance(jacobians, tuple) or len(self.traced) > 1
        listed = list(jacobians) if several and hasattr(jacobians, "__len__") else [jacobians]
        if len(listed) == len(self.traced):
            return listed
        if len(listed) == len(self.arguments):
            return [x for key, x in zip(self.arguments, listed) if key in self.traced]
        if len(self.traced) == 1:
            return [jacobians]
        raise ModelError(
            f"The grad of {self.box.name} must return {len(self.traced)} arrays, one for each "
            f"latent argument, not {len(listed)}.\n  at {quote_line(*self.place)}"
        )

    def _by_autograd(self, arrays: list[np.ndarray]) -> tuple[Any, Any]:
        import autograd.numpy as anp
        from autograd import make_vjp

        layout, lead = self.box.layout, np.shape(arrays[0])[: self.box.vectorized]
        shapes: list[Shape] = []

        def flat(own: Sequence[Any]) -> Any:
            parts = layout.listed(self._with(self.box.fn, list(own)), "value")
            shapes.extend(anp.shape(x)[len(lead) :] for x in parts)
            return anp.concatenate([anp.reshape(x, (*lead, -1)) for x in parts], axis=-1)

        def split(whole: np.ndarray) -> list[np.ndarray]:
            parts = np.split(whole, np.cumsum([*map(math.prod, shapes)])[:-1], axis=len(lead))
            tail = whole.shape[len(lead) + 1 :]
            return [x.reshape(lead + own + tail) for x, own in zip(parts, shapes)]

        vjp, value = make_vjp(flat)(tuple(arrays))
        # The points of a batch are independent, so one pass serves them all.
        rows = [vjp(np.broadcast_to(unit, value.shape)) for unit in np.eye(value.shape[-1])]
        jacobians = list(zip(*[split(np.stack(own, len(lead))) for own in zip(*rows)]))
        return (split(value)[0], jacobians[0]) if layout.is_single else (split(value), jacobians)

    def _failure(
        self, problem: str, arrays: list[np.ndarray], context: CallContext, hint: str = ""
    ) -> ModelError:
        where = f" in {', '.join(map(repr, self.sites))}" if self.sites else ""
        point = (
            f", at {context.describe(context.point)}"
            if context.describe and context.point is not None
            else ""
        )
        return ModelError(
            f"The black box {self.box.name}{where} {problem}\nIts latent arguments were "
            f"({', '.join(map(show, arrays))}){point}.{hint}\n  at {quote_line(*self.place)}"
        )


def private_copy(tree: Any) -> Any:
    """A copy of the arrays and tables among some arguments. Any other object is shared."""
    if type(tree) is np.ndarray:
        return tree.copy()
    if type(tree) in (dict, tuple):
        return map_leaves(_copied, tree, (tuple,))
    return _copied(tree)


def _copied(x: object) -> object:
    is_data = isinstance(x, list | np.ndarray | dict) or hasattr(x, "to_numpy")
    return copy.deepcopy(x) if is_data else x


def _nearly(args: Sequence[np.ndarray]) -> bytes:
    """Two compiled functions may round the same argument differently in its last bits."""
    return b"".join((np.array(x, ndmin=1).view(np.int64) + 128 >> 8).tobytes() for x in args)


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

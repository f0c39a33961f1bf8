"""Python functions that a model calls without looking inside."""

from __future__ import annotations

import copy
import functools
import math
import numbers
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np

from minippl.distributions.constraints.base import show
from minippl.distributions.parameters import as_shape
from minippl.errors import ModelError, quote_line, user_frame
from minippl.graph import as_value, is_traced
from minippl.graph import elementwise as ew
from minippl.graph.context import current, tracing_as
from minippl.graph.dependence import origin
from minippl.graph.external import CallContext, call
from minippl.graph.node import ONE
from minippl.graph.traced import Traced, as_node
from minippl.graph.trees import leaves, map_leaves
from minippl.language.trace import Latent, Place, Site

_RECENT_BYTES, _REVISITED_BYTES = 2**22, 2**28
_BYTES_PER_ENTRY = 600

Gradient = Callable[..., Any] | Literal["autograd"] | None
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
        shape: int | tuple[int, ...] | list[int],
        grad: Gradient,
        noisy: bool,
        reject: Rejected,
        version: object,
    ):
        if not callable(fn):
            raise ModelError(f"mp.blackbox wraps a function, not {fn!r}.")
        if not (grad is None or grad == "autograd" or callable(grad)):
            raise ModelError(f"grad must be None, 'autograd' or a function, not {grad!r}.")
        self.reject = tuple(reject) if isinstance(reject, Sequence) else (reject,)
        if not all(isinstance(x, type) and issubclass(x, Exception) for x in self.reject):
            raise ModelError(f"reject must list exception classes, not {reject!r}.")
        self.fn, self.grad, self.noisy, self.version = fn, grad, bool(noisy), version
        self.shape = as_shape(shape, "A black box's shape")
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
                return self.fn(*args, **{**noise, **kwargs})
        recorder = tracing.recorder
        given: dict[int | str, Any] = dict([*enumerate(args), *kwargs.items()])
        use = BlackBoxCall(self, given, user_frame()[:2], recorder.sites.values())
        latents = [as_node(given[key]) for key in use.traced]
        value, rejected = call(use, recorder.gate, latents, self.shape)
        # Inside a loop a rejection cannot be seen from outside, but its NaN has the same effect.
        recorder.accepted.append(ONE if tracing.depth else ew.logical_not(rejected))
        return Traced(value)

    def __repr__(self) -> str:
        return f"<black box {self.name}>"


def blackbox(
    fn: Callable[..., Any] | None = None,
    shape: int | tuple[int, ...] | list[int] = (),
    grad: Gradient = None,
    noisy: bool = False,
    reject: Rejected = (),
    version: object = None,
) -> Any:
    """Wrap any Python function of arrays, so that a model can call it. It is also a decorator.

    `shape` is that of its result. `grad` is None, ``"autograd"``, or a function of the same
    arguments that returns the Jacobian in each latent argument (a tuple, if there are several), of
    shape ``shape + argument.shape``. With ``noisy=True``, `fn` takes ``rng=`` and returns the log
    of an unbiased estimate. NaN in what the density uses, and exceptions listed in `reject`, mean
    zero likelihood and are counted. `version` enters a checkpoint's fingerprint: change it when
    the function changes.
    """
    if fn is None:
        return functools.partial(
            blackbox, shape=shape, grad=grad, noisy=noisy, reject=reject, version=version
        )
    return BlackBox(fn, shape, grad, noisy, reject, version)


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

    def identity(self) -> list[Any]:
        """What a checkpoint compares. A function's body cannot be digested reliably."""
        data = {**self.arguments, "its own": self.box.fn}
        return [self.box.name, repr(self.box.version), self.box.noisy, self.traced, _contents(data)]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_visited": _Cache(_REVISITED_BYTES)}

    def call(
        self, args: Sequence[np.ndarray], keys: Sequence[str | int], context: CallContext
    ) -> Results:
        exact = b"".join([x.tobytes() for x in args])
        recent = context.memory.get(self) or context.memory.setdefault(self, _Cache(_RECENT_BYTES))
        slopes = int in map(type, keys)
        known = recent.results.get(exact)
        if known is None and context.revisiting:
            known = self._visited.results.get(_nearly(args))
        if known is not None and (not slopes or 0 in known or known["rejected"]):
            return known
        if math.isnan(np.frombuffer(exact).min(initial=0)):
            return _REJECTED
        if context.revisiting and self.counted.any():
            context.events[f"more calls of {self.box.name} were made for derived values"] += 1
        try:
            results = self._evaluate(args, slopes, context)
        except ModelError as error:
            if self.counted.any() or not context.revisiting:
                raise
            # This comes after sampling, and must not cost the draws.
            cause = error.__cause__
            problem = f"raised {type(cause).__name__}" if cause else "gave no array of its shape="
            context.events[f"calls of {self.box.name} {problem}, so their values are NaN"] += 1
            results = _REJECTED
        if not self.box.noisy or context.revisiting:
            recent.keep(exact, results)
        if self.reported:
            self._visited.keep(_nearly(args), results)
        return results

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

    def _evaluate(self, args: Sequence[np.ndarray], slopes: bool, context: CallContext) -> Results:
        box, arrays = self.box, [x[()] for x in args]
        jacobians: Any
        try:
            if slopes and box.grad == "autograd":
                value, jacobians = self._by_autograd(arrays)
            else:
                noise = {"rng": np.random.default_rng(context.rng)} if box.noisy else {}
                value = self._with(box.fn, arrays, **noise)
                jacobians = self._with(box.grad, arrays) if slopes and callable(box.grad) else None
        except box.reject as error:
            raised = type(error).__name__
            context.events[f"calls of {box.name} raised {raised} and were rejected"] += 1
            return _REJECTED
        except Exception as error:
            problem = f"raised {type(error).__name__}: {error}"
            hint = "\nTo count an exception as zero likelihood, list it in reject=."
            raise self._failure(problem, arrays, context, hint) from error
        value = self._checked(value, box.shape, "value", arrays, context)
        results: Results = {"rejected": _NO, "value": value}
        is_one_number = not value.ndim and self.counted  # the usual case, and far quicker
        largest = float(value if is_one_number else value.max(initial=0, where=self.counted))
        if largest == math.inf:
            raise self._failure("returned +inf", arrays, context)
        if math.isnan(largest):
            context.events[f"calls of {box.name} returned NaN and were rejected"] += 1
            return _REJECTED
        for k, jacobian in enumerate(self._by_argument(jacobians) if slopes else ()):
            results[k] = self._checked(
                jacobian, box.shape + np.shape(arrays[k]), "gradient", arrays, context
            )
            # The slopes of what the density does not use may be NaN, which no weight would cancel.
            results[k][~self.counted] = 0
        return results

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

    def _by_autograd(self, arrays: list[np.ndarray]) -> tuple[Any, tuple[np.ndarray, ...]]:
        from autograd import make_vjp

        vjp, value = make_vjp(lambda own: self._with(self.box.fn, list(own)))(tuple(arrays))
        units = np.eye(np.size(value)).reshape(-1, *np.shape(value))
        rows = [vjp(unit) for unit in units]
        shapes = [np.shape(value) + np.shape(x) for x in arrays]
        return value, tuple(np.reshape(own, shape) for own, shape in zip(zip(*rows), shapes))

    def _checked(
        self,
        result: object,
        shape: tuple[int, ...],
        what: str,
        arrays: list[np.ndarray],
        context: CallContext,
    ) -> np.ndarray:
        if isinstance(result, float) and not shape:
            return np.array(result)
        try:
            array = None if result is None else as_value(result)
        except ModelError:
            array = None
        if array is None:
            raise self._failure(f"gave {result!r} as its {what}, not numbers", arrays, context)
        if array.shape != shape and not array.size == 1 == np.prod(shape):
            problem = f"gave a {what} of shape {array.shape}, not {shape} (see shape=)"
            raise self._failure(problem, arrays, context)
        return array.reshape(shape)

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

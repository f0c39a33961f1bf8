"""Calling a black box: its arguments go in, and checked values and Jacobians come out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from minippl.distributions.constraints.base import show
from minippl.errors import ModelError, quote_line
from minippl.graph import is_traced
from minippl.graph.calls import CallContext
from minippl.graph.dependence import origin
from minippl.graph.node import Shape
from minippl.graph.traced import as_node
from minippl.language.box_results import BadResult, Layout, Shapes
from minippl.language.copies import private_copy
from minippl.language.trace import Latent, Place, Site

#: What a function raises when its argument has another form than it expects.
_WRONG_FORM = (TypeError, LookupError, AttributeError)

Gradient = Callable[..., Any] | Literal["autograd"] | bool | None
#: The latent arguments at one point.
Arguments = Sequence[np.ndarray]
Rejected = type[Exception] | Sequence[type[Exception]]
#: As in `graph.external.External.call`.
Results = dict[str | int, np.ndarray]

NO = np.zeros(())
#: The results at a point that the function has ruled out.
REJECTED: Results = {"rejected": np.ones(())}


class BoxFunction:
    """A user's function, with what was declared of it to `blackbox`."""

    def __init__(
        self,
        fn: Callable[..., Any],
        shape: Shapes,
        grad: Gradient,
        noisy: bool,
        reject: Rejected,
        version: object,
        vectorized: bool,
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


def count_event(context: CallContext, phrase: str) -> None:
    """Count something that the user hears of after the run."""
    context.events[phrase] += 1
    if context.batch is not None:
        context.batch.events[phrase] += 1


class Caller:
    """Calls a function at values of its latent arguments. It keeps those that are data."""

    def __init__(
        self,
        box: BoxFunction,
        arguments: dict[int | str, Any],
        place: Place,
        earlier: Iterable[Site],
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

    def evaluate(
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
            if (slopes or box.grad is True) and any(own is not REJECTED for own in found):
                for k, whole in enumerate(self._jacobians(jacobians, points[0], (*lead,))):
                    for own, jacobian in zip(found, whole if lead else [whole]):
                        if own is not REJECTED:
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
                return [own for half in halves for own in self.evaluate(half, slopes, context)]
            phrase = f"calls of {box.name} raised {type(error).__name__} and were rejected"
            count_event(context, phrase)
            return [REJECTED]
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
            count_event(context, f"calls of {self.box.name} returned NaN and were rejected")
            return REJECTED
        return {"rejected": NO, "value": value}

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

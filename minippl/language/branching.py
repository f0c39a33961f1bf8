"""Models whose Python `if` or `while` depends on a latent value.

Each way through the function is a trace of its own, which holds wherever its branches go the same
way. At a point where no known trace holds, the function runs afresh. A trace runs through autograd
until it has been used so often that compiling it pays.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from minippl.errors import ModelError, quote_line
from minippl.graph.context import tracing_as
from minippl.graph.elementwise import equal, logical_and, truth
from minippl.graph.node import ONE, constant, substitute
from minippl.language import points
from minippl.language.blackbox import note_black_boxes
from minippl.language.density import Joint
from minippl.language.fingerprint import digest, fingerprint
from minippl.language.matching import Partial
from minippl.language.model_target import FUNCTIONS, ModelTarget
from minippl.language.programs import make_program
from minippl.language.recorder import Chooser, Evaluate, record
from minippl.language.trace import Scale, Site, Trace
from minippl.target import BoundFunction, PythonFunction, Target

_KEPT_TRACES = 8
_USES_BEFORE_COMPILING = 100
_FINGERPRINTED_POINTS = 16


def _outline(trace: Trace) -> list[tuple[Any, ...]]:
    own = trace.of_kind("latent", "deterministic")
    return [(x.name, x.shape, x.free.input.size if x.dist else None) for x in own]


def _copied(argument: Any) -> Any:
    is_data = isinstance(argument, np.ndarray | list | dict | tuple) or hasattr(
        argument, "to_numpy"
    )
    return copy.deepcopy(argument) if is_data else argument


class Paths:
    """The function with its data, to be traced at any point."""

    def __init__(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], first: Trace):
        own = {key: _copied(x) for key, x in kwargs.items()}
        self._run = functools.partial(function, *map(_copied, args), **own)
        self.first = first

    def _trace(self, choose: Chooser) -> Trace:
        trace = record(self._run, self.first.name, choose)
        if _outline(trace) != _outline(self.first):
            names = {x[0] for x in set(_outline(trace)) ^ set(_outline(self.first))}
            raise ModelError(
                f"The variables {sorted(names)} differ from one branch to another. Every branch "
                "must have the same latents and deterministics, in the same order: declare them "
                f"outside it.\n  at {quote_line(*self.first.branches[0].place)}"
            )
        note_black_boxes(trace)
        return trace

    def at(self, scale: Scale, x: np.ndarray) -> Trace:
        """The trace that holds at these coordinates."""
        start = 0

        def choose(site: Site, evaluate: Evaluate) -> np.ndarray:
            nonlocal start
            own, value, _ = site.on(scale)
            given = constant(x[start : start + own.size].reshape(own.shape).copy())
            start += own.size
            return evaluate(substitute([value], {own: given})[0])

        return self._trace(choose)

    def at_values(self, values: Mapping[str, Any]) -> Trace:
        return self._trace(lambda site, _: points.value_for(site, values))

    def log_prob(self, values: Mapping[str, Any]) -> float:
        joint = Joint(self.at_values(values), "own", summable=())
        program = make_program("autograd", joint.inputs, joint.density[:1])
        return float(program.bind()(points.flatten(joint, values))[0])

    def simulate(
        self, given: Mapping[str, Partial], rng: np.random.Generator
    ) -> tuple[Trace, dict[str, Partial]]:
        """One run, and the values that were given or drawn to decide its branches."""
        decided = dict(given)

        def choose(site: Site, evaluate: Evaluate) -> np.ndarray:
            known = given.get(site.name)
            if known is None or known.missing is not None:
                with tracing_as(None):
                    dist = site.distribution.rebuilt(lambda traced: evaluate(traced.node))
                    value = np.broadcast_to(dist.draw(rng, site.shape), site.shape)[None]
                mixed = value if known is None else known.completed(value)
                decided[site.name] = Partial(np.asarray(mixed, float))
            return decided[site.name].values[0]

        return self._trace(choose), decided

    def target(self, backend: str = "native") -> BranchingTarget:
        return BranchingTarget(self, backend, {})


class _Way:
    """The target of one trace, and a test of whether its branches hold at a point."""

    def __init__(self, target: ModelTarget, scale: Scale):
        self.target, self.uses = target, 0
        joint = target.joint(scale)
        tests = [equal(truth(x.condition), x.outcome) for x in target.trace.branches]
        holds = functools.reduce(logical_and, joint.resolve(tests), ONE)
        self.holds = make_program(target.backend, joint.inputs, [holds]).bind()


class BranchingTarget(Target):
    """Hands each point to the target of the trace that holds there."""

    def __init__(self, paths: Paths, backend: str, options: dict[str, Any]):
        super().__init__()
        self._paths, self._backend, self._options = paths, backend, options
        self._first = self._of(paths.first)
        self._known: dict[Scale, list[_Way]] = {"free": [], "unit": []}  # the latest first
        self._lock = threading.Lock()
        for name in "dim", "cube_dim", "labels", "coordinates", "latents", "periodic", "noisy":
            setattr(self, name, getattr(self._first, name))
        self.expensive = self._first.expensive

    def _of(self, trace: Trace, backend: str = "autograd") -> ModelTarget:
        return ModelTarget(trace, backend, summable=(), **self._options)

    def _at(self, scale: Scale, x: np.ndarray) -> ModelTarget:
        with self._lock:
            known = self._known[scale]
            for found in known:
                if found.holds(x)[0]:
                    known.remove(found)
                    break
            else:
                found = _Way(self._of(self._paths.at(scale, x)), scale)
            found.uses += 1
            if found.uses == _USES_BEFORE_COMPILING and found.target.backend != self._backend:
                found = _Way(self._of(found.target.trace, self._backend), scale)
            known[:] = [found, *known][:_KEPT_TRACES]
            return found.target

    def lacks(self, name: str) -> str | None:
        return self._first.lacks(name)

    def bind(self, name: str, rng: np.random.Generator | None = None) -> BoundFunction:
        first = self._first.bind(name, rng)
        bound = functools.lru_cache(_KEPT_TRACES)(lambda target: target.bind(name, rng))

        def run(x: np.ndarray) -> np.ndarray:
            own = bound(self._at(FUNCTIONS[name], x))
            out = own(x)
            if own.events:
                outer.events.update(own.events)
                own.events.clear()
            return out

        outer: BoundFunction = PythonFunction(run, first.in_size, first.out_size)
        return outer

    def _each(self, method: str, scale: Scale, x: Any, rng: Any) -> dict[str, np.ndarray]:
        x = np.asarray(x, dtype=float)
        found = getattr(self._first, method)(x[None][:0], rng)
        found = {name: np.empty(own.shape[1:], own.dtype) for name, own in found.items()}
        for index in np.ndindex(x.shape[:-1]):
            for name, value in getattr(self._at(scale, x[index]), method)(x[index], rng).items():
                found[name][index] = value
        return found

    def constrain(self, x: Any, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
        return self._each("constrain", "free", x, rng)

    def prior_transform(
        self, u: Any, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        return self._each("prior_transform", "unit", u, rng)

    def unconstrain(self, values: Mapping[str, Any], fill: np.ndarray | None = None) -> np.ndarray:
        points.check_names(self._paths.first, values)
        known = values if fill is None else {**self.constrain(fill), **values}
        return self._of(self._paths.at_values(known)).unconstrain(values, fill)

    def fingerprint(self) -> dict[str, str]:
        found = self._first.fingerprint()
        digests = []
        for x in np.random.default_rng(0).normal(0, 2, (_FINGERPRINTED_POINTS, self.dim)):
            # A way that cannot be traced stops a run only if the run goes there.
            with contextlib.suppress(ModelError):
                digests.append(fingerprint(self._paths.at("free", x)))
        return {**found, "the other branches": digest(digests)}

    def log_jacobian(self, x: np.ndarray) -> float:
        return self._at("free", x).log_jacobian(x)

    def varied(self, **options: Any) -> Target:
        return BranchingTarget(self._paths, self._backend, {**self._options, **options})

    def without_jacobian(self) -> Target:
        return self.varied(jacobian=False)

    def draw_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._first.draw_prior(count, rng)

    @functools.cached_property
    def _prior(self) -> Target:
        return self.varied(likelihood=False)

    def prior(self) -> Target:
        return self._prior

    def prior_normaliser(self) -> Target | None:
        # A branch that has not been taken yet may hold a factor of the prior.
        return self.varied(likelihood=False) if self._options.get("likelihood", True) else None

    def explain(self, x: np.ndarray, gradient: bool) -> str:
        return self._at("free", x).explain(x, gradient)

    def __reduce__(self) -> tuple[Any, ...]:
        return BranchingTarget, (self._paths, self._backend, self._options)

"""Models whose Python `if` or `while` depends on a latent value.

Each way through the function is a trace of its own, which holds wherever its branches go the same
way. At a point where no known trace holds, the function runs afresh. A trace runs through autograd
until it has been used so often that compiling it pays.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Mapping
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from minippl.distributions.process import Process
from minippl.errors import ModelError, quote_line
from minippl.graph.elementwise import equal, logical_and, truth
from minippl.graph.node import ONE, Shape, constant, substitute
from minippl.language import points
from minippl.language.bind import Partial
from minippl.language.density import JointOptions
from minippl.language.fingerprint import fingerprint
from minippl.language.model_target import FUNCTIONS, ModelTarget, TracedTarget
from minippl.language.paths import PathRuns, Paths
from minippl.language.programs import make_program
from minippl.language.recorder import Chooser, Evaluate
from minippl.language.trace import Latent, Scale, Stochastic, Trace
from minippl.results.record import Fingerprint
from minippl.target import BoundFunction, PythonFunction, Target

_KEPT_TRACES = 8
_USES_BEFORE_COMPILING = 100
_FINGERPRINTED_POINTS = 16


def _outline(trace: Trace) -> list[tuple[str, Shape, int | None]]:
    """What must be the same on every branch."""
    return [
        (site.name, site.shape, site.free.input.size if isinstance(site, Latent) else None)
        for site in trace.variables
    ]


class BranchingPaths(Paths):
    """`run` traces the function, with a copy of its data, at any point."""

    sums_out = False

    def __init__(self, run: Callable[[Chooser], Trace], first: Trace):
        super().__init__(first)
        self._run = run

    def after(self, change: Callable[[Trace], Trace]) -> BranchingPaths:
        return BranchingPaths(lambda choose: change(self._run(choose)), change(self.first))

    def _trace(self, choose: Chooser) -> Trace:
        trace = self._run(choose)
        if _outline(trace) != _outline(self.first):
            names = {x[0] for x in set(_outline(trace)) ^ set(_outline(self.first))}
            raise ModelError(
                f"The variables {sorted(names)} differ from one branch to another. Every branch "
                "must have the same latents and deterministics, in the same order: declare them "
                f"outside it.\n  at {quote_line(*self.first.branches[0].place)}"
            )
        return trace

    def at(self, scale: Scale, x: np.ndarray) -> Trace:
        """The trace that holds at these coordinates."""
        start = 0

        def choose(site: Stochastic, evaluate: Evaluate) -> np.ndarray:
            nonlocal start
            own, value, _ = site.on(scale)
            given = constant(x[start : start + own.size].reshape(own.shape).copy())
            start += own.size
            return evaluate(substitute([value], {own: given})[0])

        return self._trace(choose)

    def at_values(self, values: Mapping[str, ArrayLike]) -> Trace:
        return self._trace(lambda site, _: points.value_for(site, values))

    def batches(
        self, given: Mapping[str, Partial], count: int, rng: np.random.Generator
    ) -> list[PathRuns]:
        # Runs whose branches have the same outcomes have the same trace.
        traces: dict[tuple[bool, ...], Trace] = {}
        runs: dict[tuple[bool, ...], dict[int, dict[str, Partial]]] = {}
        for k in range(count):
            trace, decided = self._simulate({name: x.row(k) for name, x in given.items()}, rng)
            outcomes = tuple(branch.outcome for branch in trace.branches)
            traces.setdefault(outcomes, trace)
            runs.setdefault(outcomes, {})[k] = decided
        return [
            PathRuns(traces[outcomes], np.array(list(own)), _stacked(list(own.values())))
            for outcomes, own in runs.items()
        ]

    def _simulate(
        self, given: Mapping[str, Partial], rng: np.random.Generator
    ) -> tuple[Trace, dict[str, Partial]]:
        """One run, and the values that were given or drawn to decide its branches."""
        decided = dict(given)

        def choose(site: Stochastic, evaluate: Evaluate) -> np.ndarray:
            known = given.get(site.name)
            if known is None or known.missing is not None:
                dist = site.distribution.rebuilt(lambda traced: evaluate(traced.node))
                if known is not None and known.history and isinstance(dist, Process):
                    value = dist.predict(rng, (1, *site.shape), known.history.past()).values
                else:
                    value = np.broadcast_to(dist.draw(rng, site.shape), site.shape)[None]
                mixed = value if known is None else known.completed(value)
                decided[site.name] = Partial(np.asarray(mixed, float))
            return decided[site.name].values[0]

        return self._trace(choose), decided

    def backend_for(self, uses: int) -> str:
        return "native" if uses >= _USES_BEFORE_COMPILING else "autograd"

    def target(self, backend: str = "native") -> BranchingTarget:
        return BranchingTarget(self, backend, {"summable": ()})


def _stacked(runs: list[dict[str, Partial]]) -> dict[str, Partial]:
    return {name: Partial.stacked([run[name] for run in runs]) for name in runs[0]}


class _Region:
    """The points at which one trace holds, and its target."""

    def __init__(self, target: ModelTarget, scale: Scale):
        self.target, self.uses = target, 0
        joint = target.joint(scale)
        tests = [equal(truth(x.condition), x.outcome) for x in target.trace.branches]
        holds = functools.reduce(logical_and, joint.resolve(tests), ONE)
        self.contains = make_program(target.backend, joint.inputs, [holds]).bind()


class BranchingTarget(TracedTarget):
    """Hands each point to the target of the trace that holds there."""

    def __init__(self, paths: BranchingPaths, backend: str, options: JointOptions):
        super().__init__()
        self._paths, self._backend, self._options = paths, backend, options
        self._first = first = self._of(paths.first)
        self._regions: dict[Scale, list[_Region]] = {"free": [], "unit": []}  # the latest first
        self._lock = threading.Lock()
        self.dim, self.cube_dim, self.periodic = first.dim, first.cube_dim, first.periodic
        self.labels, self.latents, self.coordinates = first.labels, first.latents, first.coordinates
        self.expensive, self.noisy = first.expensive, first.noisy

    def _of(self, trace: Trace, backend: str = "autograd") -> ModelTarget:
        return ModelTarget(trace, backend, **self._options)

    def at(self, scale: Scale, x: np.ndarray) -> ModelTarget:
        """The target of the trace that holds at a point."""
        with self._lock:
            known = self._regions[scale]
            for region in known:
                if region.contains(x)[0]:
                    known.remove(region)
                    break
            else:
                region = _Region(self._of(self._paths.at(scale, x)), scale)
            region.uses += 1
            if region.uses == _USES_BEFORE_COMPILING and region.target.backend != self._backend:
                region = _Region(self._of(region.target.trace, self._backend), scale)
            known[:] = [region, *known][:_KEPT_TRACES]
            return region.target

    def lacks(self, name: str) -> str | None:
        return self._first.lacks(name)

    def bind(self, name: str, rng: np.random.Generator | None = None) -> BoundFunction:
        first = self._first.bind(name, rng)
        bound = functools.lru_cache(_KEPT_TRACES)(lambda target: target.bind(name, rng))

        def run(x: np.ndarray) -> np.ndarray:
            own = bound(self.at(FUNCTIONS[name], x))
            out = own(x)
            if own.events:
                outer.events.update(own.events)
                own.events.clear()
            return out

        outer: BoundFunction = PythonFunction(run, first.in_size, first.out_size)
        return outer

    def constrain(
        self, x: ArrayLike, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        return self._at_each("free", x, lambda target, own: target.constrain(own, rng))

    def prior_transform(
        self, u: ArrayLike, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        return self._at_each("unit", u, lambda target, own: target.prior_transform(own, rng))

    def _at_each(
        self,
        scale: Scale,
        x: ArrayLike,
        values: Callable[[Target, np.ndarray], dict[str, np.ndarray]],
    ) -> dict[str, np.ndarray]:
        x = np.asarray(x, dtype=float)
        at_no_point = values(self._first, x[None][:0])
        found = {name: np.empty(own.shape[1:], own.dtype) for name, own in at_no_point.items()}
        for index in np.ndindex(x.shape[:-1]):
            for name, value in values(self.at(scale, x[index]), x[index]).items():
                found[name][index] = value
        return found

    def unconstrain(
        self, values: Mapping[str, ArrayLike], fill: np.ndarray | None = None
    ) -> np.ndarray:
        points.check_names(self._paths.first, values)
        known = values if fill is None else {**self.constrain(fill), **values}
        return self._of(self._paths.at_values(known)).unconstrain(values, fill)

    def fingerprint(self) -> Fingerprint:
        traces = []
        for x in np.random.default_rng(0).normal(0, 2, (_FINGERPRINTED_POINTS, self.dim)):
            # A way that cannot be traced stops a run only if the run goes there.
            with contextlib.suppress(ModelError):
                traces.append(self._paths.at("free", x))
        return fingerprint(self._paths.first, traces)

    def log_jacobian(self, x: np.ndarray) -> float:
        return self.at("free", x).log_jacobian(x)

    def varied(self, **options: Unpack[JointOptions]) -> BranchingTarget:
        return BranchingTarget(self._paths, self._backend, self._options | options)

    def draw_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._first.draw_prior(count, rng)

    @functools.cached_property
    def _prior(self) -> Target:
        return self.varied(likelihood=False)

    def without_likelihood(self) -> Target:
        return self._prior

    def prior_normaliser(self) -> Target | None:
        # A branch that has not been taken yet may hold a factor of the prior.
        return self.varied(likelihood=False) if self._options.get("likelihood", True) else None

    def explain(self, x: np.ndarray, gradient: bool) -> str:
        return self.at("free", x).explain(x, gradient)

    def __reduce__(self) -> tuple[object, ...]:
        return BranchingTarget, (self._paths, self._backend, self._options)

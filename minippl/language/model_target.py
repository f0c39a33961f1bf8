"""The `Target` of a traced model. Each of its functions is compiled when it is first needed."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError, unknown, warn
from minippl.graph.calls import CallContext
from minippl.graph.node import Node, building, dependents, topological
from minippl.language import coordinates, diagnosis, points
from minippl.language.batching import Batched
from minippl.language.density import Joint, JointOptions
from minippl.language.fast_slow import CutDensity, cut_at_black_boxes
from minippl.language.fingerprint import fingerprint
from minippl.language.passes.black_boxes import calls_python
from minippl.language.programs import Program, compile_all, make_program, run_batch
from minippl.language.trace import Hidden, Latent, Scale, Site, Trace
from minippl.results.description import Draws
from minippl.results.record import Fingerprint
from minippl.target import BoundFunction, Coordinate, FastAndSlow, Target, Transport

if TYPE_CHECKING:
    from minippl.backends.native.program import NativeProgram

FUNCTIONS: dict[str, Scale] = {"logp": "free", "logp_and_grad": "free", "log_likelihood": "unit"}


class TracedTarget(Target):
    """The target of a model, whether or not its function branches."""

    @abstractmethod
    def varied(self, **options: Unpack[JointOptions]) -> TracedTarget:
        """The target of the same model with other options for its `Joint`."""

    def prepare(self, name: str) -> None:
        """Compile all that a run with the function of this name is sure to need."""

    def for_gradient(self) -> TracedTarget:
        """Itself, or a target with more summed out, if it takes that to have a gradient."""
        return self

    def without_jacobian(self) -> Target:
        return self.varied(jacobian=False)

    def derive(
        self, values: Draws, names: Sequence[str], in_cube: bool, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """These variables at the points of `log_prob`. What that sums over is drawn afresh."""
        rows = zip(*[values[name] for name in self.latents])
        x = np.array([self.unconstrain(dict(zip(self.latents, row))) for row in rows])
        found = self.constrain(x, rng)
        return {name: found[name] for name in names}


class ModelTarget(TracedTarget):
    """`options` go to `Joint`: they leave out the Jacobians or the likelihood, or limit summing."""

    def __init__(self, trace: Trace, backend: str, **options: Unpack[JointOptions]):
        super().__init__()
        self.trace, self.backend, self.options = trace, backend, options
        self._joints: dict[Scale, Joint] = {}
        self._programs: dict[str, Program] = {}
        self._values_programs: dict[Scale, tuple[Program, list[Node]]] = {}
        self.dim = sum(x.size for x in self.joint("free").inputs)
        self.latents = tuple(site.name for site in trace.latents)
        calls = calls_python([self.joint("free").density[0]]) if trace.accepted else []
        self.expensive = bool(calls)
        self.noisy = any(node.attrs.noisy for node in calls)
        self.vectorized = not self.noisy and any(node.attrs.box.vectorized for node in calls)

    def joint(self, scale: Scale) -> Joint:
        if scale not in self._joints:
            self._joints[scale] = Joint(self.trace, scale, **self.options)
        return self._joints[scale]

    @cached_property
    def labels(self) -> tuple[str, ...]:  # type: ignore[override]
        own = self.joint("free").latents
        return tuple(label for site in own for label in points.element_labels(self.trace, site))

    @cached_property
    def coordinates(self) -> tuple[Coordinate, ...]:
        own = self.joint("free").latents
        return tuple(row for site in own for row in coordinates.coordinates_of(site))

    def draw_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return coordinates.draw_prior(self.joint("free"), count, rng)

    @cached_property
    def _prior(self) -> Target:
        # Without the likelihood more latents might be summed out, which would drop coordinates.
        joint = self.joint("free")
        summed = [site.name for site in (*joint.summed, *joint.deferred)]
        return self.varied(likelihood=False, summable=summed)

    def without_likelihood(self) -> Target:
        return self._prior

    @cached_property
    def cost(self) -> int:  # type: ignore[override]
        return self._costliest().cost

    def cost_at(self, points: np.ndarray) -> float:
        if self.expensive or self.backend != "native":
            return self.cost
        return cast("NativeProgram", self._costliest()).cost_at(points)

    def _costliest(self) -> Program:
        return self.program("logp_and_grad" if self.has("logp_and_grad") else "logp")

    @cached_property
    def cube_dim(self) -> int:  # type: ignore[override]
        return sum(x.size for x in self.joint("unit").inputs) if self.has("log_likelihood") else 0

    @cached_property
    def periodic(self) -> tuple[int, ...]:  # type: ignore[override]
        own = self.joint("unit").latents if self.has("log_likelihood") else []
        supports = [x.distribution.support for x in own for _ in range(x.unit.input.size)]
        return tuple(k for k, support in enumerate(supports) if support.period is not None)

    def lacks(self, name: str) -> str | None:
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS)
        if name == "logp_and_grad":
            return diagnosis.why_no_gradient(self.joint("free"))
        return diagnosis.why_no_evidence(self.trace) if name == "log_likelihood" else None

    def _require(self, name: str) -> None:
        if reason := self.lacks(name):
            raise ModelError(reason)

    @building()
    def program(self, name: str) -> Program:
        """The compiled function of this name."""
        if name not in self._programs:
            self._require(name)
            joint = self.joint(FUNCTIONS[name])
            value, plain = joint.density
            slope_of = plain if name == "logp_and_grad" else None
            self._programs[name] = make_program(self.backend, joint.inputs, [value], slope_of)
        return self._programs[name]

    def bind(self, name: str, rng: np.random.Generator | None = None) -> BoundFunction:
        if name == "logp_and_results" and self._cut is not None:
            return self._bound(self._cut.with_results, self.joint("free"), rng)
        return self._bound(self.program(name), self.joint(FUNCTIONS[name]), rng)

    def _bound(
        self, program: Program, joint: Joint, rng: np.random.Generator | None
    ) -> BoundFunction:
        if not self.expensive:
            return program.bind()
        own = np.random.default_rng(rng) if self.noisy else None
        context = CallContext(own, describe=lambda x: points.describe(joint, x))
        function = program.bind(context)
        return Batched(function, context) if self.vectorized else function

    @cached_property
    def reported(self) -> Sequence[Site]:
        """The variables that a fit has: all but those that only prediction can give."""
        own = self.trace.variables
        unseen = [site.value for site in self.trace.unobserved]
        unseen += [x.value for x in self.trace.of(Hidden) if x not in self.trace.recovered]
        if not self.options.get("likelihood", True):
            return self.trace.latents
        hidden = dependents(topological([site.value for site in own]), unseen) if unseen else ()
        return [site for site in own if site.value not in hidden]

    @cached_property
    def _calls_behind_values(self) -> dict[str, Any]:
        """Each costly call that a reported variable needs, under a name that copies agree on."""
        named: dict[str, Any] = {}
        for site in self.reported if self.trace.has_black_boxes else ():
            for k, node in enumerate(calls_python([site.value])):
                if not node.attrs.box.is_cheap and node.attrs not in named.values():
                    named[f"result {k} of {node.attrs.box.name} for {site.name}"] = node.attrs
        return named

    @property
    def derives_anew(self) -> bool:  # type: ignore[override]
        return any(x.noisy or not x.counted.any() for x in self._calls_behind_values.values())

    def take_results(self) -> dict[str, np.ndarray]:
        taken = {name: call.take_results() for name, call in self._calls_behind_values.items()}
        return {name: np.array(rows) for name, rows in taken.items() if rows}

    def keep_results(self, results: Mapping[str, np.ndarray], are_new: bool = False) -> None:
        for name, call in self._calls_behind_values.items():
            call.keep_results(results.get(name, ()), are_new)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {site.name: site.shape for site in self.reported}

    @building()
    def values_program(self, scale: Scale) -> tuple[Program, list[Node]]:
        """The function from a point and some uniform numbers to all that is `reported`."""
        if scale not in self._values_programs:
            joint = self.joint(scale)
            uniforms, outputs = joint.drawn(self.reported)
            program = make_program(self.backend, joint.inputs + uniforms, outputs, name="values")
            self._values_programs[scale] = program, outputs
        return self._values_programs[scale]

    def prepare(self, name: str) -> None:
        programs = [self.program(name), self.values_program(FUNCTIONS[name])[0]]
        if self.backend == "native":
            compile_all(programs)

    def _values(
        self, scale: Scale, x: ArrayLike, size: int, rng: np.random.Generator | None
    ) -> dict[str, np.ndarray]:
        x = np.asarray(x, dtype=np.float64)
        if x.shape[-1:] != (size,):
            raise ModelError(f"Expected points of shape (..., {size}), not {x.shape}.")
        program, outputs = self.values_program(scale)
        rows = x.reshape(math.prod(x.shape[:-1]), size)
        if extra := program.in_size - size:
            rows = np.hstack([rows, np.random.default_rng(rng).random((len(rows), extra))])
        names = [site.name for site in self.reported]
        arrays = run_batch(program, rows, dict(zip(names, outputs)), rng)
        return {
            site.name: points.typed(site, arrays[site.name].reshape(x.shape[:-1] + site.shape))
            for site in self.reported
        }

    def constrain(
        self, x: ArrayLike, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        return self._values("free", x, self.dim, rng)

    def prior_transform(
        self, u: ArrayLike, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        self._require("log_likelihood")
        return self._values("unit", u, self.cube_dim, rng)

    def _on_own_scale(self, values: Draws, in_cube: bool) -> tuple[Joint, np.ndarray]:
        """The joint that sums over what has no coordinates, and the rows of its inputs."""
        summed = [site.name for site in self.joint("unit" if in_cube else "free").summed]
        joint = Joint(self.trace, "own", **(self.options | {"summable": summed}))
        count = len(values[self.latents[0]])
        columns = [values[site.name].reshape(count, site.value.size) for site in joint.latents]
        return joint, np.hstack([np.empty((count, 0)), *columns])

    def log_prob(self, values: Draws, in_cube: bool = False) -> np.ndarray:
        joint, rows = self._on_own_scale(values, in_cube)
        program = make_program(self.backend, joint.inputs, joint.density[:1])
        function = self._bound(program, joint, np.random.default_rng(0))
        found = function.batch(rows)[:, 0]
        for phrase, count in function.events.items():
            warn(f"In {len(rows):,} evaluations: {count} {phrase}.")
        return found

    def derive(
        self, values: Draws, names: Sequence[str], in_cube: bool, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        joint, rows = self._on_own_scale(values, in_cube)
        sites = [self.trace.sites[name] for name in names]
        uniforms, outputs = joint.drawn(sites)
        program = make_program(self.backend, joint.inputs + uniforms, outputs)
        rows = np.hstack([rows, rng.random((len(rows), program.in_size - rows.shape[1]))])
        found = run_batch(program, rows, dict(zip(names, outputs)), rng)
        return {site.name: points.typed(site, found[site.name]) for site in sites}

    def unconstrain(
        self, values: Mapping[str, ArrayLike], fill: np.ndarray | None = None
    ) -> np.ndarray:
        return points.unconstrain(self.joint("free"), values, fill)

    @cached_property
    def _fingerprint(self) -> Fingerprint:
        return fingerprint(self.trace)

    def fingerprint(self) -> Fingerprint:
        return self._fingerprint

    @cached_property
    def _transport(self) -> Transport | None:
        # Learning it would call a black box unseen, and the autograd back end is there to be plain.
        if self.expensive or self.backend != "native" or not self.has("logp_and_grad"):
            return None
        from minippl.language.transport import find_transport

        return find_transport(self, self.joint("free"))

    def transport(self) -> Transport | None:
        return self._transport

    @cached_property
    def _cut(self) -> CutDensity | None:
        # On the autograd back end no move is fast.
        is_possible = self.expensive and self.backend == "native"
        return cut_at_black_boxes(self.joint("free")) if is_possible else None

    def fast_and_slow(self) -> FastAndSlow | None:
        return self._cut

    def log_jacobian(self, x: np.ndarray) -> float:
        if "log_jacobian" not in self._programs:
            joint = self.joint("free")
            self._programs["log_jacobian"] = make_program(
                self.backend, joint.inputs, [joint.log_weight]
            )
        return float(self._programs["log_jacobian"].bind()(x)[0])

    def varied(self, **options: Unpack[JointOptions]) -> ModelTarget:
        return ModelTarget(self.trace, self.backend, **(self.options | options))

    @cached_property
    def _for_gradient(self) -> ModelTarget:
        if self.options.get("nested", True) or self.has("logp_and_grad"):
            return self
        return self.varied(nested=True)

    def for_gradient(self) -> ModelTarget:
        return self._for_gradient

    def prior_normaliser(self) -> Target | None:
        needed = self.options.get("likelihood", True) and unnormalised_sites(self.trace)
        return self.varied(likelihood=False) if needed else None

    def explain(self, x: np.ndarray, gradient: bool) -> str:
        reason = diagnosis.why_not_finite(self.joint("free"), x)
        if reason is None and gradient:
            faulty: Sequence[int] = np.flatnonzero(~np.isfinite(self.logp_and_grad(x)[1])).tolist()
            reason = diagnosis.bad_gradient([self.labels[k] for k in faulty])
        where = points.describe(self.joint("free"), x)
        return f"At {where}: {reason or 'the density is not finite.'}"

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuilt, (self.trace, self.backend, self.options)


def _rebuilt(trace: Trace, backend: str, options: JointOptions) -> ModelTarget:
    return ModelTarget(trace, backend, **options)


def unnormalised_sites(trace: Trace) -> list[str]:
    """The parts of the prior that keep it from integrating to 1."""
    prior = [site for site in trace.scored if site.in_prior]
    return [
        site.name
        for site in prior
        if not isinstance(site, Latent) or (site.value.size and not site.distribution.normalised)
    ]

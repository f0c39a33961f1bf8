"""What identifies a model, so that a checkpoint or a saved fit knows its own.

A site is known by what the user wrote: its name, kind, family and shape, the numbers in its
expressions, and its density at a few fixed points. None of that depends on how a family spells
its formula, and numbers are compared with a tolerance, since rounding differs between processors.
No black box is called here: the runner compares one with the values that a run has stored.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from minippl.errors import ModelError
from minippl.graph.interpreter import Interpreter
from minippl.graph.node import INPUT, ZERO, Node, everything, topological
from minippl.graph.ode import System
from minippl.language.passes.black_boxes import calls_python
from minippl.language.trace import (
    Deterministic,
    Hidden,
    Latent,
    Observed,
    Scored,
    Site,
    Stochastic,
    Trace,
)
from minippl.results.record import Fingerprint, Measurement

_POINTS = 2
#: The fixed points lie this close to the origin, where most models are finite and quick.
_RADIUS = 0.5
#: Rounding stays below this even after an ill-conditioned factorisation.
_TOLERANCE = 1e-6
#: Observations have been through a step or two of arithmetic at most.
_DATA_TOLERANCE = 1e-12
#: Past this size, one spelling of a formula may overflow where another does not.
_LARGEST_DENSITY = 1e12
#: Stands for NaN and the infinities. The arcsinh of a finite number is smaller.
_NOT_FINITE = 1000.0
#: The last bits of a constant, which the digests of release 0.1.0 left out.
_IGNORED_BITS = 16


def fingerprint(trace: Trace, other_branches: Sequence[Trace] | None = None) -> Fingerprint:
    """Each part of the model, under a phrase that names it.

    `other_branches` are more traces of a model whose Python code branches on a latent.
    """
    # What a process hides is settled by that process, and has no part in the density.
    trace = trace.with_sites(x for x in trace.sites.values() if not isinstance(x, Hidden))
    variables = digest([(site.name, site.kind) for site in trace.sites.values()])
    parts: dict[str, str | Measurement] = {"the list of variables": variables, **_parts(trace)}
    if other_branches is not None:
        others = [_parts(other) for other in other_branches]
        parts["the other branches"] = _combined([x for other in others for x in other.values()])
    return parts


def digest(*parts: object) -> str:
    """A hash of arrays' bytes and of the `repr` of anything else."""
    found = hashlib.sha256()
    for part in parts:
        found.update(part.data if isinstance(part, np.ndarray) else repr(part).encode())
    return found.hexdigest()[:32]


def _parts(trace: Trace) -> dict[str, Measurement]:
    measurer, parts = _Measurer(trace), {}
    for name, site in trace.sites.items():
        if isinstance(site, Observed) and site.has_data:
            parts[f"the data of {name!r}"] = _data(site.value.value)
        noun = {"latent": "prior of", "observed": "likelihood of"}.get(site.kind, site.kind)
        parts[f"the {noun} {name!r}"] = measurer.site(site)
    if trace.branches:
        parts["the branches"] = measurer.conditions([x.condition for x in trace.branches])
    return parts


def _density(site: Site) -> list[Node]:
    return [site.log_density, *site.conditions] if isinstance(site, Scored) else [ZERO]


def _in_prior(site: Site) -> bool:
    return isinstance(site, Scored) and site.in_prior


def _data(values: np.ndarray) -> Measurement:
    # Dividing by the largest makes the tolerance a relative one, whatever the units.
    unit = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    return {
        "form": digest(values.shape),
        "values": [math.log(unit), _sketch(values / unit)],
        "tolerance": _DATA_TOLERANCE,
        "digest": _array_digest(np.ascontiguousarray(values)),
        "is_data": True,
    }


def _combined(parts: Sequence[Measurement]) -> Measurement:
    return {
        "form": digest([part["form"] for part in parts]),
        "values": [value for part in parts for value in part["values"]],
        "tolerance": _TOLERANCE,
        "structure": digest([part.get("structure") for part in parts]),
        "constants": [value for part in parts for value in part.get("constants", ())],
        "solver_error": max([0.0, *[part.get("solver_error", 0.0) for part in parts]]),
    }


def _scattered(size: int, start: int = 1) -> np.ndarray:
    """Patternless numbers between -1 and 1, which no new version of a generator can change."""
    return np.sin(np.arange(start, start + size, dtype=float) ** 2)


def _sketch(values: np.ndarray) -> float:
    """One number that moves when any element does, in proportion to its relative change."""
    compressed = np.arcsinh(np.ravel(values), dtype=float)
    compressed = np.nan_to_num(
        compressed, nan=2 * _NOT_FINITE, posinf=_NOT_FINITE, neginf=-_NOT_FINITE
    )
    weights = 2 + _scattered(compressed.size)
    # Measured from their mean, many large elements do not pile up their rounding errors.
    mean = float(compressed.mean()) if compressed.size else 0.0
    return mean + float((weights * (compressed - mean)).sum()) / math.sqrt(compressed.size or 1)


class _Probe:
    """A model's expressions at one fixed point. Those behind a black box are NaN."""

    def __init__(self, trace: Trace, index: int):
        self._interpreter = Interpreter()
        self._known: dict[Node, np.ndarray] = {trace.gate: np.zeros(())}
        start = 1 + index * sum(site.value.size for site in trace.latents)
        for site in trace.sites.values():
            if isinstance(site, Observed) and not site.has_data:
                self._known[site.value] = np.ones(site.shape)
            elif isinstance(site, Latent):
                free = site.free.input
                self._known[free] = _RADIUS * _scattered(free.size, start).reshape(free.shape)
                self._known[site.value] = self.value(site.free.value)
                start += free.size

    def value(self, node: Node) -> np.ndarray:
        try:
            return self._interpreter.extend([node], self._known)[0]
        except (ArithmeticError, IndexError, ModelError, ValueError):
            return np.full(node.shape, np.nan)  # the point need not be one that the model allows

    def log_density(self, site: Scored) -> np.ndarray:
        """Zero density, however it comes about, gives the same value throughout."""
        terms = self.value(site.log_density)
        is_valid = all(np.all(self.value(condition)) for condition in site.conditions)
        if is_valid and (np.abs(terms) < _LARGEST_DENSITY).all():
            return terms
        return np.array(-np.inf)


class _Measurer:
    """Measures the sites of one trace, which must come in their order."""

    def __init__(self, trace: Trace):
        self._probes = [_Probe(trace, index) for index in range(_POINTS)]
        self._has_black_boxes = trace.has_black_boxes
        self._structure = _GraphDigests(trace, with_constants=False)
        self._release = _GraphDigests(trace, with_constants=True)
        self._visited: set[Node] = set()
        self._solver_errors = _solver_errors(trace)

    def site(self, site: Site) -> Measurement:
        if isinstance(site, Stochastic):
            family, written = site.distribution.family, site.parameters()
        else:
            family, written = None, [site.value, _density(site)[0]]
        values = []
        for probe in self._probes:
            if isinstance(site, Scored):
                values.append(_sketch(probe.log_density(site)))
            if isinstance(site, Latent | Deterministic):
                values.append(_sketch(probe.value(site.value)))
        form: list[object] = [family, site.shape, _in_prior(site)]
        return self._measured(form, values, written, self._release.of_site(site))

    def conditions(self, conditions: list[Node]) -> Measurement:
        values = [_sketch(probe.value(node)) for probe in self._probes for node in conditions]
        return self._measured([], values, conditions, digest(self._release.of(conditions)))

    def _measured(
        self, form: list[object], values: list[float], written: list[Node], release_digest: str
    ) -> Measurement:
        for call in calls_python(written) if self._has_black_boxes else ():
            for leaf in _leaves(call.attrs.identity()):
                if isinstance(leaf, float | np.ndarray) and np.asarray(leaf).dtype.kind == "f":
                    form.append(np.shape(leaf))
                    values.append(_sketch(np.asarray(leaf)))
                else:
                    form.append(self._release.of(leaf))
        # Sorted, because a formula's terms may change places and leave its structure as it was.
        constants = sorted(map(_sketch, self._new_constants(written)))
        return {
            "form": digest(form),
            "values": values,
            "tolerance": _TOLERANCE,
            "structure": digest(self._structure.of(written), len(constants)),
            "constants": constants,
            "solver_error": max([0.0, *[self._solver_errors.get(node, 0.0) for node in written]]),
            "digest": release_digest,
        }

    def _new_constants(self, nodes: Iterable[Node]) -> Iterator[np.ndarray]:
        """The constants in the operations that no earlier site has used."""
        for node in topological(nodes, self._visited):
            if node.value is None:
                self._visited.add(node)
                yield from (arg.value for arg in node.args if arg.value is not None)
                yield from self._new_constants(node.op.inner(node.attrs) or ())


def _solver_errors(trace: Trace) -> dict[Node, float]:
    """For each expression, the loosest relative tolerance of a solver that it depends on."""
    errors: dict[Node, float] = {}
    for node in everything(trace.expressions()):
        sources = [*node.args, *(node.op.inner(node.attrs) or ())]
        own = node.attrs.settings.rtol if isinstance(node.attrs, System) else 0.0
        errors[node] = max([own, *[errors.get(source, 0.0) for source in sources]])
    return errors


def _leaves(nested: object) -> Iterator[object]:
    if isinstance(nested, list | tuple):
        for part in nested:
            yield from _leaves(part)
    else:
        yield nested


def _array_digest(array: np.ndarray) -> str:
    contents = array.tolist() if array.dtype == object else array.ravel().view(np.uint8)
    return digest(array.shape, contents)


class _GraphDigests:
    """Hashes of expressions. Equal ones mean something; others may be two spellings of one model.

    With their constants they are those of release 0.1.0, whose files hold nothing else.
    """

    def __init__(self, trace: Trace, with_constants: bool):
        nodes = everything([*trace.expressions(), *[site.free.value for site in trace.latents]])
        self._with_constants = with_constants
        # An input counts by its name, and one of a loop by its place among that loop's inputs.
        self._places = {
            x: k for node in nodes for k, x in enumerate(getattr(node.attrs, "inputs", ()))
        }
        self._known: dict[Node, str] = {}
        for node in nodes:
            self._known[node] = self._of_node(node)

    def of_site(self, site: Site) -> str:
        density = _density(site)
        if isinstance(site, Observed):
            return digest(self.of(density))
        last = self.of(site.free.value) if isinstance(site, Latent) else _in_prior(site)
        return digest(self.of([*density, site.value]), last)

    def of(self, thing: object) -> object:
        if isinstance(thing, Node):
            return self._known.get(thing) or self._of_node(thing)
        if isinstance(thing, tuple | list):
            return [self.of(part) for part in thing]
        if isinstance(thing, np.ndarray):
            return _array_digest(thing)
        if hasattr(thing, "identity"):
            return self.of(thing.identity())
        if hasattr(thing, "__dataclass_fields__"):
            return self.of(list(vars(thing).values()))
        return thing.item() if isinstance(thing, np.generic) else thing

    def _of_node(self, node: Node) -> str:
        if node.op is INPUT:
            return digest(node.shape, node.attrs, self._places.get(node))
        if node.value is None:
            return digest(node.op.name, node.shape, self.of(node.attrs), self.of(node.args))
        if not self._with_constants:
            return digest(node.shape)
        bits = np.array(node.value, order="C", ndmin=1).view(np.uint64)
        half = np.uint64(2 ** (_IGNORED_BITS - 1))
        return digest(node.shape, (bits + half) >> np.uint64(_IGNORED_BITS))

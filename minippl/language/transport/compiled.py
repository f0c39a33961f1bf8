"""A transport's programs and tables, and the kernels that run on them."""

from __future__ import annotations

import math
import threading
import zlib
from collections.abc import Sequence

import numpy as np

from minippl.backends.native.program import NativeProgram, compile_together
from minippl.graph import elementwise as ew
from minippl.graph.gradient import pull_back
from minippl.graph.node import ZERO, Node, cost, placeholder, topological
from minippl.graph.reductions import total
from minippl.graph.rewrites import simplified
from minippl.inference.kernels import load
from minippl.inference.kernels.sparse_layout import SLACK, Factorisation, Layout, Workspace
from minippl.language.transport.block import DensityTerms, Restated
from minippl.language.transport.learning import learn_quadratics
from minippl.language.transport.linear import NONLINEAR, degrees_in, elements
from minippl.language.transport.pattern import Work
from minippl.language.transport.precision import Precision
from minippl.language.transport.quadratic import quadratic_for
from minippl.target import BoundFunction, Target

#: What the kernels spend on a gradient, in the unit of `Target.cost`: for the call, each column and
#: slot of the factor, each part of its `Work`, and each group and value of the assembly.
_PER_CALL, _PER_COLUMN, _PER_SLOT = 1500, 50, 10
_PER_WORK = Work(loops=80, scattered=22, vectorised=6)
_PER_GROUP, _PER_VALUE = 40, 4


def _parts(density: DensityTerms, block: Sequence[Node]) -> tuple[Node, Node]:
    """What a rough map takes for the prior, and the rest. A quadratic factor counts as prior."""
    degrees = degrees_in(topological(density.factors), block)
    data = [*density.observations, *(x for x in density.factors if degrees.get(x) == NONLINEAR)]
    prior = [term for term in density.priors if term not in data]
    return sum(map(total, prior), ZERO), sum(map(total, data), ZERO)


def _guarded(factors: Node) -> Node:
    """A branch of `where` that is not taken may be NaN, and its factors must then count as 0."""
    has_branches = any(ew.is_boolean(node) for node in topological([factors]) if node.args)
    return ew.finite_part(factors) if has_branches else factors


class CompiledMap:
    """`inside` marks the block's coordinates. Machine code is made only by `compile`."""

    def __init__(
        self,
        target: Target,
        restated: Restated,
        block: Sequence[Node],
        inside: np.ndarray,
        is_rough: bool,
    ):
        self._target, self._restated = target, restated
        self._density = density = restated.density
        self._plain = sum(map(total, density.terms), ZERO)
        # Sufficient statistics and merged rows leave far fewer rows to read.
        coupled, uncoupled = _parts(density, block) if is_rough else (self._plain, ZERO)
        quadratic = quadratic_for(simplified([coupled])[0], block, uncoupled)
        self.precision = precision = Precision(quadratic, elements(block))
        elimination = precision.elimination
        places, others = np.flatnonzero(inside)[elimination.order], np.flatnonzero(~inside)
        self.layout = Layout(
            elimination.pattern,
            precision.assembly,
            places.astype(np.int32),
            others.astype(np.int32),
        )
        self.signature = zlib.crc32(np.concatenate([self.layout.places, *precision.assembly]).data)
        self._probe = quadratic.probe
        self._given = [node for node in density.inputs if node not in block]
        self._factors = _guarded(quadratic.factors.vector(precision.factors))
        self._seed = placeholder(self._factors.shape)
        self._cotangents = pull_back([(self._factors, self._seed)], self._given, sparse=True)
        self._programs: dict[str, NativeProgram] = {}
        self._local = threading.local()

        self.cost = (
            target.cost
            + cost([self._factors])
            + cost(self._cotangents)
            + _PER_CALL
            + _PER_COLUMN * len(places)
            + float(np.dot(_PER_WORK, elimination.work()))
            + _PER_SLOT * elimination.slot_count
            + _PER_GROUP * len(precision.assembly.left)
            + _PER_VALUE * len(precision.assembly.slots)
        )

    def compile(self) -> None:
        if self._programs:
            return
        inputs, probe, restated = self._density.inputs, self._probe, self._restated
        signatures: dict[str, tuple[list[Node], list[Node], Node | None]] = {
            "factors": (self._given, [self._factors], None),
            "pull_back": ([*self._given, self._seed], self._cotangents, None),
        }
        if probe.shifts:
            outputs = [*probe.predictors, *probe.slopes]
            signatures["probe"] = [*inputs, *probe.shifts], outputs, None
        if restated.changed:
            value = ew.where(self._density.valid, self._plain, -math.inf)
            signatures["density"] = inputs, [value], self._plain
            signatures["to_model"] = inputs, [*restated.to_model, restated.log_jacobian], None
            signatures["from_model"] = inputs, restated.from_model, None
        programs = {name: NativeProgram(*parts, name) for name, parts in signatures.items()}
        compile_together(list(programs.values()))
        self._programs = programs

    def fit(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self.precision.learned:
            return self.precision.values(np.empty(0), np.empty(0))
        probe = self._programs["probe"].bind()
        return self.precision.values(*learn_quadratics(probe, self._in_states(points), rng))

    def bind(self, values: np.ndarray) -> BoundFunction:
        dim = self._target.dim
        if self._restated.changed:
            model = self._programs["density"].bind()
        else:
            model = self._target.bind("logp_and_grad")
        kernel = load("sparse_transport").transported
        return kernel.bind(dim, 1 + dim, model, self.layout, values, self._workspace())

    def forward(self, values: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, log_jacobians = np.empty_like(z), np.empty(len(z))
        load("sparse_transport").forward(
            self.layout, values, self._own_workspace(), z, x, log_jacobians
        )
        if not self._restated.changed:
            return x, log_jacobians
        both = self._programs["to_model"].bind().batch(x)
        return both[:, :-1], log_jacobians + both[:, -1]

    def inverse(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        x = self._in_states(x)
        z = x.copy()
        load("sparse_transport").inverse(self.layout, values, self._own_workspace(), x, z)
        return z

    def _in_states(self, x: np.ndarray) -> np.ndarray:
        return self._programs["from_model"].bind().batch(x) if self._restated.changed else x

    def _own_workspace(self) -> Workspace:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = self._workspace()
        return self._local.workspace

    def _workspace(self) -> Workspace:
        size, others = len(self.layout.places), len(self.layout.others)
        slots, extra = self.precision.elimination.slot_count + SLACK, self.layout.pattern.extra
        return Workspace(
            find_factors=self._programs["factors"].bind(),
            pull_back=self._programs["pull_back"].bind(),
            factorisation=Factorisation(
                entries=np.zeros(slots),
                cotangents=np.zeros(slots),
                reciprocals=np.zeros(size),
                root_slopes=np.zeros(size),
                column=np.zeros(size + extra + SLACK),
            ),
            factors=np.zeros(self._factors.size),
            given=np.zeros(others + self._factors.size),
            given_cotangents=np.zeros(others),
            vectors=np.zeros((extra, size)),
            vector_cotangents=np.zeros((extra, size)),
            overlaps=np.zeros((extra, extra)),
            block=np.zeros(size),
            block_cotangents=np.zeros(size),
            point=np.zeros(size + others),
        )

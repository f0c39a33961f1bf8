"""Running a model's function, and collecting its statements."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from minippl.errors import ModelError, user_frame
from minippl.graph.context import Tracing, current, tracing_as
from minippl.graph.interpreter import Interpreter, stray_input
from minippl.graph.node import INPUT, Node, building, constant, placeholder, substitute, topological
from minippl.language.mistakes import explain
from minippl.language.trace import Branch, Scored, Site, Stochastic, Trace
from minippl.limits import check_memory

Evaluate = Callable[[Node], np.ndarray]
#: Gives a latent its value, when a Python branch needs one. It may evaluate earlier expressions.
Chooser = Callable[[Stochastic, Evaluate], np.ndarray]

_MOST_BRANCHES = 100_000


class Recorder:
    """Collects the parts of a `Trace`, during one run."""

    def __init__(self, choose: Chooser):
        self.sites: dict[str, Site] = {}
        self.dims: dict[str, tuple[str, ...]] = {}
        self.coords: dict[str, np.ndarray] = {}
        self.branches: list[Branch] = []
        self.gate = placeholder((), "the gate")
        self.accepted: list[Node] = []
        self._choose = choose
        self._values: dict[Node, np.ndarray] = {self.gate: np.ones(())}
        self._interpreter = Interpreter()
        self._seen: set[Node] = set()
        self._without_gaps: dict[Node, Node] = {}

    def finished(self, name: str) -> Trace:
        branches, accepted = tuple(self.branches), tuple(self.accepted)
        return Trace(name, self.sites, self.dims, self.coords, branches, self.gate, accepted)

    def add(self, site: Site) -> None:
        terms = [site.log_density] if isinstance(site, Scored) else []
        new = topological([site.value, *terms], self._seen)
        self._seen.update(new)
        largest = max(new, key=lambda node: node.size, default=site.value)
        # The array, its derivative, and a copy of each for a second chain.
        check_memory(4 * 8 * largest.size, f"It needs an array of shape {largest.shape}, which")
        self.sites[site.name] = site
        for node in new:
            if node.op is INPUT and node is not self.gate:
                if node is not site.value or not isinstance(site, Stochastic):
                    raise stray_input(node)
            elif node.size > 1 and node.value is not None and np.isnan(node.value).any():
                self._without_gaps[node] = constant(np.where(np.isnan(node.value), 1, node.value))
        if self._without_gaps and isinstance(site, Scored):
            self._check_gaps(site)

    def _check_gaps(self, site: Scored) -> None:
        """Refuse a NaN among the data if it reaches the density, as a trial point shows."""
        (filled,) = substitute([site.log_density], self._without_gaps)
        if filled is site.log_density:
            return
        self._choose_values()
        trial = {**self._values, self.gate: np.zeros(())}
        as_given, otherwise = self._interpreter.extend([site.log_density, filled], trial)
        if np.any(np.isnan(as_given) & ~np.isnan(otherwise)):
            used = [x for x in topological([site.log_density]) if x in self._without_gaps]
            first = np.argwhere(np.isnan(used[0].value))[0].tolist()
            raise ModelError(
                f"It is computed from data of shape {used[0].shape} with a missing value (NaN or "
                f"masked) at position {first[0] if len(first) == 1 else tuple(first)}. Drop those "
                "rows, or fill the gaps with latents: np.where(np.isnan(x), latent, x)."
            )

    def _choose_values(self) -> None:
        with tracing_as(None):
            for site in self.sites.values():
                is_open = site.value.op is INPUT and site.value not in self._values
                if is_open and isinstance(site, Stochastic):
                    self._values[site.value] = self._choose(site, self.evaluate)

    def evaluate(self, node: Node) -> np.ndarray:
        return self._interpreter.extend([node], self._values)[0]

    def decide(self, condition: Node) -> bool:
        if len(self.branches) >= _MOST_BRANCHES:
            raise ModelError(
                f"A loop on a latent value has not ended after {_MOST_BRANCHES} turns."
            )
        self._choose_values()
        with tracing_as(None):
            outcome = bool(self.evaluate(condition))
        self.branches.append(Branch(condition, outcome, user_frame()[:2]))
        return outcome


def active_recorder(caller: str) -> Recorder:
    """The recorder of the model that is running."""
    tracing = current.get()
    if tracing is None:
        raise ModelError(
            f"mp.{caller} was called outside a model. Put it in a function marked @mp.model, and "
            "call that function to get a Model."
        )
    if tracing.depth:
        raise ModelError(
            f"mp.{caller} cannot be used inside an mp.scan step or an mp.odeint function. Sample "
            "an array beforehand and pass it in as xs; return values as y and observe them after."
        )
    return tracing.recorder


def record(function: Callable[[], object], name: str, choose: Chooser) -> Trace:
    """Run `function`, which has all of its arguments."""
    recorder = Recorder(choose)
    try:
        with tracing_as(Tracing(recorder.decide, recorder)), building():
            function()
    except Exception as error:
        message = explain(error)
        if message is None:
            raise
        raise ModelError(message).with_traceback(error.__traceback__) from None
    return recorder.finished(name)

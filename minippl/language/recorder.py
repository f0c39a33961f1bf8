"""Running a model's function, and collecting its statements."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError, user_frame
from minippl.graph.codes import RowPick, SuspectPick
from minippl.graph.context import Tracing, current, tracing_as
from minippl.graph.interpreter import Interpreter, stray_input
from minippl.graph.node import INPUT, Node, building, placeholder, topological
from minippl.language import data_checks
from minippl.language.dims import Dimensions
from minippl.language.mistakes import explain
from minippl.language.passes.black_boxes import with_black_boxes_placed
from minippl.language.trace import Branch, Hidden, Latent, Scored, Site, Stochastic, Trace
from minippl.limits import check_memory
from minippl.results.description import Description

Evaluate = Callable[[Node], np.ndarray]
#: Gives a latent its value, when a Python branch needs one. It may evaluate earlier expressions.
Chooser = Callable[[Stochastic, Evaluate], np.ndarray]

_MOST_BRANCHES = 100_000


class Setting(NamedTuple):
    """What a run of a model's function takes from outside its arguments."""

    #: The fit whose remembered values and labels it uses.
    fitted: Description | None = None
    #: The variables that are set by intervention.
    do: Mapping[str, ArrayLike] = {}


@dataclass
class Learned:
    """What a run has so far taken from its data that a fit would replace."""

    values: list[object] = field(default_factory=list)
    has_labels: bool = False
    #: The indexed dimensions that a fit has given other labels, or another order, than the data's.
    relabelled: list[str] = field(default_factory=list)


class Recorder:
    """Collects the parts of a `Trace`, during one run."""

    def __init__(self, choose: Chooser, setting: Setting, learned: Learned):
        self.setting, self.learned = setting, learned
        self.remembered: dict[str, object] = {}
        self.indexed: dict[str, np.ndarray] = {}
        self.sites: dict[str, Site] = {}
        self.dimensions = Dimensions(self.sites)
        self.branches: list[Branch] = []
        self.gate = placeholder((), "the gate")
        self.accepted: list[Node] = []
        self.suspect_picks: list[SuspectPick | RowPick] = []
        self._choose = choose
        self._values: dict[Node, np.ndarray] = {self.gate: np.ones(())}
        self._interpreter = Interpreter()
        self._seen: set[Node] = set()
        self._with_gaps: list[Node] = []

    def finished(self, name: str) -> Trace:
        dims, coords = self.dimensions.dims, self.dimensions.coords
        trace = Trace(name, self.sites, dims, coords, tuple(self.branches), self.gate)
        trace = replace(trace, remembered=self.remembered, indexed=self.indexed)
        return with_black_boxes_placed(trace, self.accepted) if self.accepted else trace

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
                if node is not site.value or not isinstance(site, Stochastic | Hidden):
                    raise stray_input(node)
            elif node.size > 1 and node.value is not None and np.isnan(node.value).any():
                self._with_gaps.append(node)
        if self._with_gaps and isinstance(site, Scored):
            data_checks.refuse_missing_predictors(site, self._with_gaps, self._trial)
        if self.suspect_picks:
            data_checks.report_missing_categories(site, self.suspect_picks, self._trial)

    def _trial(self, nodes: Sequence[Node]) -> list[np.ndarray]:
        self._choose_values(nodes)
        with tracing_as(None):
            return self._interpreter.extend(nodes, {**self._values, self.gate: np.zeros(())})

    def _choose_values(self, nodes: Sequence[Node]) -> None:
        """Give values to all latents so far, and to the absent data that they or `nodes` need."""
        stochastic = [site for site in self.sites.values() if isinstance(site, Stochastic)]
        waiting = [x for x in stochastic if x.value.op is INPUT and x.value not in self._values]
        needed, chosen = set(topological(nodes, self._values)), []
        for site in reversed(waiting):
            if isinstance(site, Latent) or site.value in needed:
                chosen.append(site)
                needed.update(topological(site.parameters(), needed))
        with tracing_as(None):
            for site in reversed(chosen):
                self._values[site.value] = self._choose(site, self.evaluate)

    def evaluate(self, node: Node) -> np.ndarray:
        return self._interpreter.extend([node], self._values)[0]

    def decide(self, condition: Node) -> bool:
        if len(self.branches) >= _MOST_BRANCHES:
            raise ModelError(
                f"A loop on a latent value has not ended after {_MOST_BRANCHES} turns."
            )
        self._choose_values([condition])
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


def record(
    function: Callable[[], object],
    name: str,
    choose: Chooser,
    setting: Setting,
    learned: Learned | None = None,
) -> Trace:
    """Run `function`, which has all of its arguments."""
    recorder = Recorder(choose, setting, learned or Learned())
    tracing = Tracing(recorder.decide, recorder, suspect_picks=recorder.suspect_picks)
    try:
        with tracing_as(tracing), building():
            function()
    except Exception as error:
        message = explain(error, tracing.boxed_at)
        if message is None:
            raise
        raise ModelError(message).with_traceback(error.__traceback__) from None
    return recorder.finished(name)

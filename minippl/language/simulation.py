"""Running a trace forwards, many times side by side."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np

from minippl.distributions.parameters import check
from minippl.distributions.process import Process
from minippl.errors import ModelError
from minippl.graph.node import INPUT, ONE, Node, dependents, substitute, topological
from minippl.language.bind import Partial
from minippl.language.forecasts import predicted
from minippl.language.matching import History
from minippl.language.programs import evaluate_rows
from minippl.language.trace import Hidden, Stochastic, Trace
from minippl.limits import check_memory

Key = TypeVar("Key")


class Simulation:
    """`count` runs of a trace. Each array has them along its first axis."""

    def __init__(self, trace: Trace, count: int, rng: np.random.Generator, backend: str):
        self.trace, self.count, self.rng, self.backend = trace, count, rng, backend
        self._inputs: dict[Node, np.ndarray] = {}

    def evaluate(self, nodes: Mapping[Key, Node]) -> dict[Key, np.ndarray]:
        """Each of `nodes` in each run. The sites that they use must have been drawn."""
        outputs = dict(zip(nodes, substitute(list(nodes.values()), {self.trace.gate: ONE})))
        return evaluate_rows(self.backend, outputs, self._inputs, self.count, self.rng)

    def draw(
        self, sites: Iterable[Stochastic], given: Mapping[str, Partial]
    ) -> dict[str, np.ndarray]:
        """The values of `sites`. What is not given is drawn from its distribution."""
        found, waiting = {}, []
        for site in sites:
            if site.name in given and given[site.name].missing is None:
                found[site.name] = self._inputs[site.value] = given[site.name].values
            else:
                waiting.append((site, site.parameters()))
        while waiting:
            # One program serves all the sites whose parents have been drawn.
            unknown = [site.value for site, _ in waiting if site.value.op is INPUT]
            blocked = dependents(topological([x for _, own in waiting for x in own]), unknown)
            ready = [(site, own) for site, own in waiting if blocked.isdisjoint(own)]
            waiting = [(site, own) for site, own in waiting if not blocked.isdisjoint(own)]
            wanted = {(site.name, k): x for site, own in ready for k, x in enumerate(own)}
            parameters = {wanted[key]: x for key, x in self.evaluate(wanted).items()}
            for site, _ in ready:
                history = given[site.name].history if site.name in given else None
                drawn = self._drawn(site, parameters, history)
                found[site.name] = (
                    given[site.name].completed(drawn) if site.name in given else drawn
                )
                if site.value.op is INPUT:
                    self._inputs[site.value] = found[site.name]
        return found

    def parameters_of(self, site: Stochastic) -> dict[Node, np.ndarray]:
        """The latent parameters of a site in each run. What they use must have been drawn."""
        nodes = site.parameters()
        return dict(zip(nodes, self.evaluate(dict(enumerate(nodes))).values()))

    def _drawn(
        self, site: Stochastic, parameters: Mapping[Node, np.ndarray], history: History | None
    ) -> np.ndarray:
        shape = (self.count, *site.shape)
        if not site.value.size:
            return np.zeros(shape)
        what = f"{self.count:,} draws of {site.name!r}"
        check_memory(3 * 8 * math.prod(shape), what, "Use fewer draws.")
        try:
            with np.errstate(all="ignore"):
                dist = site.distribution_at(parameters)
                for label, value, allowed in dist.given():
                    check(f"{dist.family}'s {label}", value, allowed)
                if not isinstance(dist, Process):
                    return np.array(np.broadcast_to(dist.draw(self.rng, shape), shape), dtype=float)
                for requirement in dist.requirements():
                    check(*requirement)
                values, hidden = predicted(site, parameters, history, self.count, self.rng)
        except ValueError as error:
            raise ModelError(
                f"{site.name!r} cannot be drawn: {error} A first position is the number of the "
                f"draw. The prior may allow values that the model cannot take.\n  at {site.line}"
            ) from error
        for own in self.trace.of(Hidden):
            if own.observed == site.name and hidden is not None:
                self._inputs[own.value] = np.asarray(hidden, float)
        return np.asarray(values, float)

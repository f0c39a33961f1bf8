"""Simulating forwards: from the prior, or from posterior draws with the same or new data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from minippl.distributions.parameters import check, whole_number
from minippl.errors import ModelError, warn
from minippl.graph.node import INPUT, ONE, Node, dependents, substitute, topological
from minippl.graph.traced import Traced
from minippl.language.diagnosis import why_no_evidence
from minippl.language.matching import Partial, match_draws
from minippl.language.model_target import ModelTarget, has_normalised_prior
from minippl.language.points import typed
from minippl.language.programs import make_program, run_batch
from minippl.language.trace import Site, Trace
from minippl.limits import check_memory
from minippl.results.description import Description, Draws

if TYPE_CHECKING:
    from minippl.language.branching import Paths

_MOST_PRIOR_NUMBERS, _PRIOR_NUMBERS_AT_ONCE = 5e7, 2e6


class Simulation:
    """`count` runs of a trace, side by side."""

    def __init__(self, trace: Trace, count: int, rng: np.random.Generator, backend: str = "native"):
        self.trace, self.count, self.rng, self.backend = trace, count, rng, backend
        self.values: dict[Node, np.ndarray] = {}

    def evaluate(self, nodes: Mapping[Any, Node]) -> dict[Any, np.ndarray]:
        """Each of `nodes` in each run."""
        if not nodes:
            return {}
        outputs = substitute(list(nodes.values()), {self.trace.gate: ONE})
        inputs = [node for node in topological(outputs) if node in self.values and node.op is INPUT]
        columns = [self.values[node].reshape(self.count, node.size) for node in inputs]
        rows = np.concatenate([np.zeros((self.count, 0)), *columns], axis=1)
        program = make_program(self.backend, inputs, outputs)
        return run_batch(program, rows, dict(zip(nodes, outputs)), self.rng)

    def run(self, given: Mapping[str, Partial]) -> dict[str, np.ndarray]:
        """All variables, in the model's order. What is not given is drawn from its distribution."""
        waiting = []
        for site in self.trace.of_kind("latent", "observed"):
            if site.name in given and given[site.name].missing is None:
                self.values[site.value] = given[site.name].values
            else:
                waiting.append((site, site.parameters()))
        found = {x.name: self.values[x.value] for x in self.trace.latents if x.value in self.values}
        while waiting:
            # One program serves all the sites whose parents have been drawn.
            unknown = [site.value for site, _ in waiting if site.value.op is INPUT]
            blocked = dependents(topological([x for _, own in waiting for x in own]), unknown)
            ready = [(site, own) for site, own in waiting if blocked.isdisjoint(own)]
            waiting = [(site, own) for site, own in waiting if not blocked.isdisjoint(own)]
            wanted = {(site.name, k): x for site, own in ready for k, x in enumerate(own)}
            parameters = {wanted[key]: x for key, x in self.evaluate(wanted).items()}
            for site, _ in ready:
                found[site.name] = self._draw(site, parameters, given.get(site.name))
                if site.value.op is INPUT:
                    self.values[site.value] = found[site.name]
        found |= self.evaluate({x.name: x.value for x in self.trace.of_kind("deterministic")})
        return {
            name: typed(x, found[name]) for name, x in self.trace.sites.items() if name in found
        }

    def _draw(
        self, site: Site, parameters: Mapping[Node, np.ndarray], known: Partial | None
    ) -> np.ndarray:
        shape = (self.count, *site.shape)
        if not site.value.size:
            return np.zeros(shape)
        check_memory(
            3 * 8 * math.prod(shape), f"{self.count:,} draws of {site.name!r}", "Use fewer draws."
        )

        def values_of(traced: Traced) -> np.ndarray:
            return parameters[traced.node]

        batch_ndim = len(site.shape) - len(site.distribution.event_shape)
        try:
            with np.errstate(all="ignore"):
                dist = site.distribution.rebuilt(values_of, batch_ndim, leading=1)
                for label, value, allowed in dist.given():
                    check(f"{dist.family}'s {label}", value, allowed)
                draws = np.array(np.broadcast_to(dist.draw(self.rng, shape), shape), dtype=float)
        except ValueError as error:
            raise ModelError(
                f"{site.name!r} cannot be drawn: {error} A first position is the number of the "
                f"draw. The prior may allow values that the model cannot take.\n  at {site.line}"
            ) from error
        return draws if known is None else known.completed(draws)


class ModelPredictor:
    def __init__(self, trace: Trace, paths: Paths | None):
        self._trace, self._paths = trace, paths

    def _simulate(
        self, given: Mapping[str, Partial], count: int, rng: Any
    ) -> dict[str, np.ndarray]:
        if self._paths is None:
            return Simulation(self._trace, count, rng).run(given)
        runs = []
        for k in range(count):
            trace, own = self._paths.simulate({name: x.row(k) for name, x in given.items()}, rng)
            runs.append(Simulation(trace, 1, rng, "autograd").run(own))
        return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}

    def why_improper(self) -> str | None:
        """Why the prior cannot be drawn from, if it cannot."""
        return why_no_evidence(self._trace)

    def from_prior(self, draws: int, seed: Any) -> dict[str, np.ndarray]:
        count, rng = whole_number(draws, "draws"), np.random.default_rng(seed)
        if reason := self.why_improper():
            raise ModelError(reason)
        given = {} if has_normalised_prior(self._trace) else self._weighted_prior(count, rng)
        return self._simulate(given, count, rng)

    def _weighted_prior(self, count: int, rng: np.random.Generator) -> dict[str, Partial]:
        """Latents from a prior with factors, by rejection against the largest weight seen."""
        whole = self._paths.target() if self._paths else ModelTarget(self._trace, "native")
        prior = whole.varied(likelihood=False)
        function, size = prior.bind("log_likelihood", rng), max(prior.cube_dim, 1)
        kept, margins = np.zeros((0, prior.cube_dim)), np.zeros(0)
        tried, peak = 0, -math.inf
        while len(kept) < count:
            if tried * size > _MOST_PRIOR_NUMBERS:
                factors = [
                    x.name
                    for x in self._trace.sites.values()
                    if x.in_prior and not (x.dist and x.dist.normalised)
                ]
                raise ModelError(
                    f"Only {len(kept)} of {tried:,} draws from the prior passed {factors}. Ask for "
                    "fewer draws, or fit the model without its data."
                )
            u = rng.random(
                (int(min(max(count, tried), _PRIOR_NUMBERS_AT_ONCE / size + 1)), prior.cube_dim)
            )
            weights = np.nan_to_num(function.batch(u)[:, 0], nan=-np.inf, neginf=-np.inf)
            tried, peak = tried + len(u), max(peak, weights.max())
            margins = np.concatenate([margins, weights + rng.exponential(size=len(u))])
            kept, margins = np.concatenate([kept, u])[margins > peak], margins[margins > peak]
        return {name: Partial(x) for name, x in prior.prior_transform(kept[:count], rng).items()}

    def predict(self, draws: Draws, fitted: Description, seed: Any) -> dict[str, np.ndarray]:
        lead, given = match_draws(self._trace, draws, fitted)
        _check_factors(self._trace, given)
        found = self._simulate(given, math.prod(lead), np.random.default_rng(seed))
        drawn = [x.name for x in self._trace.latents if x.name not in given and x.value.size]
        if drawn:
            warn(f"The fit has no {drawn}. They were drawn from the prior, given the rest.")
        return {name: x.reshape(lead + x.shape[1:]) for name, x in found.items()}

    def pointwise_log_likelihood(
        self, draws: Draws, fitted: Description | None = None
    ) -> dict[str, np.ndarray]:
        latents = self._trace.latents
        lead = next(iter(draws.values())).shape[:2] if draws else (1, 1)
        count = math.prod(lead)
        rows = {x.name: np.reshape(draws[x.name], (count, *x.shape)) for x in latents}
        if self._paths is None:
            found = _pointwise(self._trace, rows, count, "native")
        else:
            each = [{name: x[k : k + 1] for name, x in rows.items()} for k in range(count)]
            traces = [
                self._paths.at_values({name: x[0] for name, x in own.items()}) for own in each
            ]
            runs = [_pointwise(trace, own, 1, "autograd") for trace, own in zip(traces, each)]
            found = {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}
        return {name: x.reshape(lead + x.shape[1:]) for name, x in found.items()}


def _check_factors(trace: Trace, given: Mapping[str, Partial]) -> None:
    """What a fit does not have is drawn from its distribution alone, which knows no factor."""
    new = {
        x.value: x
        for x in trace.latents
        if x.name not in given or given[x.name].missing is not None
    }
    for factor in trace.of_kind("factor") if new else ():
        used = [new[x].name for x in topological([factor.log_density]) if x in new]
        if used and factor.in_prior:
            raise ModelError(
                f"{used[0]!r} has elements that were not fitted, and its prior includes the factor "
                f"{factor.name!r}, so they cannot be drawn afterwards. Include the new labels when "
                f"you fit.\n  at {factor.line}"
            )
        if used:
            warn(
                f"The new elements of {used[0]!r} were drawn without regard to the factor "
                f"{factor.name!r}."
            )


def _pointwise(trace: Trace, rows: Draws, count: int, backend: str) -> dict[str, np.ndarray]:
    simulation = Simulation(trace, count, np.random.default_rng(0), backend)
    simulation.values = {site.value: rows[site.name] for site in trace.latents}
    sites: Sequence[Site] = [x for x in trace.of_kind("observed") if not x.unobserved]
    return simulation.evaluate({site.name: site.log_density for site in sites})

"""What a model computes from draws: predictions, and each observation's log likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from minippl.distributions.parameters import whole_number
from minippl.errors import ModelError, warn
from minippl.graph import labels as labelling
from minippl.graph.node import Node, topological
from minippl.language.bind import Binding, Partial, bind, factors_on_new_elements
from minippl.language.density import Joint
from minippl.language.diagnosis import why_no_evidence
from minippl.language.model_target import unnormalised_sites
from minippl.language.paths import Paths
from minippl.language.points import typed
from minippl.language.pointwise import pointwise_terms, row_latents
from minippl.language.programs import Seed
from minippl.language.simulation import Simulation
from minippl.language.trace import Deterministic, Observed, Scored, Stochastic, Summed, Trace
from minippl.results.description import Description, Draws

Arrays = dict[str, np.ndarray]

_MOST_PRIOR_NUMBERS, _PRIOR_NUMBERS_AT_ONCE = 5e7, 2e6


class ModelPredictor:
    """A model as `results.description.Predictor` describes it."""

    def __init__(self, paths: Paths, description: Description):
        self._paths, self._trace, self._description = paths, paths.first, description

    def _run(
        self,
        compute: Callable[[Simulation, Mapping[str, Partial]], Arrays],
        given: Mapping[str, Partial],
        count: int,
        rng: np.random.Generator,
        absent: float,
    ) -> Arrays:
        """`compute` for `count` runs. A site that some do not reach is `absent` in those."""
        found: Arrays = {}
        for trace, rows, known in self._paths.batches(given, count, rng):
            simulation = Simulation(trace, len(rows), rng, self._paths.backend_for(len(rows)))
            for name, values in compute(simulation, known).items():
                if len(rows) == count:
                    found[name] = values
                    continue
                whole = found.setdefault(name, np.full((count, *values.shape[1:]), absent))
                if whole.shape[1:] != values.shape[1:]:
                    raise ModelError(f"The shape of {name!r} differs from one branch to another.")
                whole[rows] = values
        return found

    def _simulate(
        self, given: Mapping[str, Partial], count: int, rng: np.random.Generator
    ) -> Arrays:
        found, sites = self._run(_all_variables, given, count, rng, np.nan), self._trace.sites
        return {name: typed(sites[name], x) if name in sites else x for name, x in found.items()}

    def why_improper(self) -> str | None:
        """Why the prior cannot be drawn from, if it cannot."""
        return why_no_evidence(self._trace)

    def from_prior(self, draws: int, seed: Seed) -> Arrays:
        count, rng = whole_number(draws, "draws"), np.random.default_rng(seed)
        if reason := self.why_improper():
            raise ModelError(reason)
        given = self._weighted_prior(count, rng) if unnormalised_sites(self._trace) else {}
        return self._simulate(given, count, rng)

    def _weighted_prior(self, count: int, rng: np.random.Generator) -> dict[str, Partial]:
        """Latents from a prior with factors, by rejection against the largest weight seen."""
        prior = self._paths.target().varied(likelihood=False)
        function, size = prior.bind("log_likelihood", rng), max(prior.cube_dim, 1)
        kept, margins = np.zeros((0, prior.cube_dim)), np.zeros(0)
        tried, peak = 0, -math.inf
        while len(kept) < count:
            if tried * size > _MOST_PRIOR_NUMBERS:
                raise ModelError(
                    f"Only {len(kept)} of {tried:,} draws from the prior passed "
                    f"{unnormalised_sites(self._trace)}. Ask for fewer draws, or fit the model "
                    "without its data."
                )
            more = int(min(max(count, tried), _PRIOR_NUMBERS_AT_ONCE / size + 1))
            u = rng.random((more, prior.cube_dim))
            weights = np.nan_to_num(function.batch(u)[:, 0], nan=-np.inf, neginf=-np.inf)
            tried, peak = tried + more, max(peak, weights.max())
            margins = np.concatenate([margins, weights + rng.exponential(size=more)])
            kept, margins = np.concatenate([kept, u])[margins > peak], margins[margins > peak]
        return {name: Partial(x) for name, x in prior.prior_transform(kept[:count], rng).items()}

    def predict(self, draws: Draws, fitted: Description, seed: Seed) -> Arrays:
        binding = bind(self._trace, draws, fitted)
        for factor, site in factors_on_new_elements(self._trace, binding):
            warn(
                f"The new elements of {site.name!r} were drawn without regard to the factor "
                f"{factor.name!r}."
            )
        rng = np.random.default_rng(seed)
        return binding.by_chain(self._simulate(binding.given, binding.count, rng))

    def count_terms(self) -> int:
        return sum(site.log_density.size for site in self._trace.likelihood)

    def pointwise_log_likelihood(self, draws: Draws, fitted: Description | None = None) -> Arrays:
        """By default, the draws are from this very model."""
        binding, summed = self._bound_for_scoring(draws, fitted or self._description)

        def score(simulation: Simulation, given: Mapping[str, Partial]) -> Arrays:
            trace = simulation.trace
            terms = pointwise_terms(trace, summed)
            simulation.draw(_needed(trace, terms.values()), given)
            return simulation.evaluate(terms)

        # The seed is fixed, so that the same data always get the same score.
        rng = np.random.default_rng(0)
        return binding.by_chain(self._run(score, binding.given, binding.count, rng, 0.0))

    def _bound_for_scoring(self, draws: Draws, fitted: Description) -> tuple[Binding, list[Summed]]:
        """The draws, and the discrete latents that are to be summed out of the terms.

        For the fitted data, those are all that the fit summed out. For other data, they are those
        of the new rows: the draws of the rest hold what the fitted data said of them.
        """
        trace = self._trace
        summed = Joint(trace, "free").summed if self._paths.sums_out else []
        if fitted is self._description or _have_same_data(fitted, self._description):
            return bind(trace, draws, fitted), summed
        by_row = row_latents(trace, summed)
        renewed = [
            name
            for name, sites in by_row.items()
            if name in draws and not all(_has_labels(name, x) for x in (fitted, self._description))
            if _count_fitted_rows(sites, fitted) <= math.prod(draws[name].shape[2:])
        ]
        binding = bind(trace, draws, fitted, renewed)
        return binding, [x for x in summed if x.name in by_row and binding.knows_nothing_of(x.name)]


def _all_variables(simulation: Simulation, given: Mapping[str, Partial]) -> Arrays:
    trace = simulation.trace
    found = simulation.draw(trace.of(Stochastic), given)
    found |= simulation.evaluate({site.name: site.value for site in trace.of(Deterministic)})
    return {name: found[name] for name in trace.sites if name in found}


def _needed(trace: Trace, terms: Iterable[Node]) -> list[Stochastic]:
    """The latents, and the data that were not given, that `terms` depend on at any remove."""
    used, needed = set(topological(terms)), []
    for site in reversed(trace.of(Stochastic)):
        if site.value in used and site.value.value is None:
            needed.append(site)
            used.update(topological(site.parameters(), used))
    return needed[::-1]


def _has_labels(name: str, model: Description) -> bool:
    """Whether a variable has labels that do more than count its elements."""
    axes = [model.coords[dim] for dim in model.dims.get(name, ())]
    return any(x.dtype.kind != "i" or np.any(x != np.arange(len(x))) for x in axes)


def _have_same_data(first: Description, second: Description) -> bool:
    if not first.observed or first.observed.keys() != second.observed.keys():
        return False
    shared = first.coords.keys() & second.coords.keys()
    return all(labelling.are_same(first.coords[dim], second.coords[dim]) for dim in shared) and all(
        np.array_equal(data, second.observed[name]) for name, data in first.observed.items()
    )


def _count_fitted_rows(sites: Sequence[Scored], fitted: Description) -> int:
    """The most observations that any of these sites had in the fit, as far as that is known."""
    counts = [
        np.size(fitted.observed[site.name]) // max(math.prod(site.distribution.event_shape), 1)
        for site in sites
        if isinstance(site, Observed) and site.name in fitted.observed
    ]
    return max(counts, default=0)

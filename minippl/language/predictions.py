"""What a model computes from draws: predictions, and each observation's log likelihood."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from minippl.distributions.parameters import as_size
from minippl.errors import InferenceWarning, ModelError, unknown, warn
from minippl.graph import labels as labelling
from minippl.graph.node import Node, topological
from minippl.language.basis_checks import approximated, basis_warnings
from minippl.language.bind import Binding, Partial, bind, factors_on_new_elements
from minippl.language.density import Joint
from minippl.language.diagnosis import why_no_evidence
from minippl.language.forecasts import held_out
from minippl.language.model_target import unnormalised_sites
from minippl.language.passes.data import uncensored
from minippl.language.passes.tempering import tempered
from minippl.language.pasts import held_out_pasts, observed_pasts
from minippl.language.paths import PathRuns, Paths
from minippl.language.points import typed
from minippl.language.pointwise import pointwise_terms, row_latents
from minippl.language.rows import has_labels, warn_if_all_are_new, warn_of_other_rows
from minippl.language.simulation import Simulation
from minippl.language.source import Source
from minippl.language.trace import (
    Deterministic,
    Factor,
    Hidden,
    Imputed,
    Observed,
    Scored,
    Stochastic,
    Summed,
    Trace,
)
from minippl.limits import check_memory
from minippl.results.description import Description, Draws, Seed

Arrays = dict[str, np.ndarray]

_MOST_PRIOR_NUMBERS, _PRIOR_NUMBERS_AT_ONCE = 5e7, 2e6
#: Runs are made in pieces of about this many numbers, which bounds the memory beside the result.
_NUMBERS_AT_ONCE = 10_000_000
#: A basis is judged by a median, for which this many draws are enough.
_DRAWS_FOR_DOUBTS = 200


class ModelPredictor:
    """A model as `results.description.Predictor` describes it."""

    def __init__(self, paths: Paths, description: Description, source: Source | None = None):
        self._paths, self._trace, self._description = paths, paths.first, description
        self._source = source

    def intervened(self, do: Mapping[str, ArrayLike]) -> ModelPredictor:
        if self._source is None:
            raise ModelError(
                "do= runs the model's function again, and this copy of the model has left it "
                "behind. Call the function with its data again, and pass that model."
            )
        return ModelPredictor(self._source.intervened(self._trace, do), self._description)

    def uncensored(self) -> ModelPredictor:
        return ModelPredictor(self._paths.after(uncensored), self._description)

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
        for batch in self._paths.batches(given, count, rng):
            for trace, rows, known in _in_pieces(batch):
                simulation = Simulation(trace, len(rows), rng, self._paths.backend_for(len(rows)))
                for name, values in compute(simulation, known).items():
                    if len(rows) == count:
                        found[name] = values
                        continue
                    if name not in found:
                        shape = (count, *values.shape[1:])
                        what = f"{count:,} draws of {name!r}"
                        check_memory(8 * math.prod(shape), what, "Use fewer draws.")
                        found[name] = np.full(shape, absent)
                    if found[name].shape[1:] != values.shape[1:]:
                        raise ModelError(
                            f"The shape of {name!r} differs from one branch to another."
                        )
                    found[name][rows] = values
        return found

    def _simulate(
        self,
        given: Mapping[str, Partial],
        count: int,
        rng: np.random.Generator,
        names: Collection[str] | None = None,
    ) -> Arrays:
        found = self._run(functools.partial(_variables, names), given, count, rng, np.nan)
        sites = self._trace.sites
        return {name: typed(sites[name], x) if name in sites else x for name, x in found.items()}

    def why_improper(self) -> str | None:
        """Why the prior cannot be drawn from, if it cannot."""
        return why_no_evidence(self._trace)

    def from_prior(self, draws: int, seed: Seed) -> Arrays:
        count, rng = as_size(draws, "draws"), np.random.default_rng(seed)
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

    def predict(
        self, draws: Draws, fitted: Description, seed: Seed, names: Collection[str] | None = None
    ) -> Arrays:
        variables = [name for name, x in self._trace.sites.items() if not isinstance(x, Factor)]
        for name in names or ():
            if name not in variables:
                raise unknown("variable", name, variables)
        binding = bind(self._trace, draws, fitted)
        self._warn_of_traps(binding, fitted)
        binding.given.update(observed_pasts(self._trace, draws, fitted))
        if fitted is not self._description:
            for message in self._doubts(binding):
                warn(message)
        for factor, site in factors_on_new_elements(self._trace, binding):
            warn(
                f"The new elements of {site.name!r} were drawn without regard to the factor "
                f"{factor.name!r}."
            )
        rng = np.random.default_rng(seed)
        return binding.by_chain(self._simulate(binding.given, binding.count, rng, names))

    def _warn_of_traps(self, binding: Binding, fitted: Description) -> None:
        if fitted is not self._description:
            known = [name for name in binding.given if not binding.knows_nothing_of(name)]
            warn_of_other_rows(self._trace, fitted, known)
            warn_if_all_are_new(self._trace, fitted)

    def doubts(self, draws: Draws) -> list[str]:
        is_whole = all(name in draws for name in self._description.latents)
        if not (is_whole and approximated(self._trace)):
            return []
        return self._doubts(bind(self._trace, draws, self._description))

    def _doubts(self, binding: Binding) -> list[str]:
        """What is wrong with the basis of each process that has one."""
        processes = approximated(self._trace)
        if not processes or not binding.count or self._trace.branches:
            return []
        rows = slice(None, None, -(-binding.count // _DRAWS_FOR_DOUBTS))
        nodes = [x.node for own in processes.values() for x in own.kernel.traced_parameters()]
        count, rng = len(range(binding.count)[rows]), np.random.default_rng(0)
        simulation = Simulation(self._trace, count, rng, self._paths.backend_for(count))
        given = {name: x.rows(rows) for name, x in binding.given.items()}
        simulation.draw(_needed(self._trace, nodes), given)
        values = simulation.evaluate({node: node for node in nodes})
        return [x for name, own in processes.items() for x in basis_warnings(name, own, values)]

    def count_terms(self) -> int:
        return sum(map(math.prod, self.shapes_of_terms().values()))

    def shapes_of_terms(self) -> dict[str, tuple[int, ...]]:
        """The shape of each site's pointwise log likelihood at one draw."""
        return {name: x.shape for name, x in pointwise_terms(self._trace, []).items()}

    def pointwise_log_likelihood(self, draws: Draws, fitted: Description | None = None) -> Arrays:
        """By default, the draws are from this very model."""
        fitted = fitted or self._description
        binding, summed = self._bound_for_scoring(draws, fitted)
        self._warn_of_traps(binding, fitted)
        binding.given.update(held_out_pasts(self._trace, draws, fitted))
        return self._score(lambda trace: pointwise_terms(trace, summed), binding)

    def pointwise_log_prior(self, draws: Draws, fitted: Description) -> Arrays:
        def terms(trace: Trace) -> dict[str, Node]:
            prior = [x for x in trace.scored if x.in_prior and not isinstance(x, Imputed)]
            return {site.name: site.log_density for site in prior}

        return self._score(terms, bind(self._trace, draws, fitted))

    def refit(self, powers: Draws, options: Mapping[str, Any]) -> tuple[Draws, list[str]]:
        from minippl.inference.registry import default_sampler, find_engine
        from minippl.inference.running.api import run_fit
        from minippl.inference.running.arguments import split_keywords
        from minippl.inference.running.settings import CHAIN_SETTINGS, RUN_SETTINGS

        keywords, of_engine = split_keywords(options, {"method", *CHAIN_SETTINGS, *RUN_SETTINGS})
        paths = self._paths.after(lambda trace: tempered(trace, powers))
        target = paths.target(of_engine.pop("backend", "native"))
        keywords["method"] = keywords.get("method") or default_sampler(target.for_gradient())
        if find_engine(keywords["method"]).needs == "logp_and_grad":
            target = target.for_gradient()
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            fit = run_fit(target, self._description, options=of_engine, **keywords)
        if fit.interrupted:
            raise KeyboardInterrupt
        return fit.draws, fit.warnings

    def calls_black_box(self) -> bool:
        return self._trace.has_black_boxes

    def can_temper(self) -> bool:
        # A power would act inside the sum over a discrete latent, and the term is outside it.
        return not (self._paths.sums_out and Joint(self._trace, "free").summed)

    def _score(self, terms_of: Callable[[Trace], dict[str, Node]], binding: Binding) -> Arrays:
        terms_of = functools.cache(terms_of)

        def score(simulation: Simulation, given: Mapping[str, Partial]) -> Arrays:
            trace, terms = simulation.trace, terms_of(simulation.trace)
            simulation.draw(_needed(trace, terms.values()), given)
            found = simulation.evaluate({k: x for k, x in terms.items() if not has_past(k)})
            for site in trace.of(Observed):
                if site.name in terms and site.name in given and (past := given[site.name].history):
                    parameters = simulation.parameters_of(site)
                    found[site.name] = held_out(site, parameters, past, simulation.count)
            return {name: found[name] for name in terms}

        def has_past(name: str) -> bool:
            return name in binding.given and isinstance(self._trace.sites.get(name), Observed)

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
            if name in draws and not all(has_labels(name, x) for x in (fitted, self._description))
            if _count_fitted_rows(sites, fitted) <= math.prod(draws[name].shape[2:])
        ]
        binding = bind(trace, draws, fitted, renewed)
        return binding, [x for x in summed if x.name in by_row and binding.knows_nothing_of(x.name)]


def _in_pieces(batch: PathRuns) -> Iterator[PathRuns]:
    size = sum(site.value.size for site in batch.trace.sites.values())
    step = max(_NUMBERS_AT_ONCE // max(size, 1), 1)
    for start in range(0, max(len(batch.rows), 1), step):
        part = slice(start, start + step)
        given = {name: x.rows(part) for name, x in batch.given.items()}
        yield PathRuns(batch.trace, batch.rows[part], given)


def _variables(
    names: Collection[str] | None, simulation: Simulation, given: Mapping[str, Partial]
) -> Arrays:
    """The variables of these names, or all. Nothing is drawn that they do not need."""
    trace = simulation.trace
    wanted = [site for site in trace.sites.values() if names is None or site.name in names]
    sources = [node for site in wanted for node in site.sources()]
    behind = [trace.sites[site.observed] for site in wanted if isinstance(site, Hidden)]
    drawn = {*wanted, *behind, *_needed(trace, sources)}
    found = simulation.draw([site for site in trace.of(Stochastic) if site in drawn], given)
    found |= simulation.evaluate({x.name: x.value for x in wanted if isinstance(x, Deterministic)})
    return {site.name: found[site.name] for site in wanted if site.name in found}


def _needed(trace: Trace, terms: Iterable[Node]) -> list[Stochastic]:
    """The latents, and the data that were not given, that `terms` depend on at any remove."""
    used, needed = set(topological(terms)), []
    for site in reversed(trace.of(Stochastic)):
        if site.value in used and site.value.value is None:
            needed.append(site)
            used.update(topological(site.parameters(), used))
    return needed[::-1]


def _have_same_data(first: Description, second: Description) -> bool:
    if not first.observed or first.observed.keys() != second.observed.keys():
        return False
    shared = first.coords.keys() & second.coords.keys()
    same_labels = all(labelling.are_same(first.coords[dim], second.coords[dim]) for dim in shared)
    return same_labels and all(first.has_data_of(second, name) for name in first.observed)


def _count_fitted_rows(sites: Sequence[Scored], fitted: Description) -> int:
    """The most observations that any of these sites had in the fit, as far as that is known."""
    counts = [
        np.size(fitted.observed[site.name]) // max(math.prod(site.distribution.event_shape), 1)
        for site in sites
        if isinstance(site, Observed) and site.name in fitted.observed
    ]
    return max(counts, default=0)

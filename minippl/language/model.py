"""`Model`: a function of `sample` and `observe` statements, bound to its data."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError, quote_line, warn
from minippl.graph.context import is_tracing
from minippl.inference.options import MOST_RUNS, check_feasible, whole_number
from minippl.language import points, structure
from minippl.language.density import Joint
from minippl.language.model_target import TracedTarget
from minippl.language.passes.data import with_data
from minippl.language.paths import Paths
from minippl.language.programs import Program, check_backend, make_program
from minippl.language.recorder import Learned
from minippl.language.source import Source, may_run_for_a_fit, remembers_the_same
from minippl.language.trace import Observed, Site, Stochastic, Trace
from minippl.results.description import Seed
from minippl.results.text import aligned, html_table
from minippl.target import Target

if TYPE_CHECKING:
    import networkx as nx

    from minippl.language.predictions import ModelPredictor
    from minippl.results.description import Description
    from minippl.results.evidence import Evidence
    from minippl.results.fit import Fit

#: Values of some of a model's latents, by name.
Values = Mapping[str, ArrayLike]

_MOST_SITES_SHOWN = 30
_KEPT_DENSITIES = 8


def model(function: Callable[..., Any]) -> Callable[..., Model]:
    """Mark a function as a model. Calling it with data then checks it and returns a `Model`.

    Called inside another model, it is an ordinary function, whose statements join that model.
    """
    if not callable(function):
        raise ModelError(f"@mp.model marks a function, not {function!r}.")

    @functools.wraps(function)
    def bind(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs) if is_tracing() else _traced(function, args, kwargs)

    def not_bound(*_: Any, **__: Any) -> None:
        name = bind.__name__
        raise ModelError(
            f"Call the model with its data first: {name}(...).fit(), not {name}.fit()."
        )

    vars(bind).update(fit=not_bound, evidence=not_bound)
    return bind


def _traced(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Model:
    name = getattr(function, "__name__", "model")
    source, learned = Source(name, functools.partial(function, *args, **kwargs)), Learned()
    try:
        paths = source.paths(learned)
    except Exception as error:
        if may_run_for_a_fit(error, learned):
            return _ForAFit(source.with_own_data(), error)
        raise
    if branches := paths.first.branches:
        warn(
            f"A Python branch depends on a latent value, at {quote_line(*branches[0].place)}\n"
            "The model must then be run again for each combination of branches, mostly without "
            "compiling, which is far slower. Write np.where(condition, a, b), np.maximum or "
            "np.minimum instead."
        )
    # Other models seldom run again, so they are spared a second copy of their data.
    return Model(paths, source.with_own_data() if paths.first.remembers else source)


class Model:
    """A model with its data: what calling a function marked with `model` returns.

    Its data are copied, so later changes to your arrays do not reach it. Its `name` is that of the
    function.
    """

    #: Points to start from when no ``init=`` is given, for a prior that offers none.
    starts: Sequence[Values] = ()

    def __init__(self, paths: Paths, source: Source | None = None):
        self.name, self._trace, self._paths = paths.first.name, paths.first, paths
        self._source = source
        self._targets: dict[str, TracedTarget] = {}
        self._densities: dict[tuple[Trace, frozenset[str]], tuple[Joint, Program]] = {}

    def _with_data(self, data: Mapping[str, np.ndarray]) -> Model:
        return Model(Paths(with_data(self._trace, data)))

    def remembering(self, fitted: Description) -> Model:
        """This model with the remembered values and labels of the fit that `fitted` describes.

        A fit's own methods ask for it, whenever they are given a model.
        """
        if self._source is None or remembers_the_same(self._trace, fitted):
            return self
        self._source.check_unchanged(self._trace)
        return _run_for(self._source, fitted)

    def _target(self, backend: str) -> TracedTarget:
        check_backend(backend)
        if backend not in self._targets:
            self._targets[backend] = self._paths.target(backend)
        return self._targets[backend]

    def target(self, backend: str = "native") -> Target:
        """The model as a `Target`: its log density and gradient on a flat unconstrained vector.

        Use it to run the model under a sampler from another library.
        """
        target = self._target(backend)
        target.prepare("logp_and_grad" if target.has("logp_and_grad") else "logp")
        return target

    def _prepared(self, method: str, backend: str) -> dict[str, Any]:
        """The arguments that every run takes."""
        from minippl.inference.registry import find_engine

        needs, start = find_engine(method).needs, time.perf_counter()
        target = self._target(backend)
        if needs == "logp_and_grad":
            target = target.for_gradient()
        if target.has(needs):
            target.prepare(needs)
        unobserved = self._trace.unobserved
        if unobserved and not self._trace.likelihood:
            warn(f"{unobserved[0].name!r} was given data=None, so this result describes the prior.")
        return {
            "target": target,
            "description": self.description,
            "predictor": self.predictor,
            "method": method,
            "compile_seconds": time.perf_counter() - start,
        }

    def fit(
        self,
        method: str | None = None,
        chains: int = 4,
        warmup: int | None = None,
        draws: int | None = None,
        thin: int = 1,
        seed: Seed = None,
        init: Values | Sequence[Values] | None = None,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        executor: Any = None,
        max_evals: int | None = None,
        *,
        ess: float | None = None,
        threads: int | None = None,
        checkpoint_every: float = 60.0,
        backend: str = "native",
        **engine_options: Any,
    ) -> Fit:
        """Draw from the posterior, and return a `Fit`.

        - `method`: one of `engines()`. The default is ``"nuts"``, or without a gradient the engine
          that suits the model. Further keywords are that engine's options.
        - `chains`: the number of independent chains.
        - `warmup`, `draws`: the tuning iterations and the kept draws of each chain. Each engine has
          its own defaults. With no `draws`, a fit that is merely too short runs longer, thinning,
          until R-hat and the effective sample size pass.
        - `ess`: the effective sample size to run on to, in place of 400.
        - `thin`: keep one draw in so many iterations.
        - `seed`: makes the run repeatable. Without one, `Fit.seed` has the one that was chosen.
        - `init`: start values by name, on the variables' own scales, or a list with one dict for
          each chain.
        - `progress`: whether to show a progress bar.
        - `checkpoint`: a path at which the run saves itself every `checkpoint_every` seconds. The
          same call then resumes it.
        - `executor`: where to run in parallel: ``"processes"``, a number of them, a
          `multiprocessing.Pool`, a `concurrent.futures.Executor` or a Dask client.
        - `max_evals`: a budget of calls of the density, for all chains together.
        - `threads`: the most to use, by default one for each core. Those that no chain needs share
          a gradient's large loops. The draws do not depend on it.
        - `backend`: ``"native"`` compiles the model. ``"autograd"`` is a far slower cross-check.

        ``"laplace"`` and ``"pathfinder"`` search from `chains` points, and give `draws` in all.
        Like ``"nuts"``, they reparameterise a hierarchical model unless given ``transport=False``.
        """
        from minippl.inference.registry import default_method
        from minippl.inference.running.api import run_fit

        if method is None:
            # A budget speaks for chains too: they plan for it, and nested sampling is cut short.
            given = any(x is not None for x in (warmup, draws, init, ess, max_evals))
            wants_chains = given or bool(engine_options) or (chains, thin) != (4, 1)
            target = self._target(backend)
            if target.for_gradient().has("logp_and_grad"):
                target = target.for_gradient()
            method = default_method(target, wants_chains)
        return run_fit(
            **self._prepared(method, backend),
            chains=chains,
            warmup=warmup,
            draws=draws,
            thin=thin,
            ess=ess,
            seed=seed,
            init=self._spread_starts(chains, method) if init is None else init,
            progress=progress,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            executor=executor,
            max_evals=max_evals,
            threads=threads,
            options=engine_options,
        )

    def _spread_starts(self, chains: int, method: str) -> list[Values] | None:
        from minippl.inference.registry import find_engine

        if not self.starts or find_engine(method).needs == "log_likelihood":
            return None
        count = whole_number("chains", chains)
        check_feasible("chains", count, MOST_RUNS)
        return [self.starts[k * len(self.starts) // count] for k in range(count)]

    def evidence(
        self,
        method: str = "nested",
        seed: Seed = None,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        executor: Any = None,
        max_evals: int | None = None,
        runs: int = 1,
        *,
        tolerance: float | None = None,
        threads: int | None = None,
        checkpoint_every: float = 60.0,
        backend: str = "native",
        **engine_options: Any,
    ) -> Evidence:
        """Estimate the marginal likelihood, by ``"nested"`` or ``"bridge"`` sampling.

        For a slow likelihood with one peak, ``method="surrogate"`` takes fewer calls.

        `tolerance` is the standard error of log Z at which to stop. The same `checkpoint` with a
        smaller one extends a finished run.
        `runs` repeats the run and merges the results, which shows up a missed mode. The other
        arguments are those of `fit`.
        """
        from minippl.inference.running.api import run_evidence

        return run_evidence(
            **self._prepared(method, backend),
            seed=seed,
            progress=progress,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            executor=executor,
            max_evals=max_evals,
            threads=threads,
            runs=runs,
            options=engine_options | ({} if tolerance is None else {"tolerance": tolerance}),
        )

    def optimize(
        self,
        seed: Seed = None,
        init: Values | None = None,
        *,
        backend: str = "native",
        **options: Any,
    ) -> Any:
        """The posterior mode on the variables' own scales, as a dict of values with a `covariance`.

        - `init`: values to start from, or a list of such dicts.
        - `fixed`: ``{name: value}`` holds some latents, or elements of them, as for a profile.
        - `method`: ``"l-bfgs"``, the default with a gradient, or ``"anneal"``, which needs none.
        - `starts`: how many searches to make: by default four, or one for a black box or for each
          dict in `init`.
        - `max_evals`: a budget of calls of the density.

        `seed` and `backend` are as in `fit`.
        """
        from minippl.inference.optimize import optimize

        init = self.starts[0] if init is None and self.starts else init
        return optimize(self._target(backend), self.description, seed=seed, init=init, **options)

    def reweighted(self, result: Fit | Evidence, seed: Seed = None) -> Fit | Evidence:
        """What `Fit.reweight` and `Evidence.reweight` return for this model."""
        from minippl.language.reweighting import reweight

        return reweight(result, self, self._target("native"), seed)  # type: ignore[arg-type]

    def log_prob(self, values: Values) -> float:
        """The log joint density at constrained values, with every normalising constant.

        A discrete latent that is left out is summed over.
        """
        points.check_names(self._trace, values)
        trace = self._paths.at_values(values)
        missing = frozenset(site.name for site in trace.latents if site.name not in values)
        if (trace, missing) not in self._densities:
            if len(self._densities) >= _KEPT_DENSITIES:
                self._densities.clear()
            joint = Joint(trace, "own", summable=missing)
            program = make_program(self._paths.backend_for(1), joint.inputs, joint.density[:1])
            self._densities[trace, missing] = joint, program
        joint, program = self._densities[trace, missing]
        return float(program.bind()(points.flatten(joint, values))[0])

    def prior_predictive(
        self, draws: int = 1000, seed: Seed = None, *, do: Values | None = None
    ) -> dict[str, np.ndarray]:
        """Draws of every variable from the prior, data included, each of shape ``(draws, ...)``.

        `do` sets variables by intervention, as in `Fit.predict`.
        """
        predictor = self.predictor if do is None else self.predictor.intervened(do)
        return predictor.from_prior(draws, seed)

    @cached_property
    def graph(self) -> nx.DiGraph:
        """The named variables, with an edge from each to those that use it."""
        return structure.variable_graph(self._trace)

    @cached_property
    def description(self) -> Description:
        """The facts about the model that are saved with its results."""
        return structure.describe(self._trace)

    @cached_property
    def predictor(self) -> ModelPredictor:
        """What a fit uses to predict."""
        from minippl.language.predictions import ModelPredictor

        return ModelPredictor(self._paths, self.description, self._source)

    def _table(self) -> list[tuple[str, str, str, str]]:
        rows = [("variable", "shape", "is", "depends on")]
        for site in list(self._trace.sites.values())[:_MOST_SITES_SHOWN]:
            uses = ", ".join(self.graph.predecessors(site.name))
            rows.append((site.name, " × ".join(map(str, site.shape)), _what_it_is(site), uses))
        if (more := len(self._trace.sites) - _MOST_SITES_SHOWN) > 0:
            rows.append((f"and {more} more", "", "", ""))
        return rows

    def __repr__(self) -> str:
        return "\n  ".join([f"Model {self.name}", *aligned(self._table(), left=4).splitlines()])

    def _repr_html_(self) -> str:
        return html_table(self._table(), f"Model {self.name}")

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "predictor"}
        # A function may hold what cannot be pickled, so it goes along only where it is needed.
        source = self._source if self._trace.remembers else None
        return state | {"_densities": {}, "_source": source}


def _run_for(source: Source, fitted: Description) -> Model:
    source = source.remembering(fitted)
    return Model(source.paths_for_a_fit(), source)


class _ForAFit(Model):
    """A model whose data are too few to run on, until a fit gives it what it remembers.

    Any other use raises the error that its function did.
    """

    def __init__(self, source: Source, error: Exception):
        self.name, self._waiting, self._error = source.name, source, error

    def remembering(self, fitted: Description) -> Model:
        return _run_for(self._waiting, fitted)

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("_trace", "_paths", "_targets", "_densities"):
            raise self._error
        raise AttributeError(name)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


def _what_it_is(site: Site) -> str:
    if not isinstance(site, Stochastic):
        return site.kind
    return site.distribution.family + (", observed" if isinstance(site, Observed) else "")

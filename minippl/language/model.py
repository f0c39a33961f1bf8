"""`Model`: a function of `sample` and `observe` statements, bound to its data."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Mapping
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from minippl.errors import ModelError, quote_line, warn
from minippl.graph.context import is_tracing
from minippl.graph.node import full, substitute
from minippl.language import points, structure
from minippl.language.blackbox import note_black_boxes
from minippl.language.density import Joint
from minippl.language.model_target import ModelTarget
from minippl.language.passes.data import with_data
from minippl.language.programs import check_backend, make_program
from minippl.language.recorder import Evaluate, record
from minippl.language.trace import Stochastic, Trace
from minippl.target import Target

if TYPE_CHECKING:
    import networkx as nx

    from minippl.language.branching import Paths
    from minippl.language.predictions import ModelPredictor
    from minippl.results.description import Description
    from minippl.results.evidence import Evidence
    from minippl.results.fit import Fit

_MOST_SITES_SHOWN = 30


def model(function: Callable[..., Any]) -> Callable[..., Model]:
    """Mark a function as a model. Calling it with data then traces it and returns a `Model`.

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


def _somewhere(site: Stochastic, evaluate: Evaluate) -> np.ndarray:
    """Any value in the support, for the first run of a model that branches."""
    own, value, _ = site.free
    return evaluate(substitute([value], {own: full(own.shape, 0.25)})[0])


def _traced(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Model:
    name = getattr(function, "__name__", "model")
    trace = record(functools.partial(function, *args, **kwargs), name, _somewhere)
    if not trace.sites:
        raise ModelError(f"{name} has no mp.sample, mp.observe or mp.factor statement.")
    note_black_boxes(trace)
    if not trace.branches:
        return Model(trace)
    from minippl.language.branching import Paths

    warn(
        f"A Python branch depends on a latent value, at {quote_line(*trace.branches[0].place)}\n"
        "Each way through the model is traced afresh and starts on the autograd back end, which "
        "is far slower. Write np.where(condition, a, b), np.maximum or np.minimum instead."
    )
    return Model(trace, Paths(function, args, kwargs, trace))


class Model:
    """What calling a function marked with `model` returns.

    Its data are copied: later changes to your arrays do not reach it.
    """

    def __init__(self, trace: Trace, paths: Paths | None = None):
        self.name, self._trace, self._paths = trace.name, trace, paths
        self._targets: dict[str, Any] = {}
        self._densities: dict[frozenset[str], tuple[Joint, Any]] = {}

    def _with_data(self, data: Mapping[str, np.ndarray]) -> Model:
        return Model(with_data(self._trace, data))

    def _target(self, backend: str) -> Any:
        check_backend(backend)
        if backend not in self._targets:
            self._targets[backend] = (
                self._paths.target(backend) if self._paths else ModelTarget(self._trace, backend)
            )
        return self._targets[backend]

    def target(self, backend: str = "native") -> Target:
        """All that an engine sees of the model, compiled and kept for later fits."""
        target = self._target(backend)
        if isinstance(target, ModelTarget):
            target.prepare("logp_and_grad" if target.has("logp_and_grad") else "logp")
        return target

    def _prepared(self, method: str, backend: str) -> dict[str, Any]:
        """The arguments that every run takes."""
        from minippl.inference.registry import find_engine

        needs, start = find_engine(method).needs, time.perf_counter()
        target = self._target(backend)
        if isinstance(target, ModelTarget) and target.has(needs):
            target.prepare(needs)
        sites = self._trace.of_kind("observed", "factor")
        if sites and all(site.unobserved for site in sites):
            warn(f"{sites[0].name!r} was given data=None, so this result describes the prior.")
        return {
            "target": target,
            "description": self.description,
            "predictor": self.predictor,
            "method": method,
            "compile_seconds": time.perf_counter() - start,
        }

    def fit(
        self,
        method: str = "nuts",
        chains: int = 4,
        warmup: int | None = None,
        draws: int | None = None,
        thin: int = 1,
        seed: Any = None,
        init: Any = None,
        progress: bool = True,
        checkpoint: Any = None,
        executor: Any = None,
        max_evals: int | None = None,
        *,
        checkpoint_every: float = 60.0,
        backend: str = "native",
        **engine_options: Any,
    ) -> Fit:
        """Draw from the posterior with one of `engines()`.

        `warmup` and `draws` count iterations per chain, and each engine has its own defaults.
        `init` is a dict of constrained values, or one per chain. With `checkpoint`, a path, the
        same call resumes a run that was cut short. `executor` is ``"processes"``, a
        `concurrent.futures.Executor` or a Dask client. `max_evals` caps the calls of the density.
        ``"nuts"`` chooses coordinates of its own, unless it is given ``transport=False``.
        """
        from minippl.inference.runner import run_fit

        return run_fit(
            **self._prepared(method, backend),
            chains=chains,
            warmup=warmup,
            draws=draws,
            thin=thin,
            seed=seed,
            init=init,
            progress=progress,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            executor=executor,
            max_evals=max_evals,
            options=engine_options,
        )

    def evidence(
        self,
        method: str = "nested",
        seed: Any = None,
        progress: bool = True,
        checkpoint: Any = None,
        executor: Any = None,
        max_evals: int | None = None,
        runs: int = 1,
        *,
        checkpoint_every: float = 60.0,
        backend: str = "native",
        **engine_options: Any,
    ) -> Evidence:
        """Estimate the marginal likelihood, by ``"nested"`` or ``"bridge"`` sampling.

        `runs` repeats the run and merges the results, which shows up a missed mode. The other
        arguments are those of `fit`.
        """
        from minippl.inference.runner import run_evidence

        return run_evidence(
            **self._prepared(method, backend),
            seed=seed,
            progress=progress,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            executor=executor,
            max_evals=max_evals,
            runs=runs,
            options=engine_options,
        )

    def optimize(
        self, seed: Any = None, init: Any = None, *, backend: str = "native", **options: Any
    ) -> Any:
        """The posterior mode on the variables' own scales, as a dict of values."""
        from minippl.inference.optimize import optimize

        return optimize(self._target(backend), seed=seed, init=init, **options)

    def log_prob(self, values: Mapping[str, Any]) -> float:
        """The log joint density at constrained values, with every normalising constant.

        A discrete latent that is left out is summed over.
        """
        points.check_names(self._trace, values)
        if self._paths is not None:
            return self._paths.log_prob(values)
        missing = frozenset(site.name for site in self._trace.latents if site.name not in values)
        if missing not in self._densities:
            joint = Joint(self._trace, "own", summable=missing)
            self._densities[missing] = (
                joint,
                make_program("native", joint.inputs, joint.density[:1]),
            )
        joint, program = self._densities[missing]
        return float(program.bind()(points.flatten(joint, values))[0])

    def prior_predictive(self, draws: int = 1000, seed: Any = None) -> dict[str, np.ndarray]:
        """Draws of every variable from the prior, data included, each of shape ``(draws, ...)``."""
        return self.predictor.from_prior(draws, seed)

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

        return ModelPredictor(self._trace, self._paths)

    def _rows(self) -> list[tuple[str, str, str, str]]:
        graph, rows = self.graph, []
        for site in list(self._trace.sites.values())[:_MOST_SITES_SHOWN]:
            family = site.kind if site.dist is None else site.dist.family
            uses = ", ".join(graph.predecessors(site.name))
            shape = " × ".join(map(str, site.shape))
            rows.append(
                (
                    site.name,
                    shape,
                    f"{family}, observed" if site.kind == "observed" else family,
                    uses,
                )
            )
        more = len(self._trace.sites) - len(rows)
        header = ("variable", "shape", "is", "depends on")
        return [header, *rows, *[(f"and {more} more", "", "", "")] * bool(more)]

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n  ".join([f"Model {self.name}", *lines])

    def _repr_html_(self) -> str:
        header, *rows = self._rows()
        cells = [[f"<th>{text}</th>" for text in header]]
        cells += [[f"<td>{escape(text)}</td>" for text in row] for row in rows]
        body = "".join(f"<tr>{''.join(row)}</tr>" for row in cells)
        return f"<table><caption>Model {escape(self.name)}</caption>{body}</table>"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_densities": {}}

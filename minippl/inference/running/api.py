"""The two ways to run an engine on a target: for draws, and for the evidence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from minippl.errors import ModelError
from minippl.inference.protocol import Approximator, Integrator
from minippl.inference.registry import FROM_DRAWS, find_engine
from minippl.inference.running.arguments import split_keywords
from minippl.inference.running.origin import Origin
from minippl.inference.running.sampling import ChainsRequest
from minippl.inference.running.session import Session
from minippl.inference.running.settings import (
    CHAIN_SETTINGS,
    RUN_SETTINGS,
    ChainSettings,
    RunSettings,
)
from minippl.results.description import Description, Predictor
from minippl.results.fit import Evidence, Fit
from minippl.target import Target

if TYPE_CHECKING:
    from minippl.inference.running.approximating import ApproximationRequest


def run_fit(
    target: Target,
    description: Description | None = None,
    predictor: Predictor | None = None,
    *,
    method: str = "nuts",
    options: Mapping[str, Any] | None = None,
    compile_seconds: float = 0.0,
    **keywords: Any,
) -> Fit:
    """Draw from the target. An evidence engine gives the draws that come with its estimate.

    `options` are the engine's, and `keywords` the fields of `RunSettings` and `ChainSettings`.
    """
    engine, options = find_engine(method), dict(options or {})
    origin = _origin(target, description, predictor, compile_seconds)
    for_chains, for_run = split_keywords(keywords, CHAIN_SETTINGS)
    chains, settings = ChainSettings(**for_chains), RunSettings(**for_run)
    if isinstance(engine, Integrator):
        given = chains.given()
        if given and not engine.from_draws:
            raise ModelError(
                f"method={engine.name!r} runs no Markov chains, so {next(iter(given))}= does not "
                "apply. It decides the number of draws itself; for more, pass runs=."
            )
        runs = options.pop("runs", 1)
        return _integrate(origin, engine, options | given, runs, settings).fit
    if not target.latents:
        raise ModelError(
            f"{origin.description.name} has no latent variable to fit. Add one with mp.sample, or "
            "call evidence() for the likelihood."
        )
    request: ChainsRequest | ApproximationRequest
    if isinstance(engine, Approximator):
        from minippl.inference.running import approximating

        request = approximating.ApproximationRequest(origin, engine, options, chains, settings)
    else:
        request = ChainsRequest(origin, engine, options, chains, settings.max_evals)
    with Session(settings) as session:
        session.claim(target, request.identity)
        fit = request.run(session)
    return session.deliver(fit)


def run_evidence(
    target: Target,
    description: Description | None = None,
    predictor: Predictor | None = None,
    *,
    method: str = "nested",
    runs: int = 1,
    options: Mapping[str, Any] | None = None,
    compile_seconds: float = 0.0,
    **keywords: Any,
) -> Evidence:
    """Estimate the target's evidence, with the prior normalised.

    `options` are the engine's and those of its chains, and `keywords` the fields of `RunSettings`.
    """
    engine = find_engine(method)
    if not isinstance(engine, Integrator):
        sampler = "" if isinstance(engine, Approximator) else f" with sampler={method!r}"
        raise ModelError(
            f"method={method!r} draws from the posterior but gives no evidence. Use "
            f"method='nested', or method='bridge'{sampler}."
        )
    origin = _origin(target, description, predictor, compile_seconds)
    return _integrate(origin, engine, options or {}, runs, RunSettings(**keywords))


@dataclass(frozen=True)
class EvidenceFromDraws:
    """What `Fit.evidence` calls: the model's evidence from a fit's own draws."""

    target: Target

    def __call__(self, fit: Fit, /, **keywords: Any) -> Evidence:
        runs = keywords.pop("runs", 1)
        for_run, options = split_keywords(keywords, RUN_SETTINGS)
        return run_evidence(
            self.target,
            fit.description,
            fit.predictor,
            method=FROM_DRAWS,
            runs=runs,
            options=options | {"fit": fit},
            **for_run,
        )


def _origin(
    target: Target, description: Description | None, predictor: Predictor | None, seconds: float
) -> Origin:
    description = description or Description(latents=target.latents)
    return Origin(target, description, predictor, EvidenceFromDraws(target), seconds)


def _integrate(
    origin: Origin,
    engine: Integrator,
    options: Mapping[str, Any],
    runs: int,
    settings: RunSettings,
) -> Evidence:
    from minippl.inference.running.integrating import EvidenceRequest

    request = EvidenceRequest(origin, engine, options, runs, settings.max_evals)
    with Session(settings) as session:
        session.claim(origin.target, request.identity)
        evidence = request.run(session)
    return session.deliver(evidence)

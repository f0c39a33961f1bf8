"""The two ways to run an engine on a target: for draws, and for the evidence."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

from minippl.errors import ModelError
from minippl.inference.protocol import Integrator
from minippl.inference.registry import find_engine
from minippl.inference.running.arguments import optional_number
from minippl.inference.running.sampling import Chains
from minippl.inference.running.session import Session
from minippl.results.description import Description, Predictor
from minippl.results.evidence import Evidence
from minippl.results.fit import Fit
from minippl.target import Target


def run_fit(
    target: Target,
    description: Description | None = None,
    predictor: Predictor | None = None,
    *,
    method: str = "nuts",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int = 1,
    seed: Any = None,
    init: Any = None,
    progress: bool = True,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    executor: Any = None,
    max_evals: int | None = None,
    options: Mapping[str, Any] | None = None,
    compile_seconds: float = 0.0,
) -> Fit:
    """Draw from the target. An evidence engine gives the draws that come with its estimate."""
    engine, options = find_engine(method), dict(options or {})
    description = description or Description(latents=target.latents)
    shape = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin, "init": init}
    if isinstance(engine, Integrator):
        return run_evidence(
            target,
            description,
            predictor,
            method=method,
            seed=seed,
            progress=progress,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            executor=executor,
            max_evals=max_evals,
            runs=options.pop("runs", 1),
            options=options | _chain_settings_for(engine, shape),
            compile_seconds=compile_seconds,
        ).fit
    if not target.latents:
        raise ModelError(
            f"{description.name} has no latent variable to fit. Add one with mp.sample, or call "
            "evidence() for the likelihood."
        )
    request = Chains(target, engine, options, _budget(max_evals, checkpoint), **shape)
    with Session(seed, progress, checkpoint, checkpoint_every, executor) as session:
        session.claim(target, request.settings, request.max_evals)
        fit = request.run(session, description)
    _attach(fit, target, predictor, compile_seconds)
    return session.deliver(fit)


def run_evidence(
    target: Target,
    description: Description | None = None,
    predictor: Predictor | None = None,
    *,
    method: str = "nested",
    seed: Any = None,
    progress: bool = True,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    executor: Any = None,
    max_evals: int | None = None,
    runs: int = 1,
    options: Mapping[str, Any] | None = None,
    compile_seconds: float = 0.0,
) -> Evidence:
    """Estimate the target's evidence, with the prior normalised."""
    from minippl.inference.running.integrating import Runs

    engine, options = find_engine(method), dict(options or {})
    if not isinstance(engine, Integrator):
        raise ModelError(
            f"method={method!r} draws from the posterior but gives no evidence. Use "
            f"method='nested', or method='bridge' with sampler={method!r}."
        )
    request = Runs(target, engine, options, _budget(max_evals, checkpoint), runs)
    with Session(seed, progress, checkpoint, checkpoint_every, executor) as session:
        session.claim(target, request.settings, request.max_evals)
        evidence = request.run(session, description or Description(latents=target.latents))
    evidence.timings = {"compile": compile_seconds, **evidence.timings}
    if evidence.fit is not options.get("fit"):
        _attach(evidence.fit, target, predictor, compile_seconds)
    return session.deliver(evidence)


def _budget(max_evals: Any, checkpoint: Any) -> int | None:
    # A budget of nothing reads a checkpoint without adding to it.
    return optional_number("max_evals", max_evals, 1 if checkpoint is None else 0)


def _chain_settings_for(engine: Integrator, shape: dict[str, Any]) -> dict[str, Any]:
    """The settings of Markov chains that the user changed, if this engine has a use for them."""
    defaults = {"chains": 4, "thin": 1}
    changed = {k: v for k, v in shape.items() if v is not None and v != defaults.get(k)}
    if changed and not engine.from_draws:
        raise ModelError(
            f"method={engine.name!r} runs no Markov chains, so {next(iter(changed))}= does not "
            "apply. It decides the number of draws itself; for more, pass runs=."
        )
    return changed


def _attach(fit: Fit, target: Target, predictor: Predictor | None, compile_seconds: float) -> None:
    """Give a new fit the means to go back to its model."""
    fit.timings = {"compile": compile_seconds, **fit.timings}
    fit.predictor, fit.expensive = predictor, target.expensive
    fit.bridge = functools.partial(_bridge, target)


def _bridge(
    target: Target,
    fit: Fit,
    *,
    seed: Any = None,
    progress: bool = True,
    executor: Any = None,
    max_evals: int | None = None,
    runs: int = 1,
    **options: Any,
) -> Evidence:
    return run_evidence(
        target,
        fit.description,
        fit.predictor,
        method="bridge",
        seed=seed,
        progress=progress,
        executor=executor,
        max_evals=max_evals,
        runs=runs,
        options=options | {"fit": fit},
    )

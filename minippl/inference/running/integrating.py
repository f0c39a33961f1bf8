"""From a request for an evidence to an `Evidence`."""

from __future__ import annotations

import dataclasses
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import Estimate, Integrator, Sampler
from minippl.inference.registry import find_engine
from minippl.inference.running.arguments import (
    CHAIN_SETTINGS,
    check_suits,
    engine_options,
    plain,
    whole_number,
)
from minippl.inference.running.identity import Verdict, evaluations_at, verify
from minippl.inference.running.jobs import Integration, Track, joined
from minippl.inference.running.merging import merge, resample
from minippl.inference.running.sampling import Chains, event_warnings
from minippl.inference.running.session import Session
from minippl.inference.running.streams import Stream, generator
from minippl.results.description import Description
from minippl.results.evidence import Evidence
from minippl.results.fit import Fit
from minippl.target import Target

#: The part of `max_evals` for the chains of an engine that starts from draws.
_CHAINS_SHARE = 0.75
_FEWEST_EFFECTIVE_POINTS = 100


class Runs:
    """A checked request for one or more runs of an evidence engine."""

    def __init__(
        self,
        target: Target,
        engine: Integrator,
        options: dict[str, Any],
        max_evals: int | None,
        runs: Any,
    ):
        self.count, self.max_evals = whole_number("runs", runs, 1), max_evals
        names = ("fit", "sampler", "target_accept", *CHAIN_SETTINGS) if engine.from_draws else ()
        for_chains = {name: options[name] for name in names if name in options}
        own = engine_options(engine, {k: v for k, v in options.items() if k not in for_chains})
        check_suits(engine, target)
        self.job = Integration(target=target, engine=engine, options=own, budget=None)
        self.settings = {"method": engine.name, "runs": self.count, **plain(own)}
        self._given: Fit | None = for_chains.pop("fit", None)
        self._chains: Chains | None = None
        self._verdict = Verdict()
        if self._given is not None:
            self._verdict = _check_given_fit(self._given, target, for_chains, max_evals)
        elif engine.from_draws and target.dim:
            self._chains = _chains_for(engine, target, for_chains, max_evals)
            sampler = self._chains.settings["method"]
            self.settings = self._chains.settings | {"sampler": sampler} | self.settings

    def run(self, session: Session, description: Description) -> Evidence:
        """Integrate, and return what there is when the runs finish or the session stops."""
        target = self.job.target
        prior = self._prior_mass(session)
        fit = self._given if self._chains is None else self._chains.run(session, description)
        chain_evals = fit.n_evals if fit is not None and self._chains is not None else 0
        chain_evals += self._verdict.calls if target.expensive else 0
        estimate, tracks, timings = self._estimate(session, fit, chain_evals)
        if fit is not None and self._chains is not None:
            timings = {phase: seconds + fit.timings[phase] for phase, seconds in timings.items()}
        converged = estimate.converged and (prior is None or prior.converged)
        warnings = [*estimate.warnings, *event_warnings(tracks)]
        if self._verdict.doubts:
            warnings.append(
                f"fit= cannot show whether {self._verdict.doubts} has changed since it was made. "
                "If so, fit the model again."
            )
        if not estimate.converged:
            warnings.insert(0, self._why_unconverged(session, tracks))
        if prior is not None:
            estimate = _divided(estimate, prior)
            warnings += [f"In normalising the prior: {message}" for message in prior.warnings]
        record: dict[str, Any] = {
            "method": self.job.engine.name,
            "seed": session.seed,
            "options": self.settings | {"max_evals": self.max_evals},
            "n_evals": chain_evals + sum(track.n_evals for track in tracks),
            "timings": timings,
            "complete": converged,
            "fingerprint": target.fingerprint,
        }
        weighted = {}
        if fit is None:
            fit = _equally_weighted(session, target, estimate, description, warnings, record)
            weighted = {
                "log_weights": estimate.log_weights,
                "find_points": lambda: _latents_at(target, estimate, session.seed),
            }
        else:
            warnings += fit.warnings
        return Evidence(
            log_z=float(estimate.log_z),
            log_z_err=float(estimate.log_z_err),
            converged=converged,
            fit=fit,
            details=dict(estimate.details),
            warnings=warnings,
            **weighted,  # type: ignore[arg-type]
            **record,
        )

    def _estimate(
        self, session: Session, fit: Fit | None, chain_evals: int
    ) -> tuple[Estimate, list[Track], dict[str, float]]:
        target = self.job.target
        if not target.cube_dim:
            track = Track(0, generator(session.seed, Stream.RUNS, 0))
            return _without_parameters(target, track), [track], {"warmup": 0.0, "sampling": 0.0}
        job, section = self.job, "runs"
        if self.max_evals is not None:
            budget = max(0, self.max_evals - chain_evals) // self.count
            job = dataclasses.replace(job, budget=budget)
        if fit is not None and fit.unconstrained is not None:
            logp = fit.stats.get("lp")
            job = dataclasses.replace(job, posterior=fit.unconstrained, posterior_logp=logp)
            # Saved runs hold for one set of draws only, and the chains may have been extended.
            section += f" from {zlib.crc32(np.ascontiguousarray(fit.unconstrained).data):08x}"
        tracks, timings = session.run(job, self.count, Stream.RUNS, section)
        return _finish(session, job, tracks), tracks, timings

    def _prior_mass(self, session: Session) -> Estimate | None:
        """The integral of a prior that `factor` has reweighted. It calls no likelihood."""
        target = self.job.target.prior_normaliser()
        if target is None:
            return None
        if not target.cube_dim:
            return _without_parameters(target, Track(0, generator(session.seed, Stream.PRIOR, 0)))
        engine = find_engine("nested")
        assert isinstance(engine, Integrator)
        # The precision that was asked of the evidence is asked of its denominator too.
        options = self.job.options if self.job.engine is engine else engine.options()
        job = Integration(target=target, engine=engine, options=options, budget=None)
        mass = _finish(session, job, session.run(job, self.count, Stream.PRIOR, None)[0])
        if mass.log_z == -math.inf and session.stop.cause is None:
            raise ModelError(
                "The prior has no mass: its factors are zero at every point that was tried."
            )
        return mass

    def _why_unconverged(self, session: Session, tracks: list[Track]) -> str:
        if session.stop.cause is None and self.max_evals is None:
            return "This evidence has not converged, so do not rely on log Z or its error."
        return (
            f"This evidence is incomplete and has not converged: "
            f"{session.why_stopped(self.max_evals)}, so do not rely on log Z or its error. "
            f"{session.way_to_continue()}"
        )


def _chains_for(
    engine: Integrator, target: Target, given: dict[str, Any], max_evals: int | None
) -> Chains:
    default = "nuts" if target.has("logp_and_grad") else "kmc" if target.expensive else "rwmh"
    sampler = find_engine(given.pop("sampler", None) or default)
    if not isinstance(sampler, Sampler):
        raise ModelError(f"sampler= must name a Markov chain engine, not {sampler.name!r}.")
    if max_evals is None and given.get("draws") is None:
        own = sampler.lengths(target, engine_options(sampler, {}), None)[1]
        given["draws"] = max(engine.wants_draws(target), own)
    budget = None if max_evals is None else int(_CHAINS_SHARE * max_evals)
    options = dict(sampler.evidence_options)
    if "target_accept" in given:
        options["target_accept"] = given.pop("target_accept")
    return Chains(target, sampler, options, budget, **given)


def _check_given_fit(
    fit: Any, target: Target, others: Mapping[str, Any], max_evals: int | None
) -> Verdict:
    if not isinstance(fit, Fit) or fit.unconstrained is None:
        raise ModelError("fit= must be the result of model.fit() with a Markov chain method.")
    if others:
        raise ModelError(f"With fit= no chains are run, so leave out {next(iter(others))}=.")
    if fit.fingerprint == target.fingerprint:  # a method of this very target
        return Verdict()
    stored = []
    for chain, points in enumerate(fit.unconstrained):
        stored += evaluations_at(points, {key: values[chain] for key, values in fit.stats.items()})
    verdict = verify(target, fit.fingerprint(), stored, max_evals)
    if verdict.changes:
        raise ModelError(f"fit= comes from another model or other data: {verdict.changes}.")
    return verdict


def _finish(session: Session, job: Integration, tracks: list[Track]) -> Estimate:
    """The merged estimate of the runs that have one."""
    estimates = []
    for track in tracks:
        if track.state is not None and track.n_evals:
            try:
                chain = job.chain(track, session.stop)
                estimates.append(job.engine.finish(chain, track.state, joined(track.blocks)))
            except (
                BaseException
            ) as error:  # what stopped the run, if anything did, is still reported
                session.stop.request(error)
    if not estimates:
        session.stop.request(ModelError("max_evals is too small for any estimate. Raise it."))
        return Estimate(math.nan, math.nan, False, np.empty((0, job.target.cube_dim)), np.empty(0))
    merged = merge(estimates)
    is_whole = len(estimates) == len(tracks) and all(map(job.reached_goal, tracks))
    return dataclasses.replace(merged, converged=merged.converged and is_whole)


def _without_parameters(target: Target, track: Track) -> Estimate:
    """With nothing to integrate over, the evidence is the likelihood."""
    function, track.n_evals = target.bind("log_likelihood", track.rng), 1000 if target.noisy else 1
    values = function.batch(np.empty((track.n_evals, 0)))[:, 0]
    track.events.update(function.events)
    if np.isnan(values).any():
        raise ModelError(target.explain(np.empty(0), False))
    log_z = np.logaddexp.reduce(values) - math.log(len(values))
    error = np.exp(values - log_z).std() / math.sqrt(len(values)) if np.isfinite(log_z) else 0.0
    # Many equal points, so that variables which were summed out still get their draws.
    return Estimate(log_z, error, True, np.empty((1000, 0)), np.full(1000, -math.log(1000)))


def _divided(estimate: Estimate, prior: Estimate) -> Estimate:
    details = {
        key: value - prior.log_z if key.endswith("log_z") else value
        for key, value in estimate.details.items()
    }
    return dataclasses.replace(
        estimate,
        log_z=estimate.log_z - prior.log_z,
        log_z_err=math.hypot(estimate.log_z_err, prior.log_z_err),
        details=details | {"prior_log_mass": prior.log_z, "prior_log_mass_err": prior.log_z_err},
    )


def _equally_weighted(
    session: Session,
    target: Target,
    estimate: Estimate,
    description: Description,
    warnings: list[str],
    record: dict[str, Any],
) -> Fit:
    rng = generator(session.seed, Stream.RESAMPLING)
    chosen, worth = resample(estimate.log_weights, estimate.details.get("independence", 1.0), rng)
    if estimate.converged and worth < _FEWEST_EFFECTIVE_POINTS:
        warnings.append(
            f"The posterior draws are worth only {worth:.0f} independent ones, so estimates from "
            "them are noisy. Use more live points, or several runs=."
        )
    fit = Fit(draws={}, description=description, sample_size=worth, warnings=[*warnings], **record)
    try:
        points, values = estimate.points[chosen], None
        can_spread = target.expensive and estimate.in_cube and session.stop.cause is None
        if can_spread and session.shipment is not None and len(points):
            values = session.shipment.values_in_cube(points, rng.bit_generator.state)
        values = values or _values_at(target, estimate, points, rng)
        fit.draws = {name: draws[None] for name, draws in values.items()}
    except BaseException as error:  # the estimate outlives it, and an earlier cause is not hidden
        session.stop.request(error)
    return fit


def _values_at(
    target: Target, estimate: Estimate, points: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    return (target.prior_transform if estimate.in_cube else target.constrain)(points, rng)


def _latents_at(target: Target, estimate: Estimate, seed: int) -> dict[str, np.ndarray]:
    """In pieces, since the deterministics that come with them may be large."""
    rng, parts = generator(seed, Stream.POINTS), []
    for points in np.array_split(estimate.points, len(estimate.points) // 2000 + 1):
        values = _values_at(target, estimate, points, rng)
        parts.append({name: values[name] for name in target.latents})
    return joined(parts)

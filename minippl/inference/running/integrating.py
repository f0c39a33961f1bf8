"""From a request for an evidence to an `Evidence`."""

from __future__ import annotations

import dataclasses
import functools
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.inference.blocks import joined
from minippl.inference.options import MOST_RUNS, check_feasible, whole_number
from minippl.inference.protocol import Block, Estimate, Finished, Integrator, Sampler
from minippl.inference.registry import FOR_PRIOR_MASS, default_sampler, find_engine
from minippl.inference.running import messages, scores
from minippl.inference.running.arguments import check_suits, engine_options, plain, split_keywords
from minippl.inference.running.identity import Verdict, evaluations_at, verify
from minippl.inference.running.jobs import IntegrationJob
from minippl.inference.running.merging import merge, resample
from minippl.inference.running.origin import Origin
from minippl.inference.running.sampling import ChainsRequest
from minippl.inference.running.session import Run, Session
from minippl.inference.running.settings import CHAIN_SETTINGS, ChainSettings
from minippl.inference.running.state import ChainState
from minippl.inference.running.streams import Stream, generator
from minippl.inference.running.tolerance import Tolerance
from minippl.results.contents import SCORES
from minippl.results.fit import Evidence, Fit
from minippl.target import Target

#: The part of `max_evals` for the chains of an engine that starts from draws.
_CHAINS_SHARE = 0.75
#: The keywords that such an engine hands on to its chains.
_FOR_CHAINS = ("fit", "sampler", "target_accept", *CHAIN_SETTINGS)
#: An engine that plans for its budget, or works in batches, stops a little short of it.
_SPENT_SHARE = 0.8
_FEWEST_EFFECTIVE_POINTS = 100
#: With nothing to integrate: the calls of a noisy likelihood, and the draws of what was summed out.
_REPEATS = 1000
#: Values are found for this many points at a time, since deterministics may be large.
_POINTS_AT_ONCE = 2000


class EvidenceRequest:
    """A checked request for one or more runs of an evidence engine."""

    def __init__(
        self,
        origin: Origin,
        engine: Integrator,
        options: Mapping[str, Any],
        runs: int,
        max_evals: int | None,
    ):
        self._origin, self._count, self._max_evals = origin, whole_number("runs", runs), max_evals
        check_feasible("runs", self._count, MOST_RUNS)
        target = origin.target
        for_chains, for_engine = split_keywords(options, _FOR_CHAINS if engine.from_draws else ())
        self._tolerance = Tolerance.taken_from(for_engine, engine)
        own = engine_options(engine, for_engine)
        check_suits(engine, target)
        self._job = IntegrationJob(target=target, engine=engine, options=own, budget=None)
        #: What a checkpoint must agree on.
        self.identity = {"method": engine.name, "runs": self._count, **plain(own)}
        self._given: Fit | None = for_chains.pop("fit", None)
        self._verdict = Verdict()
        self._chains: ChainsRequest | None = None
        if self._given is not None:
            self._verdict = _check_given_fit(self._given, target, for_chains, max_evals)
        elif engine.from_draws and target.dim:
            self._chains = _chains_for(origin, engine, for_chains, max_evals)
            of_chains = self._chains.identity
            self.identity = of_chains | {"sampler": of_chains["method"]} | self.identity

    def run(self, session: Session) -> Evidence:
        """Integrate, and return what there is when the runs finish or the session stops."""
        target = self._job.target
        prior = self._prior_mass(session)
        fit, n_evals = self._given, self._verdict.calls if target.expensive else 0
        seconds = {"warmup": 0.0, "sampling": 0.0}
        if self._chains is not None:
            fit = self._chains.run(session)
            n_evals, seconds = fit.n_evals, {phase: fit.timings[phase] for phase in seconds}
        run = self._open(session, fit, n_evals, prior)
        estimate, runs, pooling_calls = _pooled_estimate(session, run)
        states = [state for own in runs for state in own.states]
        seconds = {k: v + sum(own.seconds[k] for own in runs) for k, v in seconds.items()}
        budget, calls = run.job.budget, max(state.n_evals for state in states)
        is_spent = budget is not None and calls >= _SPENT_SHARE * budget - 1
        warnings = self._warnings(session, is_spent, states, estimate, prior)
        converged = estimate.converged and (prior is None or prior.converged)
        if prior is not None:
            estimate = _divided(estimate, prior)
        if converged:
            warnings += self._tolerance.warnings(estimate.log_z_err, is_spent, self._max_evals)
        record: dict[str, Any] = {
            "method": self._job.engine.name,
            "seed": session.seed,
            "options": self.identity | {"max_evals": self._max_evals},
            "n_evals": n_evals + pooling_calls + sum(state.n_evals for state in states),
            "timings": self._origin.timings(seconds),
            "complete": converged,
        }
        weighted: dict[str, Any] = {}
        if fit is None:
            fit = self._origin.new_fit(warnings=warnings, notes=[*estimate.notes], **record)
            chosen = _resample_into(fit, session, run, estimate)
            fit.warnings += self._origin.doubts(fit)
            find_points = functools.partial(_latents_at, target, estimate, session.seed)
            weighted = {"log_weights": estimate.log_weights, "find_points": find_points}
            if self._origin.has_prior and estimate.find_values is not None:
                find_scores = functools.cache(lambda: scores.of_points(target, estimate))
                scores.add_to_resampled(fit, find_scores, chosen)
                weighted["find_scores"] = find_scores
            warnings = []
        return Evidence(
            log_z=float(estimate.log_z),
            log_z_err=float(estimate.log_z_err),
            converged=converged,
            fit=fit,
            details=_details(estimate),
            warnings=[*warnings, *fit.warnings],
            fingerprint=target.fingerprint,
            **weighted,
            **record,
        )

    def _open(
        self, session: Session, fit: Fit | None, evals_so_far: int, prior: Estimate | None
    ) -> Run:
        tolerance = self._tolerance.of_each_run(self._count, prior)
        is_saved, section = session.checkpoint is not None, "runs"
        job = dataclasses.replace(self._job, tolerance=tolerance, records_results=is_saved)
        if not job.target.cube_dim:
            return session.open(job, 1, Stream.RUNS, None)
        if self._max_evals is not None:
            budget = max(0, self._max_evals - evals_so_far) // self._count
            job = dataclasses.replace(job, budget=budget)
        if fit is not None and fit.unconstrained is not None:
            logp = fit.stats.get("lp")
            job = dataclasses.replace(job, posterior=fit.unconstrained, posterior_logp=logp)
            # Saved runs hold for one set of draws only, and the chains may have been extended.
            section += f" from {zlib.crc32(np.ascontiguousarray(fit.unconstrained).data):08x}"
        return session.open(job, self._count, Stream.RUNS, section)

    def _prior_mass(self, session: Session) -> Estimate | None:
        """The integral of a prior that `factor` has reweighted. It calls no likelihood."""
        target = self._job.target.prior_normaliser()
        if target is None:
            return None
        engine = find_engine(FOR_PRIOR_MASS)
        assert isinstance(engine, Integrator)
        # The precision that was asked of the evidence is asked of its denominator too.
        options = self._job.options if self._job.engine is engine else engine.options()
        tolerance = self._tolerance.of_prior_mass()
        job = IntegrationJob(
            target=target, engine=engine, options=options, budget=None, tolerance=tolerance
        )
        mass = _estimate(session, session.open(job, self._count, Stream.PRIOR, None))[0]
        if mass.log_z == -math.inf and session.stop.cause is None:
            raise ModelError(
                "The prior has no mass: its factors are zero at every point that was tried."
            )
        return mass

    def _warnings(
        self,
        session: Session,
        is_spent: bool,
        states: list[ChainState],
        estimate: Estimate,
        prior: Estimate | None,
    ) -> list[str]:
        warnings = [*estimate.warnings, *messages.chain_warnings(states)]
        if not estimate.converged:
            warnings.insert(0, messages.unconverged(session, self._max_evals, is_spent))
        if self._verdict.doubts:
            warnings.append(
                f"fit= cannot show whether {self._verdict.doubts} has changed since it was made. "
                "If so, fit the model again."
            )
        if prior is not None:
            warnings += [f"In normalising the prior: {message}" for message in prior.warnings]
        return warnings


def _chains_for(
    origin: Origin, engine: Integrator, given: Mapping[str, Any], max_evals: int | None
) -> ChainsRequest:
    settings, others = split_keywords(given, CHAIN_SETTINGS)
    sampler = find_engine(others.pop("sampler", None) or default_sampler(origin.target))
    if not isinstance(sampler, Sampler):
        raise ModelError(f"sampler= must name a Markov chain engine, not {sampler.name!r}.")
    options = {**sampler.evidence_options, **others}
    if max_evals is None:
        budget, fewest_draws = None, engine.wants_draws(origin.target)
    else:
        budget, fewest_draws = int(_CHAINS_SHARE * max_evals), 1
    return ChainsRequest(origin, sampler, options, ChainSettings(**settings), budget, fewest_draws)


def _check_given_fit(
    fit: object, target: Target, others: Mapping[str, object], max_evals: int | None
) -> Verdict:
    if not isinstance(fit, Fit) or fit.unconstrained is None or fit.sample_size is not None:
        raise ModelError(
            "fit= must be the result of model.fit() with a Markov chain method. For nested "
            "sampling call model.evidence(), whose attribute `fit` has the draws."
        )
    if others:
        raise ModelError(f"With fit= no chains are run, so leave out {next(iter(others))}=.")
    if fit.fingerprint == target.fingerprint:  # a method of this very target
        return Verdict()
    stored = []
    for chain, points in enumerate(fit.unconstrained):
        stats = {key: fit.stats[key][chain] for key in fit.stats if key not in SCORES}
        stored += evaluations_at(points, stats)
    verdict = verify(target, fit.fingerprint(), stored, max_evals)
    if verdict.changes:
        raise ModelError(f"fit= comes from another model or other data: {verdict.changes}.")
    return verdict


def _pooled_estimate(session: Session, first: Run) -> tuple[Estimate, list[Run], int]:
    """The estimate once the engine wants no more runs, those made, and the calls besides theirs."""
    job, runs, calls = first.job, [first], 0
    assert isinstance(job, IntegrationJob)
    estimate, finished = _estimate(session, first)
    while job.engine.pool is not None and finished and session.stop.cause is None:
        rng = generator(session.seed, Stream.POOLING, len(finished))
        chain = job.chain(ChainState(0, rng), session.stop)
        if job.tolerance is not None:  # it was each run's, and is to be that of all together
            chain.tolerance = job.tolerance / math.sqrt(len(first.states))
        try:
            pooled = job.engine.pool(chain, finished)
        except BaseException as error:  # the runs' own estimate outlives it
            session.stop.request(error)
            return dataclasses.replace(estimate, converged=False), runs, calls
        estimate, calls = pooled.estimate, calls + pooled.n_evals
        if not pooled.more_runs:
            break
        made, further = len(finished), dataclasses.replace(job, options=pooled.options)
        # Under another tolerance, runs with other options may be wanted at this place.
        section = f"runs after {made} with {zlib.crc32(repr(pooled.options).encode()):08x}"
        runs.append(session.open(further, pooled.more_runs, Stream.RUNS, section, first=made))
        more = _estimate(session, runs[-1])[1]
        if not more or session.stop.cause is not None:
            return dataclasses.replace(estimate, converged=False), runs, calls
        finished += more
    return estimate, runs, calls


def _estimate(session: Session, run: Run) -> tuple[Estimate, list[Finished]]:
    """Make the runs, and merge those that have an estimate. It lists them if all have ended."""
    job = run.job
    assert isinstance(job, IntegrationJob)
    if not job.target.cube_dim:
        return _without_parameters(job.target, run.states[0]), []
    for block in (block for state in run.states for block in state.blocks):
        job.target.keep_results(block)
    goes_on = True
    while goes_on:
        run.finish()
        runs, goes_on = _finished(session, job, run.states)
    if not runs:
        session.stop.request(ModelError("max_evals is too small for any estimate. Raise it."))
        no_points = np.empty((0, job.target.cube_dim))
        return Estimate(math.nan, math.nan, False, no_points, np.empty(0)), []
    merged = merge([own.estimate for own in runs])
    is_whole = len(runs) == len(run.states) and all(map(job.reached_goal, run.states))
    return (merged, runs) if is_whole else (dataclasses.replace(merged, converged=False), [])


def _finished(
    session: Session, job: IntegrationJob, states: list[ChainState]
) -> tuple[list[Finished], bool]:
    """The runs that have an estimate, and whether the engine has sent any back to refine it."""
    runs, goes_on = [], False
    for state in states:
        if state.engine_state is None or not state.n_evals:
            continue
        try:
            chain = job.chain(state, session.stop)
            estimate = job.engine.finish(chain, state.engine_state, joined(state.blocks))
            runs.append(Finished(state.engine_state, estimate))
            if job.engine.refine is not None and session.stop.cause is None:
                goes_on |= job.engine.refine(chain, state.engine_state, estimate)
        except BaseException as error:
            session.stop.request(error)  # what stopped the run, if anything did, is still reported
    return runs, goes_on


def _without_parameters(target: Target, state: ChainState) -> Estimate:
    """With nothing to integrate over, the evidence is the likelihood."""
    function = target.bind("log_likelihood", state.rng)
    state.n_evals = _REPEATS if target.noisy else 1
    values = function.batch(np.empty((state.n_evals, 0)))[:, 0]
    state.events.update(function.events)
    if np.isnan(values).any():
        raise ModelError(target.explain(np.empty(0), False))
    log_z = np.logaddexp.reduce(values) - math.log(len(values))
    error = np.exp(values - log_z).std() / math.sqrt(len(values)) if np.isfinite(log_z) else 0.0
    points, log_weights = np.empty((_REPEATS, 0)), np.full(_REPEATS, -math.log(_REPEATS))
    return Estimate(log_z, error, True, points, log_weights)


def _divided(estimate: Estimate, prior: Estimate) -> Estimate:
    """The estimate under the prior that is normalised by this mass."""
    mass = {"prior_log_mass": prior.log_z, "prior_log_mass_err": prior.log_z_err}
    modes = estimate.modes
    return dataclasses.replace(
        estimate,
        log_z=estimate.log_z - prior.log_z,
        log_z_err=math.hypot(estimate.log_z_err, prior.log_z_err),
        details={**estimate.details, **mass},
        modes=modes and modes._replace(log_z=modes.log_z - prior.log_z),
        other_log_z={name: x - prior.log_z for name, x in estimate.other_log_z.items()},
    )


def _details(estimate: Estimate) -> dict[str, object]:
    """`Evidence.details`, whose keys saved files and `Evidence.modes` rely on."""
    details = {**estimate.details, **estimate.other_log_z}
    if estimate.modes is not None:
        of_point, log_z, log_z_err = estimate.modes
        details |= {"mode_of_point": of_point, "mode_log_z": log_z, "mode_log_z_err": log_z_err}
    return details


def _resample_into(fit: Fit, session: Session, run: Run, estimate: Estimate) -> np.ndarray:
    """Give the fit equally weighted draws from the estimate's points, and return their indices."""
    target, rng = run.job.target, generator(session.seed, Stream.RESAMPLING)
    chosen, fit.sample_size = resample(estimate.log_weights, estimate.independence, rng)
    if estimate.converged and fit.sample_size < _FEWEST_EFFECTIVE_POINTS:
        fit.warnings.append(
            f"The posterior draws are worth only {fit.sample_size:.0f} independent ones, so "
            "estimates from them are noisy. Use more live points, or several runs=."
        )
    try:
        points, values = estimate.points[chosen], None
        can_spread = target.expensive and estimate.in_cube and session.stop.cause is None
        if can_spread and target.derives_anew and run.remote is not None and len(points):
            values = run.remote.values_in_cube(points, rng.bit_generator.state)
        values = values or _values_at(target, estimate, points, rng)
        fit.draws = {name: draws[None] for name, draws in values.items()}
    except BaseException as error:  # the estimate outlives it, and an earlier cause is not hidden
        session.stop.request(error)
    return chosen


def _values_at(
    target: Target, estimate: Estimate, points: np.ndarray, rng: np.random.Generator
) -> Block:
    return (target.prior_transform if estimate.in_cube else target.constrain)(points, rng)


def _latents_at(target: Target, estimate: Estimate, seed: int) -> Block:
    rng, parts = generator(seed, Stream.POINTS), []
    for points in np.array_split(estimate.points, len(estimate.points) // _POINTS_AT_ONCE + 1):
        values = _values_at(target, estimate, points, rng)
        parts.append(values if target.expensive else {x: values[x] for x in target.latents})
    return joined(parts)

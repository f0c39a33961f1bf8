"""The warm-up that all chains share: a job of its own, which then hands over to the chains."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from minippl.inference.protocol import Integrator, SharedWarmup, State
from minippl.inference.running.jobs import IntegrationJob, Job
from minippl.inference.running.sampling_job import SamplingJob
from minippl.inference.running.session import Run, Session
from minippl.inference.running.starts import Start
from minippl.inference.running.state import ChainState
from minippl.inference.running.stopping import Stop
from minippl.inference.running.streams import Stream
from minippl.inference.running.watching import WatchedChain

_SECTION = "shared warm-up"


@dataclass(frozen=True, kw_only=True)
class _WarmupJob(IntegrationJob):
    """It is advanced, saved and spread over an executor as a run of an evidence engine is."""

    noun = "warm-up"
    restart_note = "Its warm-up could not be continued, and was made afresh."

    def reached_goal(self, state: ChainState) -> bool:
        return state.engine_state is not None and bool(state.engine_state["done"])

    def _time_one_call(self, chain: WatchedChain) -> float:
        return np.inf  # unknown, so the first block is the shortest, and is watched

    def _needs_watching(self, chain: WatchedChain, state: ChainState) -> bool:
        return True  # beside the work of learning it costs nothing


@dataclass(frozen=True, kw_only=True)
class _HandedOverJob(SamplingJob):
    """Chains that begin where the shared warm-up has ended."""

    handed: tuple[State, ...]

    def prepared(self, states: Sequence[ChainState], rng: np.random.Generator, stop: Stop) -> Job:
        return self

    def chain(self, state: ChainState, stop: Stop) -> WatchedChain:
        chain = super().chain(state, stop)
        chain.shared = self.handed[state.index]
        return chain

    def _start(self, chain: WatchedChain, state: ChainState) -> Start:
        own = self.handed[state.index]
        return Start(own["x"].copy(), own["logp"].copy(), 0, 0.0)


def share_warmup(session: Session, run: Run) -> None:
    """Do the engine's shared warm-up, if it has one, and let the chains of `run` start from it."""
    job, states = run.job, run.states
    assert isinstance(job, SamplingJob)
    shared = job.engine.shared_warmup
    if shared is None:
        return
    own = shared.own_iterations(job.target, job.warmup)
    first = session.open(_warmup_job(job, shared, own), 1, Stream.SHARED_WARMUP, _SECTION)
    (learned,) = first.states
    has_begun = any(state.engine_state is not None or state.blocks for state in states)
    if learned.engine_state is None and (has_begun or own == job.warmup):
        return  # the checkpoint is of chains that learn alone, or there is nothing to share
    first.finish()
    run.add_warmup_seconds(sum(first.seconds.values()))
    _charge(states, learned)
    if learned.engine_state is not None and first.job.reached_goal(learned):
        handed = tuple(shared.handover(learned.engine_state, i) for i in range(len(states)))
        run.job = _HandedOverJob(**vars(dataclasses.replace(job, warmup=own)), handed=handed)
        return
    for state in states:
        state.is_out_of_budget, state.budget = True, job.budget


def _warmup_job(job: SamplingJob, shared: SharedWarmup, own: int) -> _WarmupJob:
    chains, inits = len(job.inits), job.inits
    is_free = job.warmup_is_default and job.budget is None
    calls = None if is_free else chains * (job.warmup - own)

    def init(chain: Any) -> State:
        chain.warmup_is_default = job.warmup_is_default
        return shared.init(chain, inits, calls)

    engine = Integrator(
        job.engine.name,
        init,
        shared.advance,
        _has_no_estimate,
        needs=job.engine.needs,
        progress=shared.progress,
        state_version=job.engine.state_version,
    )
    budget = None if job.budget is None else chains * job.budget
    return _WarmupJob(target=job.target, engine=engine, options=job.options, budget=budget)


def _has_no_estimate(*_: object) -> NoReturn:
    raise TypeError("A shared warm-up estimates no evidence.")


def _charge(states: Sequence[ChainState], learned: ChainState) -> None:
    """Share out the calls among the chains. One that has begun has its share in its checkpoint."""
    for state in states:
        if state.engine_state is None:
            state.n_evals = (learned.n_evals + state.index) // len(states)
            state.call_seconds = learned.call_seconds
    if states[0].engine_state is None:
        states[0].events.update(learned.events)

"""From a request for an approximation to a `Fit`, by Pareto-smoothed importance sampling."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import Approximation, Approximator, Chain
from minippl.inference.running import messages, scores
from minippl.inference.running.arguments import check_suits, engine_options, plain
from minippl.inference.running.merging import systematic
from minippl.inference.running.origin import Origin
from minippl.inference.running.session import Session
from minippl.inference.running.settings import ChainSettings, RunSettings
from minippl.inference.running.starts import Init, inits_by_chain, scattered_starts
from minippl.inference.running.state import ChainState
from minippl.inference.running.stopping import Stopped
from minippl.inference.running.streams import Stream, generator
from minippl.inference.running.values import values_at
from minippl.inference.transport.engine import transport_note
from minippl.inference.transport.settling import Settled, settle
from minippl.jit.threads import helpers
from minippl.limits import check_memory
from minippl.results.fit import Fit
from minippl.results.importance import HIGHEST_PARETO_K, Smoothed, pareto_smooth
from minippl.target import BoundFunction, PythonFunction

#: The draws of a fit by default, and the fewest proposals from which Pareto k is estimated.
_DRAWS = 1000
#: Proposals are added, in at most this many rounds, until they are worth this share of the draws.
_MOST_ROUNDS, _GOAL_SHARE = 10, 0.6
#: No round is added beyond this many numbers in all. Making one takes so many copies of it.
_MOST_NUMBERS, _COPIES = 10**8, 4
#: A higher k takes every round. Stopping as soon as it dipped below the limit would flatter it.
_CLEARLY_LOW_K = 0.5
#: Weights that are worth fewer draws give noisy estimates; below the second number, none at all.
_FEWEST_EFFECTIVE, _FEWEST_TO_CORRECT = 100, 10
#: The operations between two looks for Ctrl-C.
_OPERATIONS_AT_ONCE = 10**8


class _Proposals(NamedTuple):
    """Draws of an approximation in the target's own coordinates."""

    x: np.ndarray
    logp: np.ndarray
    log_ratios: np.ndarray


class _Meter:
    """Counts calls of densities, and ends the work at Ctrl-C or at the end of `max_evals`."""

    def __init__(self, session: Session):
        self.calls, self._session = 0, session
        self._most = session.settings.max_evals or math.inf
        self._functions: list[BoundFunction] = []

    @property
    def events(self) -> Counter[str]:
        return sum((function.events for function in self._functions), Counter[str]())

    def can_afford(self, calls: int) -> bool:
        return self.calls + calls <= self._most

    def admit(self, calls: int) -> None:
        self._session.stop.check()
        if not self.can_afford(calls):
            raise ModelError(
                f"max_evals={self._most} is too small to find an approximation and weigh its "
                "draws. Raise it."
            )
        self.calls += calls

    def heard(self, function: BoundFunction) -> BoundFunction:
        """The function itself, whose events are now reported."""
        self._functions.append(function)
        return function

    def counted(self, function: BoundFunction, out_size: int | None = None) -> BoundFunction:
        """The function, or the beginning of its output, with each call admitted first."""

        def call(x: np.ndarray) -> np.ndarray:
            self.admit(1)
            return function(x)[:out_size]

        return PythonFunction(call, function.in_size, out_size or function.out_size)


class ApproximationRequest:
    """A checked request for an approximation. `chains` counts the start points."""

    def __init__(
        self,
        origin: Origin,
        engine: Approximator,
        options: Mapping[str, object],
        chains: ChainSettings,
        settings: RunSettings,
    ):
        self._origin, self._engine, target = origin, engine, origin.target
        _refuse_what_does_not_apply(engine, chains, settings)
        own = dict(options)
        self._uses_transport = own.pop("transport", "auto")
        if self._uses_transport not in ("auto", False):
            raise ModelError(f"transport must be 'auto' or False, not {self._uses_transport!r}.")
        self._options = engine_options(engine, own)
        check_suits(engine, target)
        if not target.dim:
            raise ModelError("Every latent is summed out, so fit() is exact. Leave out method=.")
        self._draws = chains.draws or max(_DRAWS, math.ceil((chains.ess or 0) / _GOAL_SHARE))
        self._ess, self._goal = chains.ess, chains.ess or _GOAL_SHARE * self._draws
        self._round = max(self._draws, _DRAWS, math.ceil(self._goal))
        check_memory(
            _COPIES * 8 * self._round * target.dim,
            f"{self._round:,} proposals of {target.dim:,} coordinates",
            "Ask for less, with draws= or ess=, or use method='nuts'.",
        )
        self._most_rounds = min(_MOST_ROUNDS, _MOST_NUMBERS // (self._round * target.dim))
        self._inits: tuple[Init, ...] = inits_by_chain(chains.init, chains.chains, target)
        #: What the fit records of the request.
        self.identity = {
            "method": engine.name,
            "chains": chains.chains,
            "draws": self._draws,
            "ess": chains.ess,
            "init": plain(chains.init),
            "transport": self._uses_transport,
            "max_evals": settings.max_evals,
            **plain(self._options),
        }

    def run(self, session: Session) -> Fit:
        """Approximate, and correct. A run that is stopped has no draws to return."""
        meter, began = _Meter(session), time.perf_counter()
        rng = generator(session.seed, Stream.CHAINS)
        try:
            with helpers(session.threads - 1, 1), np.errstate(all="ignore"):
                approximation, settled = self._approximate(meter, rng)
                found = time.perf_counter()
                proposals, smoothed = self._weigh(approximation, settled, meter, rng)
        except Stopped:
            raise session.stop.cause or KeyboardInterrupt from None
        fit = self._origin.new_fit(
            method=self._engine.name,
            seed=session.seed,
            options=self.identity,
            n_evals=meter.calls,
            timings=self._origin.timings(
                {"warmup": found - began, "sampling": time.perf_counter() - found}
            ),
            pareto_k=float(smoothed.pareto_k),
            notes=[transport_note(settled.transport)] if settled else [],
        )
        self._resample_into(fit, proposals, smoothed, generator(session.seed, Stream.RESAMPLING))
        tally = ChainState(0, rng)
        tally.events, tally.n_evals = meter.events, meter.calls
        fit.notes += approximation.notes
        fit.warnings += [*approximation.warnings, *messages.chain_warnings([tally])]
        fit.warnings += self._origin.doubts(fit)
        return fit

    def _approximate(
        self, meter: _Meter, rng: np.random.Generator
    ) -> tuple[Approximation, Settled | None]:
        target, needs = self._origin.target, self._engine.needs
        chain = Chain(target, rng, self._options)
        for name in filter(target.has, ("logp", "logp_and_grad")):
            chain.functions[name] = meter.counted(target.bind(name, rng))
        starts = scattered_starts(chain, needs, self._inits)
        settled = settle(chain, starts[0], meter.counted) if self._uses_transport else None
        if settled is not None:
            density = settled.transport.bind(settled.parameters)
            chain.functions["logp"] = meter.counted(density, 1)
            chain.functions["logp_and_grad"] = meter.counted(density)
            chain.standardised = settled.block
            starts[:, settled.block] = settled.z[settled.block]
            starts[~np.isfinite(chain.map("logp_and_grad", starts)).all(axis=1)] = settled.z
        return self._engine.approximate(chain, starts), settled

    def _weigh(
        self,
        approximation: Approximation,
        settled: Settled | None,
        meter: _Meter,
        rng: np.random.Generator,
    ) -> tuple[_Proposals, Smoothed]:
        target = self._origin.target
        density = meter.heard(target.bind("logp", rng))
        at_once = 1 if target.expensive else max(1, _OPERATIONS_AT_ONCE // max(target.cost, 1))
        rounds: list[_Proposals] = []
        while True:
            x, log_q = approximation.draw(self._round, rng)
            if settled is not None:
                x, log_jacobians = settled.transport.forward(settled.parameters, x)
                log_q = log_q - log_jacobians
            logp = np.full(len(x), -np.inf)
            finite = np.flatnonzero(np.isfinite(x).all(axis=1) & np.isfinite(log_q))
            for start in range(0, len(finite), at_once):
                rows = finite[start : start + at_once]
                meter.admit(len(rows))
                logp[rows] = density.batch(x[rows])[:, 0]
            rounds.append(_Proposals(x, logp, np.where(np.isfinite(logp), logp - log_q, -np.inf)))
            smoothed = pareto_smooth(np.concatenate([one.log_ratios for one in rounds]))
            is_good = smoothed.sample_size >= self._goal and smoothed.pareto_k < _CLEARLY_LOW_K
            is_hopeless = smoothed.sample_size < _FEWEST_TO_CORRECT and len(rounds) > 1
            is_spent = len(rounds) >= self._most_rounds or not meter.can_afford(self._round)
            if is_good or is_hopeless or is_spent:
                return _Proposals(*map(np.concatenate, zip(*rounds))), smoothed

    def _resample_into(
        self, fit: Fit, proposals: _Proposals, smoothed: Smoothed, rng: np.random.Generator
    ) -> None:
        target, possible = self._origin.target, np.isfinite(proposals.log_ratios)
        if not possible.any():
            raise ModelError(
                f"The density is 0 at every draw of method={fit.method!r}. Use method='nuts'."
            )
        # A handful of points repeated would not even be a rough answer.
        corrects = smoothed.sample_size >= _FEWEST_TO_CORRECT
        chosen = systematic(
            np.exp(smoothed.log_weights) if corrects else possible, self._draws, rng
        )
        repeats = np.bincount(chosen)
        fit.sample_size = min(smoothed.sample_size, self._draws**2 / float(repeats @ repeats))
        fit.unconstrained = proposals.x[chosen][None]
        fit.stats = {"lp": proposals.logp[chosen][None]}
        fit.draws = values_at(target, fit.unconstrained, rng)
        if self._origin.has_prior:
            scores.add_to_chains(fit, target)
        how = "corrected by importance sampling" if corrects else "left uncorrected"
        fit.notes.append(f"An approximation, {how}, with Pareto k = {smoothed.pareto_k:.2f}.")
        fit.warnings += self._doubts(smoothed, corrects)

    def _doubts(self, smoothed: Smoothed, corrects: bool) -> list[str]:
        name, worth = self._engine.name, smoothed.sample_size
        if smoothed.pareto_k > HIGHEST_PARETO_K:
            draws = "" if corrects else " A few weights dwarf the rest, so none was applied."
            return [
                f"method={name!r} does not fit this posterior: Pareto k is "
                f"{smoothed.pareto_k:.2f}, above {HIGHEST_PARETO_K}.{draws} Do not rely on these "
                "draws; use method='nuts'."
            ]
        if worth < (self._ess or _FEWEST_EFFECTIVE):
            return [
                f"The draws of method={name!r} are worth only {worth:.0f} independent ones, since "
                "it fits this posterior poorly. Raise draws=, or use method='nuts'."
            ]
        return []


def _refuse_what_does_not_apply(
    engine: Approximator, chains: ChainSettings, settings: RunSettings
) -> None:
    for name in ("warmup", "thin"):
        if name in chains.given():
            raise ModelError(
                f"method={engine.name!r} runs no Markov chains, so {name}= does not apply."
            )
    for name in ("checkpoint", "executor"):
        if getattr(settings, name) is not None:
            raise ModelError(
                f"method={engine.name!r} is one short run in this process, so {name}= does not "
                "apply. Leave it out, or use method='nuts'."
            )

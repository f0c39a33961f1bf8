"""From a request for an approximation to a `Fit`, by Pareto-smoothed importance sampling."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping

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
from minippl.inference.running.weighing import Meter, Weighed, Weigher
from minippl.inference.transport.engine import check_transport, transport_note
from minippl.inference.transport.settling import Settled, settle
from minippl.jit.threads import helpers
from minippl.limits import check_memory
from minippl.results.fit import Fit
from minippl.results.importance import HIGHEST_PARETO_K

#: The draws of a fit by default, and the fewest proposals from which Pareto k is estimated.
_DRAWS = 1000
#: Proposals are added, in at most this many rounds, until they are worth this share of the draws.
_MOST_ROUNDS, _GOAL_SHARE = 10, 0.6
#: No round is added beyond this many numbers in all. Making one takes so many copies of it.
_MOST_NUMBERS, _COPIES = 10**8, 4
#: Weights that are worth fewer draws give noisy estimates.
_FEWEST_EFFECTIVE = 100
#: Short chains can fill in at most this share of the posterior.
_MOST_MISSED = 0.1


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
        check_transport(self._uses_transport)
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
        meter, began = Meter(session), time.perf_counter()
        rng = generator(session.seed, Stream.CHAINS)
        try:
            with helpers(session.threads - 1, 1), np.errstate(all="ignore"):
                approximation, settled = self._approximate(meter, rng)
                found = time.perf_counter()
                weigher = Weigher(self._origin.target, approximation, settled, meter, rng)
                weighed = weigher.weigh(self._round, self._most_rounds, self._goal)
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
            pareto_k=float(weighed.pareto_k),
            notes=[transport_note(settled.transport)] if settled else [],
        )
        self._resample_into(fit, weighed, generator(session.seed, Stream.RESAMPLING))
        tally = ChainState(0, rng)
        tally.events, tally.n_evals = meter.events, meter.calls
        fit.notes += approximation.notes
        fit.warnings += [
            *approximation.warnings,
            *weighed.warnings,
            *messages.chain_warnings([tally]),
        ]
        fit.warnings += self._origin.doubts(fit)
        return fit

    def _approximate(
        self, meter: Meter, rng: np.random.Generator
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

    def _resample_into(self, fit: Fit, weighed: Weighed, rng: np.random.Generator) -> None:
        target = self._origin.target
        chosen = systematic(weighed.weights, self._draws, rng)
        repeats = np.bincount(chosen)
        fit.sample_size = min(weighed.sample_size, self._draws**2 / float(repeats @ repeats))
        fit.unconstrained = weighed.x[chosen][None]
        fit.stats = {"lp": weighed.logp[chosen][None]}
        fit.draws = values_at(target, fit.unconstrained, rng)
        if self._origin.has_prior:
            scores.add_to_chains(fit, target)
        how = "corrected by importance sampling" if weighed.is_corrected else "left uncorrected"
        tails = " Short Markov chains filled in its tails." if weighed.missed is not None else ""
        fit.notes.append(f"An approximation, {how}, with Pareto k = {weighed.pareto_k:.2f}.{tails}")
        fit.warnings += self._doubts(weighed)

    def _doubts(self, weighed: Weighed) -> list[str]:
        name, worth = self._engine.name, weighed.sample_size
        unfit = f"method={name!r} does not fit this posterior:"
        advice = "Do not rely on these draws; use method='nuts'."
        if weighed.pareto_k > HIGHEST_PARETO_K:
            found = f"Pareto k is {weighed.pareto_k:.3g}, above {HIGHEST_PARETO_K}."
            if not weighed.is_corrected:
                found += " A few weights dwarf the rest, so none was applied."
            return [f"{unfit} {found} {advice}"]
        if (weighed.missed or 0) > _MOST_MISSED:
            return [
                f"{unfit} {weighed.missed:.0%} of it or more lies where the approximation hardly "
                f"reaches, which Pareto k does not show. {advice}"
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

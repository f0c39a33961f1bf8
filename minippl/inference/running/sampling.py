"""From a request for Markov chains to a `Fit`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from minippl.errors import ModelError
from minippl.inference.blocks import count_draws, first_draws, stacked
from minippl.inference.costs import STEP_OF_A_FIT
from minippl.inference.options import MOST_ITERATIONS, check_feasible
from minippl.inference.protocol import Block, Sampler
from minippl.inference.running import messages, scores, thinning
from minippl.inference.running.arguments import check_suits, engine_options, plain
from minippl.inference.running.extension import Extender, Outcome, Spending
from minippl.inference.running.origin import Origin
from minippl.inference.running.sampling_job import SamplingJob
from minippl.inference.running.session import Run, Session
from minippl.inference.running.settings import ChainSettings
from minippl.inference.running.sharing import share_warmup
from minippl.inference.running.starts import inits_by_chain
from minippl.inference.running.state import ChainState, Length
from minippl.inference.running.streams import Stream, generator
from minippl.inference.running.values import ragged_values, statistics_in, values_at, values_in
from minippl.jit.threads import helpers
from minippl.limits import check_memory, memory_limit
from minippl.results import wording
from minippl.results.findings import Finding, WrongGradient
from minippl.results.fit import Fit
from minippl.results.health import Health, examine
from minippl.target import PythonFunction

#: About how many statistics an engine records for each draw.
_STATISTICS = 8
#: The most that is held back from `max_evals` to look for the cause of a bad fit.
_INSPECTION_CALLS, _INSPECTION_SHARE = 300, 0.02
#: The operations in which time an engine in Python makes a call, and a target in Python answers.
_PYTHON_ENGINE_OVERHEAD, _PYTHON_TARGET_OVERHEAD = 1e6, 1e7


class ChainsRequest:
    """A checked request for Markov chains. `fewest_draws` raises the engine's default number."""

    def __init__(
        self,
        origin: Origin,
        engine: Sampler,
        options: Mapping[str, object],
        settings: ChainSettings,
        max_evals: int | None,
        fewest_draws: int = 1,
    ):
        self._origin, self._settings, self._max_evals = origin, settings, max_evals
        target, own = origin.target, engine_options(engine, options)
        check_suits(engine, target)
        budget = _chain_budget(engine, settings, max_evals)
        default_warmup, default_draws = engine.lengths(target, own, budget or None)
        length = Length(settings.draws or max(fewest_draws, int(default_draws)), settings.thin)
        self._job = SamplingJob(
            target=target,
            engine=engine,
            options=own,
            budget=budget,
            warmup=int(default_warmup) if settings.warmup is None else settings.warmup,
            warmup_is_default=settings.warmup is None,
            length=length,
            inits=inits_by_chain(settings.init, settings.chains, target),
        )
        # Each call of a black box may cost minutes or money, so it pays only when asked to.
        may_extend = settings.ess is not None or (settings.draws is None and not target.expensive)
        self._extender = Extender(length, settings.chains, settings.ess) if may_extend else None
        self._check_memory()
        if budget is None:
            check_feasible("thin", length.thin, MOST_ITERATIONS // length.draws)
        #: What a checkpoint must agree on. The number of draws, the goal and the budget may change.
        self.identity = {
            "method": engine.name,
            "chains": settings.chains,
            "warmup": settings.warmup,
            "thin": settings.thin,
            "init": plain(settings.init),
            **plain(own),
        }

    @property
    def _most_draws(self) -> int:
        return self._job.length.draws if self._extender is None else self._extender.most_draws

    def _bytes_of_blocks(self, draws: int) -> int:
        """The size of the points and statistics, with this many draws in each chain."""
        return 8 * self._settings.chains * draws * (self._job.target.dim + _STATISTICS)

    def _bytes_of(self, draws: int) -> int:
        """The most memory that such a fit takes."""
        values = sum(map(math.prod, self._job.target.shapes().values()))
        return self._bytes_of_blocks(draws) + 8 * self._settings.chains * draws * values

    def _check_memory(self) -> None:
        shapes, budget = self._job.target.shapes(), self._job.budget
        largest = max(shapes, key=lambda name: math.prod(shapes[name]))
        each = self._most_draws if budget is None else min(self._most_draws, budget)
        draws = self._settings.chains * each
        fewer = "draws= and thin=" if self._settings.ess is None else "a lower ess="
        check_memory(
            self._bytes_of(each),
            f"{draws:,} draws of {largest!r}, of shape {shapes[largest]}, and the rest",
            f"Keep fewer, with {fewer} or fewer chains=, or record less with mp.deterministic.",
        )

    def run(self, session: Session) -> Fit:
        """Sample, and return what there is when the chains finish or the session stops."""
        job, count = self._job, self._settings.chains
        if not job.target.dim:
            return self._draw_exactly(session)
        if session.checkpoint is not None:
            # A default may depend on the budget, or on the version: the first one stands.
            job = dataclasses.replace(job, warmup=session.checkpoint.remember("warmup", job.warmup))
            session.checkpoint.expect(self._bytes_of_blocks(self._most_draws))
        run = session.open(job, count, Stream.CHAINS, "chains")
        share_warmup(session, run)
        length = self._stored_length(run.states)
        while True:
            for state in run.states:
                state.extension = None if length == job.length else length
            run.finish()
            fit, used = self._collect(session, run, length)
            try:
                health = examine(fit.draws, fit.stats, fit.description, fit.unconstrained)
                decision = self._decide(session, run, length, fit, health)
                if isinstance(decision, Length):
                    length = decision
                    del fit  # its memory is needed
                    continue
                self._review(session, run, used, fit, health)
                self._report_extension(run, fit, length, health, decision)
            except BaseException as error:
                # The draws outlive this too, and an earlier cause is not hidden by it.
                session.stop.request(error)
            if session.stop.cause is None and not all(fit.shape):
                session.stop.request(ModelError(fit.warnings[0]))
            return self._with_scores(fit)

    def _draw_exactly(self, session: Session) -> Fit:
        """With every latent variable summed out, `constrain` needs no chain."""
        length = Length(self._most_draws, self._settings.thin)
        x = np.empty((self._settings.chains, length.draws, 0))
        fit = self._new_fit(session, length, {"x": x}, {"warmup": 0.0, "sampling": 0.0})
        fit.draws = self._job.target.constrain(x, generator(session.seed, Stream.DISCRETE))
        fit.warnings += wording.warnings(examine(fit.draws, {}, fit.description).findings)
        return self._with_scores(fit)

    def _with_scores(self, fit: Fit) -> Fit:
        if self._origin.has_prior and all(fit.shape):
            scores.add_to_chains(fit, self._job.target)
        return fit

    def _stored_length(self, states: Sequence[ChainState]) -> Length:
        """The length to run to: the first, unless a checkpoint holds an extension."""
        first = self._job.length
        # Chains are saved one by one, so some may not have heard of the latest extension.
        extensions = [state.extension for state in states if state.extension is not None]
        if not extensions:
            return first
        latest = max(extensions, key=lambda length: length.iterations)
        draws = first.draws if self._extender is None else max(first.draws, latest.draws)
        return Length(draws, latest.thin)

    def _new_fit(
        self, session: Session, length: Length, records: Block, seconds: Mapping[str, float]
    ) -> Fit:
        empty = np.empty((self._settings.chains, 0, self._job.target.dim))
        limits = {"ess": self._settings.ess, "max_evals": self._max_evals}
        return self._origin.new_fit(
            stats=statistics_in(records),
            unconstrained=records.get("x", empty),
            method=self._job.engine.name,
            seed=session.seed,
            options=self.identity | length._asdict() | limits,
            timings=self._origin.timings(seconds),
        )

    def _collect(self, session: Session, run: Run, length: Length) -> tuple[Fit, list[ChainState]]:
        """The draws as a fit that has yet to be checked, and the chains that ``fit[name]`` has."""
        target, states = self._job.target, run.states
        is_whole = all(map(self._job.reached_goal, states))
        chains = [self._kept_blocks(state, length, is_whole) for state in states]
        counts = [count_draws(blocks) for blocks in chains]
        used, count = _rectangle(counts)
        records = stacked([chains[i] for i in used], count)
        fit = self._new_fit(session, length, records, run.seconds)
        fit.n_evals = sum(state.n_evals for state in states)
        budget_sets_draws = self._settings.draws is None and bool(self._job.budget)
        fit.complete = is_whole or (budget_sets_draws and not session.stop.cause and all(counts))
        if not fit.complete:
            wanted = length.draws if length.thin == self._job.length.thin else None
            message = messages.incomplete(
                session, self._max_evals, counts, wanted, len(used), count
            )
            fit.warnings.append(message)
        fit.warnings += messages.chain_warnings(states)
        fit.notes += messages.warmup_notes(states)
        try:
            rng = generator(session.seed, Stream.DISCRETE)
            if len(set(counts)) == 1:
                assert fit.unconstrained is not None
                fit.draws = values_in(records) or values_at(target, fit.unconstrained, rng)
            else:
                fit.ragged = ragged_values(target, chains, rng)
                fit.draws = {
                    name: np.stack([values[i][:count] for i in used])
                    for name, values in fit.ragged.items()
                }
            if not fit.complete and any(state.warmup_blocks for state in states):
                fit.warmup_draws = ragged_values(target, [x.warmup_blocks for x in states], rng)
        except BaseException as error:
            session.stop.request(error)
        return fit, [states[i] for i in used]

    def _kept_blocks(self, state: ChainState, length: Length, is_whole: bool) -> list[Block]:
        first_thin = self._job.length.thin
        if length.thin == first_thin:
            # A checkpoint may hold more than is asked for now.
            return first_draws(state.blocks, length.draws)
        if is_whole:
            return thinning.thinned_to(state.blocks, first_thin, length)
        # Thinning an extension that was cut short would leave fewer draws than it began with.
        return thinning.unnumbered(state.blocks)

    def _decide(
        self, session: Session, run: Run, length: Length, fit: Fit, health: Health
    ) -> Length | Outcome | None:
        """What the chains do next. It is None if that is not the runner's choice."""
        if self._extender is None or session.stop.cause is not None or not all(fit.shape):
            return None
        if (outcome := self._extender.reason_to_stop(length, health)) is not None:
            return outcome
        if not all(map(self._job.reached_goal, run.states)):
            return Outcome.OUT_OF_BUDGET
        longer = self._extender.longer(length, health, self._spending(session, run, fit))
        if longer is None:
            return Outcome.OUT_OF_BUDGET
        # The draws that the chains hold by then are thinned into a copy.
        held = count_draws(run.states[0].blocks) + longer.draws
        size = self._bytes_of(longer.draws) + self._bytes_of_blocks(held)
        return longer if size < memory_limit() else Outcome.OUT_OF_MEMORY

    def _spending(self, session: Session, run: Run, fit: Fit) -> Spending:
        job, calls = self._job, fit.stats["n_evals"].mean(axis=1)
        left = None
        if job.budget is not None:
            spare = np.array([job.budget - state.n_evals for state in run.states])
            left = float((spare / np.maximum(calls, 1)).min())
        operations = self._operations_per_call(session, run.states[0], fit)
        return Spending(float(calls.sum()), operations, left)

    def _operations_per_call(self, session: Session, state: ChainState, fit: Fit) -> float:
        job = self._job
        if job.target.expensive:
            return 0.0  # unknown, and the user has asked for the calls
        chain = job.chain(state, session.stop)
        assert fit.unconstrained is not None
        operations = job.target.cost_at(fit.unconstrained[:, -1]) + STEP_OF_A_FIT.at(job.target.dim)
        if state.engine_state is not None:
            operations += job.engine.extra_operations(chain, state.engine_state)
        if isinstance(chain.function(job.engine.needs), PythonFunction):
            return operations + _PYTHON_TARGET_OVERHEAD
        return operations if job.engine.compiled else operations + _PYTHON_ENGINE_OVERHEAD

    def _review(
        self, session: Session, run: Run, used: Sequence[ChainState], fit: Fit, health: Health
    ) -> None:
        """Add the warnings of the checks, and what the engine has to say."""
        findings = [*health.findings]
        try:
            with helpers(session.threads - 1):
                findings += self._causes(session, fit, health)
        finally:
            fit.warnings += wording.warnings(findings)
        fit.warnings += self._origin.doubts(fit)
        states = [x.engine_state for x in used if x.is_consistent and x.engine_state is not None]
        if all(fit.shape) and len(states) == len(used):
            chain = run.job.chain(used[0], session.stop)
            # An engine advises on its own settings, none of which can mend a gradient.
            if not any(isinstance(finding, WrongGradient) for finding in findings):
                fit.warnings += self._job.engine.review(chain, states, fit.stats)
            fit.notes[:0] = self._job.engine.notes(chain, states)

    def _causes(self, session: Session, fit: Fit, health: Health) -> Sequence[Finding]:
        """Faults of the density itself that lie behind the findings. It adds its calls to `fit`."""
        is_stopped = session.stop.cause is not None
        if is_stopped or not health.findings or self._job.engine.needs != "logp_and_grad":
            return ()
        from minippl.inference.running.inspection import inspect_density

        assert fit.unconstrained is not None
        seen = inspect_density(
            self._job.target,
            fit.unconstrained,
            fit.stats,
            health,
            max_evals=None if self._max_evals is None else max(0, self._max_evals - fit.n_evals),
            is_stopped=lambda: session.stop.cause is not None,
        )
        fit.n_evals += seen.n_evals
        return seen.findings

    def _report_extension(
        self, run: Run, fit: Fit, length: Length, health: Health, outcome: Outcome | None
    ) -> None:
        ess, first, sentences = self._settings.ess, self._job.length, []
        if length != first:
            reached = min(state.iterations for state in run.states)
            sentences.append(messages.extended(first, length, reached, ess))
        if outcome is not None and outcome is not Outcome.PASSED:
            sentences.append(
                messages.not_extended(length != first, outcome, health, self._max_evals)
            )
        if sentences:
            fit.notes.append(" ".join(sentences))
        if ess is not None and outcome is not None and health.least_ess < ess:
            fit.warnings.append(messages.goal_missed(health, ess))


def _chain_budget(engine: Sampler, settings: ChainSettings, max_evals: int | None) -> int | None:
    """Each chain's share of `max_evals`."""
    if max_evals is None:
        return None
    if settings.draws is None and engine.needs == "logp_and_grad":
        # Such chains may spend all that they are given, and leave none to check a bad gradient.
        max_evals -= min(_INSPECTION_CALLS, int(_INSPECTION_SHARE * max_evals))
    return max_evals // settings.chains


def _rectangle(counts: list[int]) -> tuple[list[int], int]:
    """The chains and the length for `fit[name]`: the most chains that keep half the best area."""
    areas = {n: n * sum(other >= n for other in counts) for n in set(counts)}
    length = min(n for n, area in areas.items() if 2 * area >= max(areas.values()))
    return [i for i, n in enumerate(counts) if n >= length], length

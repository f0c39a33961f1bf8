"""Kernel HMC: trajectories run on a surrogate, and one call of the target judges their end.

The trajectories form a Markov chain that is reversible for the surrogate f. So accepting their end
with probability min(1, exp(Δ(log π - f))) leaves π exactly invariant, however wrong f is. Warm-up
is one survey (`surrogates/survey.py`) for all chains, which ends by freezing f.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from minippl.errors import unknown
from minippl.inference.parts.fast_moves import (
    Density,
    FastOptions,
    fast_notes,
    start_sweeps,
    then_sweep,
)
from minippl.inference.parts.metropolis import Stats, acceptance, iterated, start_state
from minippl.inference.parts.pseudo_marginal import watch_noise
from minippl.inference.protocol import Chain, Sampler, SharedWarmup, State
from minippl.inference.running.starts import Init
from minippl.inference.states import put_part, take_part
from minippl.inference.surrogates import doubts, moves, survey
from minippl.inference.surrogates.guesses import Guess, GuessOptions, first_guess
from minippl.results.diagnostics import rhat
from minippl.target import Target

_VARIANTS = ("regression", "lite", "finite")
#: A chain tunes its reach by itself, for this share of warm-up and at most so many iterations.
#: With noise that takes longer, since the noise has to be measured first.
_OWN_WARMUP, _OWN_NOISY_WARMUP = (0.1, 30), (0.5, 300)
#: Under a budget, at least this share of the warm-up goes to the surrogate, for its tails' sake.
_LEARNING_SHARE = 0.3
#: A move that the surrogate itself rejects costs no call. So that a budget is spent all the same,
#: chains aim at this many iterations for each call, and end when the calls do.
_ITERATIONS_PER_CALL = 2
#: The share of iterations that may stray without a warning.
_TOLERATED_STRAYS = 0.01
#: Chains whose log densities have a higher R-hat than this are not in one posterior.
_LOST_RHAT, _FEWEST_DRAWS = 1.2, 100


@dataclass(frozen=True)
class Options(GuessOptions, FastOptions):
    """The options of ``method="kmc"``."""

    #: How the surrogate is learned: from the density's values (``"regression"``), or from the
    #: draws alone by score matching, with kernels (``"lite"``) or Fourier features (``"finite"``).
    variant: str = "regression"

    def __post_init__(self) -> None:
        GuessOptions.__post_init__(self)
        FastOptions.__post_init__(self)
        if self.variant not in _VARIANTS:
            raise unknown("variant", self.variant, _VARIANTS)


def _lengths(target: Target, options: Options, budget: int | None) -> tuple[int, int]:
    if budget is None:
        draws = 1000 if options.variant == "regression" else 3000
        return survey.calls_to_learn(target.dim, options.variant), draws
    warmup = min(budget // 2, survey.most_calls(target.dim, options.variant))
    return warmup, _ITERATIONS_PER_CALL * budget


def _own_iterations(target: Target, warmup: int) -> int:
    share, most = _OWN_NOISY_WARMUP if target.noisy else _OWN_WARMUP
    return min(math.ceil(share * warmup), most)


def _start_survey(chain: Chain, inits: Sequence[Init], calls: int | None) -> State:
    survey.check_size(chain.target.dim, calls or 0, "kmc")
    plan = survey.Plan(calls, chain.warmup_is_default, int(_LEARNING_SHARE * (calls or 0)))
    return survey.start(chain, first_guess(chain, inits), plan)


def _handover(learned: State, index: int) -> State:
    """The surrogate, the survey's doubts, and one walker's place."""
    walker = index % learned["path"].shape[1]
    own = take_part(learned, "guide")
    own.update(x=learned["path"][-1, walker], logp=learned["path_values"][-1, [walker]])
    put_part(own, "doubt", take_part(learned, "doubt"))
    return {name: np.array(value) for name, value in own.items()}


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    state = start_state(x, out)
    if chain.shared is not None:
        state = {name: value.copy() for name, value in chain.shared.items()} | state
        start_sweeps(chain, state)
        return state
    survey.check_size(x.size, chain.warmup, "kmc")
    _survey_alone(chain, state, np.eye(x.size))
    return state


def _survey_alone(chain: Chain, state: State, factor: np.ndarray) -> None:
    """Begin a survey for what is left of this chain's warm-up."""
    calls = chain.warmup - _own_iterations(chain.target, chain.warmup) - int(state["iteration"])
    guess = Guess(state["x"][None], state["logp"], factor)
    plan = survey.Plan(max(calls, 0), False)
    _keep_survey(state, survey.start(chain, guess, plan))


def _keep_survey(state: State, learned: State) -> None:
    put_part(state, "survey", {} if learned["done"] else learned)
    if learned["done"]:
        state.update(_handover(learned, 0))


def _iterate(chain: Chain, state: State) -> Stats:
    if "survey.done" in state:
        learned = take_part(state, "survey")
        survey.report_values(
            chain, learned, chain.function("logp")(survey.wanted_points(learned)[0])
        )
        _keep_survey(state, learned)
        return {"n_evals": 1, "acceptance_rate": 0.0, "n_steps": 0, "strayed": False}
    return then_sweep(chain, state, lambda logp: _transition(chain, state, logp))


def _transition(chain: Chain, state: State, logp: Density) -> Stats:
    move = moves.propose(state, state["x"], chain.rng)
    is_new = bool(np.any(move.x != state["x"]))
    value = logp(move.x)[0] if is_new else math.nan
    rate = acceptance(value - state["logp"][0] - move.gain)
    if chain.rng.random() < rate:
        state.update(x=move.x, logp=np.array([value]))
    if move.is_hmc and state["iteration"] < chain.warmup:
        moves.tune_reach(state, rate)
    stats = {"n_steps": move.n_steps, "strayed": move.strayed}
    return {"n_evals": int(is_new), "acceptance_rate": rate, **stats}


def _migrate(chain: Chain, state: State, _version: int) -> State:
    """Earlier chains learned alone. One that is far into its warm-up keeps its surrogate."""
    gone = ("warmup_", "bfgs_", "climb_", "arrival", "first_draw", "next_fit")
    state = {name: value for name, value in state.items() if not name.startswith(gone)}
    if "ceiling" not in state or state["iteration"] < chain.warmup // 2:
        _survey_alone(chain, state, state["factor"])
    return state


def _review(_chain: Chain, states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
    found = doubts.warnings(take_part(states[0], "doubt"), "kmc", "The draws may be of one alone.")
    if not found and stats["lp"].shape[1] >= _FEWEST_DRAWS and rhat(stats["lp"]) > _LOST_RHAT:
        found.append(
            "kmc may not have found the posterior: its chains have not settled at one level of "
            f"the log density. {doubts.WAY_OUT}"
        )
    if (share := float(stats["strayed"].mean())) >= _TOLERATED_STRAYS:
        found.append(
            f"In {share:.0%} of its iterations kmc's trajectories left the region that its "
            "surrogate had learned. Only the random walk goes further, so the tails may be "
            "under-sampled. Give it a longer warmup=."
        )
    return found


ENGINE = watch_noise(
    Sampler(
        "kmc",
        _init,
        iterated(_iterate),
        options=Options,
        lengths=_lengths,
        review=_review,
        notes=fast_notes,
        state_version=3,
        migrate=_migrate,
        shared_warmup=SharedWarmup(
            _start_survey, survey.advance, _handover, _own_iterations, survey.progress
        ),
    )
)

"""The evidence of one peak in few calls: importance sampling, screened by a surrogate.

A survey (`surrogates/survey.py`) finds the peak and learns a surrogate. A heavy-tailed mixture is
fitted to its draws, and improved in trial rounds. Then many candidates are drawn from the mixture,
and the surrogate picks those that get a true call. Only these fresh calls enter the estimate of Z,
which is unbiased however poor the surrogate and the mixture are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from minippl.inference.blocks import joined
from minippl.inference.parts.student_mixture import StudentMixture, fit_mixture
from minippl.inference.protocol import Block, Chain, Estimate, Integrator, State
from minippl.inference.running.merging import systematic
from minippl.inference.running.starts import inits_by_chain
from minippl.inference.states import put_part, take_part
from minippl.inference.surrogates import doubts, survey
from minippl.inference.surrogates.guesses import GuessOptions, first_guess
from minippl.inference.surrogates.screening import screen
from minippl.inference.surrogates.surrogate import Surrogate
from minippl.results.bridging import effective_size
from minippl.results.fit import Fit
from minippl.results.importance import log_sum_exp, pareto_k_limit, pareto_smooth

#: With no `max_evals` it plans for this many calls, or for the second number per coordinate.
_USUAL_CALLS, _USUAL_CALLS_PER_DIM = 20_000, 2500
#: It may take this many times as many to reach a `tolerance`.
_TOLERANCE_GROWTH = 10
#: A run that has spent its calls and failed searches afresh once it has this many times as many.
_WORTH_A_NEW_SEARCH = 2
#: The most of the planned calls that the survey may take, and the most of the rest for trials.
_SURVEY_SHARE, _TRIALS_SHARE = 0.65, 0.4
#: Points are chosen in lots of a fixed size, each from this many times as many candidates.
_LOT, _CANDIDATES_PER_CALL = 128, 12
#: So many candidates are weighed by the surrogate alone, and so many of them join the fit of the
#: mixture. They count for at most the third number times the true points.
_FREE_CANDIDATES, _FREE_POINTS, _FREE_WORTH = 8000, 1500, 3
#: For that the surrogate's variance is raised by this share, over the root of the dimension.
_FLATTENING = 1.5
#: A trial has the first number of points, and the second for each coordinate.
_TRIAL_POINTS, _TRIAL_POINTS_PER_DIM = 256, 48
#: Trials end when their points are worth this share of their number, or so many have been made.
_GOOD_EFFICIENCY, _MOST_TRIALS = 0.5, 5
#: The error of log Z that it aims at by default, and the largest that still counts as converged.
_USUAL_ERROR, _LARGEST_ERROR = 0.02, 0.15
#: An error is not believed from fewer points, or while one has more than this share of the weight.
_FEWEST_POINTS, _LARGEST_SHARE = 1024, 0.01
#: Whatever their Pareto k, weights have no tail to speak of if the largest is within this many
#: times their mean, or within this share of their sum.
_HARMLESS_WEIGHT, _HARMLESS_SHARE = 5, 0.002
#: Weights that seem to have a tail get this many points, which often show that it ends.
_POINTS_FOR_A_TAIL = 8192
#: No likelihood is expected to exceed the highest seen by more than this, in logs.
_LIKELIHOOD_MARGIN = 10
_RECORDS = ("x", "logp", "log_weight", "chance")


@dataclass(frozen=True)
class SurrogateOptions(GuessOptions):
    """The options of ``method="surrogate"``."""

    #: Values to climb from, as a dict or a list of dicts. No other peak is then looked for.
    init: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.init, Fit) and self.fit is None:
            object.__setattr__(self, "fit", self.init)
            object.__setattr__(self, "init", None)
        super().__post_init__()


def _init(chain: Chain) -> State:
    survey.check_size(chain.target.dim, 0, "surrogate")
    _inits(chain)
    # So many of the first records are "dropped": they are of a search that was made afresh.
    return {"n_evals": np.array(0), "done": np.array(False), "dropped": np.array(0)}


def _inits(chain: Chain) -> tuple[Any, ...]:
    init = chain.options.init
    count = max(len(init), 1) if isinstance(init, list | tuple) else 1
    return inits_by_chain(init, count, chain.target)


def _usual_calls(chain: Chain) -> int:
    return max(_USUAL_CALLS, _USUAL_CALLS_PER_DIM * chain.target.dim)


def _advance(chain: Chain, state: State, calls: int) -> Block:
    budget = math.inf if chain.max_evals is None else chain.max_evals
    last_call = min(int(state["n_evals"]) + max(calls, 1), budget)
    if "queue" in state:
        _reconsider(chain, state)
    if "queue" not in state and budget:
        _survey(chain, state, calls)
    found: list[Block] = []
    while "queue" in state and state["n_evals"] < last_call and not _has_enough(chain, state):
        if not len(state["queue"]):
            state["queue"] = _next_lot(chain, state)
        most = (budget if chain.prefers_batches else last_call) - int(state["n_evals"])
        block = _evaluate(chain, state, int(min(most, _LOT)))
        if state["trial_lots"]:
            _add_to_trial(chain, state, block)
        else:
            found.append(block)
            state.update({x: np.append(state[x], block[x]) for x in ("log_weight", "chance")})
    has_enough = "queue" in state and _has_enough(chain, state)
    state["done"] = np.array(has_enough or state["n_evals"] >= budget)
    return joined(found)


def _reconsider(chain: Chain, state: State) -> None:
    """Under a larger budget, drop a mixture that has failed: more draws from it would not help."""
    planned = chain.max_evals or _usual_calls(chain)
    if planned < _WORTH_A_NEW_SEARCH * state["planned"]:
        return
    spent, error = state["n_evals"], _error(state["log_weight"], state["chance"])
    has_failed = error > _LARGEST_ERROR or state["doubt.rise"] or state["doubt.rhat"]
    if has_failed and state["planned"] - _LOT < spent <= planned / _WORTH_A_NEW_SEARCH:
        dropped = state["dropped"] + len(state["log_weight"])
        state.clear()
        state.update(n_evals=spent, done=np.array(False), dropped=dropped)
    state["planned"] = np.array(planned)


def _survey(chain: Chain, state: State, calls: int) -> None:
    learned = take_part(state, "survey")
    if learned:
        survey.advance(chain, learned, calls)
    else:
        state["planned"] = np.array(chain.max_evals or _usual_calls(chain))
        spent, guess = int(state["n_evals"]), first_guess(chain, _inits(chain))
        plan = survey.Plan(spent + int(_SURVEY_SHARE * (state["planned"] - spent)))
        learned = survey.start(chain, guess._replace(calls=spent + guess.calls), plan)
    state["n_evals"] = learned["n_evals"]
    put_part(state, "survey", {} if learned["done"] else learned)
    if learned["done"]:
        _begin_trials(chain, state, learned)


def _begin_trials(chain: Chain, state: State, learned: State) -> None:
    for name in ("guide", "doubt"):
        put_part(state, name, take_part(learned, name))
    draws, values = survey.draws(learned)
    points = draws.reshape(-1, chain.target.dim)
    left = int(state["planned"] - state["n_evals"])
    state.update(
        survey_calls=state["n_evals"],
        last_trial_call=state["n_evals"] + int(_TRIALS_SHARE * left),
        trials=np.array(0),
        known_points=points,
        known_weights=np.full(len(points), _worth(draws) / len(points)),
        # Neighbouring draws are alike, so whole walkers are held out.
        known_held_out=np.repeat(np.arange(len(draws)) % 3 == 0, draws.shape[1]),
        queue=np.empty((0, chain.target.dim + 3)),
        # The final points' records once more, from which `advance` finds the error so far.
        log_weight=np.empty(0),
        chance=np.empty(0),
    )
    mixture = _refit_mixture(state, chain.rng)
    state["level"] = np.median(values.ravel() - mixture.log_density(points))
    if (log_prior := _log_prior(chain, points)) is not None:
        state["highest_likelihood"] = np.max(values.ravel() - log_prior)
    _plan_trial(chain, state)


def _worth(draws: np.ndarray) -> float:
    """The number of independent draws that the walkers' are worth, along the slowest coordinate."""
    if draws.shape[1] < 8:
        return float(len(draws))
    return min(effective_size(draws[..., i]) for i in range(draws.shape[2]))


def _refit_mixture(state: State, rng: np.random.Generator) -> StudentMixture:
    """Fit it to the true points, and then also to the surrogate's tails, which cost no call."""
    known = points, weights, held_out = [
        state[f"known_{x}"] for x in ("points", "weights", "held_out")
    ]
    mixture = fit_mixture(points, weights, held_out, state["guide.factor"])
    candidates = mixture.draw(_FREE_CANDIDATES, rng)
    # A flatter density has its mass further along a bent ridge, where the largest weights arise.
    power = 1 / (1 + _FLATTENING / math.sqrt(points.shape[1]))
    log_weights = power * _heights(state, candidates) - mixture.log_density(candidates)
    if np.isfinite(log_weights).sum() > _FREE_POINTS:
        smoothed = pareto_smooth(log_weights)
        free = candidates[systematic(np.exp(smoothed.log_weights), _FREE_POINTS, rng)]
        worth = min(smoothed.sample_size, _FREE_POINTS, _FREE_WORTH * weights.sum())
        free, counts = np.unique(free, axis=0, return_counts=True)
        more = free, counts * worth / _FREE_POINTS, np.arange(len(free)) % 3 == 0
        points, weights, held_out = map(np.concatenate, zip(known, more))
        mixture = fit_mixture(points, weights, held_out, state["guide.factor"])
    put_part(state, "mixture", mixture._asdict())
    return mixture


def _heights(state: State, points: np.ndarray) -> np.ndarray:
    """The surrogate at these points, or -inf where it is plainly too high."""
    heights = Surrogate.from_state(take_part(state, "guide")).evaluate(points)[0]
    return np.where(heights < state["guide.ceiling"], heights, -np.inf)


def _plan_trial(chain: Chain, state: State) -> None:
    wanted = math.ceil((_TRIAL_POINTS + _TRIAL_POINTS_PER_DIM * chain.target.dim) / _LOT)
    lots = min(wanted, max(0, int(state["last_trial_call"] - state["n_evals"]) // _LOT))
    state["trial_lots"] = np.array(lots if state["trials"] < _MOST_TRIALS else 0)
    state["tried"] = np.empty((0, chain.target.dim + 1))


def _add_to_trial(chain: Chain, state: State, block: Block) -> None:
    state["tried"] = np.vstack([state["tried"], np.column_stack([block["x"], block["log_weight"]])])
    if len(state["tried"]) < state["trial_lots"] * _LOT:
        return
    points, log_weights = state["tried"][:, :-1], state["tried"][:, -1]
    efficiency = 0.0
    if log_weights.max() > -math.inf:
        efficiency = 1 / np.exp(2 * (log_weights - log_sum_exp(log_weights))).sum() / len(points)
        smoothed = pareto_smooth(log_weights)
        weights = np.exp(smoothed.log_weights) * smoothed.sample_size
        is_used = weights > 1e-4
        state.update(
            known_points=np.vstack([state["known_points"], points[is_used]]),
            known_weights=np.append(state["known_weights"], weights[is_used]),
            known_held_out=np.append(state["known_held_out"], np.arange(is_used.sum()) % 3 == 0),
            level=np.array(log_sum_exp(log_weights) - math.log(len(points))),
        )
        _refit_mixture(state, chain.rng)
    state["trials"] = state["trials"] + 1
    _plan_trial(chain, state)
    if efficiency > _GOOD_EFFICIENCY:
        state["trial_lots"] = np.array(0)


def _next_lot(chain: Chain, state: State) -> np.ndarray:
    """Rows of a point, its chance in the screening, the log density that it stands for, and a flag.

    The flag is 0 for a point that is dropped without a call.
    """
    mixture = StudentMixture(**take_part(state, "mixture"))
    candidates = mixture.draw(_LOT * _CANDIDATES_PER_CALL, chain.rng)
    log_q = mixture.log_density(candidates)
    chosen, chances = screen(_heights(state, candidates) - log_q, _LOT, chain.rng)
    points, log_q = candidates[chosen], log_q[chosen] + np.log(chances * _CANDIDATES_PER_CALL)
    log_survival = np.zeros(_LOT)
    if (log_prior := _log_prior(chain, points)) is not None:
        # Heavy tails would hand a black box absurd values. Where the prior alone leaves a point
        # next to no weight, it is called only by chance, and counts for more if it is.
        most = log_prior + state["highest_likelihood"] + _LIKELIHOOD_MARGIN - log_q
        log_survival = np.minimum(np.nan_to_num(most - state["level"], nan=-np.inf), 0)
        # Half are called in any case, so that a survey that has failed cannot stall the run.
        log_survival[np.argsort(log_survival, kind="stable")[_LOT // 2 :]] = 0.0
    survives = chain.rng.random(_LOT) < np.exp(log_survival)
    return np.column_stack([points, chances, log_q + survives * log_survival, survives])


def _log_prior(chain: Chain, points: np.ndarray) -> np.ndarray | None:
    """The prior's log density, if it is known apart and costs no call of a black box."""
    if "prior" not in chain.functions:
        prior = chain.target.without_likelihood()
        if prior is None or prior.expensive:
            return None
        chain.functions["prior"] = prior.bind("logp")
    return chain.functions["prior"].batch(points)[:, 0]


def _evaluate(chain: Chain, state: State, count: int) -> Block:
    """The records of the next few points in the queue."""
    rows, state["queue"] = np.split(state["queue"], [count])
    points, (chances, log_q, is_called) = rows[:, :-3], rows[:, -3:].T
    values, called = np.full(len(rows), -np.inf), np.flatnonzero(is_called)
    if len(called):
        values[called] = survey.cleaned(chain.map("logp", points[called])[:, 0])
    state["n_evals"] = state["n_evals"] + len(called)
    return {"x": points, "logp": values, "log_weight": values - log_q, "chance": chances}


def _error(log_weights: np.ndarray, chances: np.ndarray) -> float:
    """That of log Z: from the choice among the candidates, and from the candidates themselves."""
    count = len(log_weights)
    if np.count_nonzero(log_weights > -np.inf) < 2:
        return math.inf
    squares = np.exp(2 * (log_weights - log_sum_exp(log_weights)))
    of_choice = (count * squares.sum() - 1) / (count - 1)
    of_candidates = squares @ chances - 1 / (count * _CANDIDATES_PER_CALL)
    return math.sqrt(max(of_choice, 0) + max(of_candidates, 0))


def _largest_share(log_weights: np.ndarray) -> float:
    return math.exp(log_weights.max() - log_sum_exp(log_weights))


def _has_heavy_tail(log_weights: np.ndarray) -> bool:
    count = len(log_weights)
    if _largest_share(log_weights) < max(_HARMLESS_WEIGHT / count, _HARMLESS_SHARE):
        return False
    return pareto_smooth(log_weights).pareto_k > pareto_k_limit(count)


def _has_enough(chain: Chain, state: State) -> bool:
    """It is judged only between lots, so that it does not depend on how the work is split."""
    log_weights = state["log_weight"]
    if len(state["queue"]) or len(log_weights) < _FEWEST_POINTS:
        return False
    is_past_usual = bool(state["n_evals"] + _LOT > _usual_calls(chain))
    if _error(log_weights, state["chance"]) <= (chain.tolerance or _USUAL_ERROR):
        if is_past_usual or len(log_weights) >= _POINTS_FOR_A_TAIL:
            return True
        return _largest_share(log_weights) < _LARGEST_SHARE and not _has_heavy_tail(log_weights)
    most = _usual_calls(chain) * (_TOLERANCE_GROWTH if chain.tolerance else 1)
    return chain.max_evals is None and bool(state["n_evals"] + _LOT > most)


def _finish(chain: Chain, state: State, records: Block) -> Estimate:
    records = {name: records[name][int(state["dropped"]) :] for name in _RECORDS if name in records}
    doubt, log_weights = take_part(state, "doubt"), records.get("log_weight", np.empty(0))
    warnings = doubts.warnings(doubt, "surrogate", "Log Z may be that of one peak, and so too low.")
    count, is_possible = len(log_weights), log_weights > -np.inf
    if is_possible.sum() < 2:
        nothing = np.empty((0, chain.target.dim)), np.empty(0)
        return Estimate(math.nan, math.inf, False, *nothing, False, tuple(warnings))
    total, error = log_sum_exp(log_weights), _error(log_weights, records["chance"])
    pareto_k = pareto_smooth(log_weights).pareto_k
    is_precise = error <= max(_LARGEST_ERROR, chain.tolerance or 0)
    if not warnings and (doubt["rhat"] or not is_precise):
        sign = f"the chains of its search disagree (R-hat is {doubt['rhat']:.3g})"
        if not doubt["rhat"]:
            sign = f"its {count:,} final calls are worth only about {error**-2:.0f}"
        warnings.append(
            f"surrogate has not learned this posterior: {sign}, so log Z may be too low by more "
            f"than its error says. {doubts.WAY_OUT} Or use method='nested'."
        )
    if _has_heavy_tail(log_weights):
        warnings.append(
            f"The importance weights have a heavy tail (Pareto k = {pareto_k:.2f}), so log Z may "
            "be too low by more than its error says. The posterior may have a long tail, a funnel "
            "or another mode, which method='surrogate' does not suit. Use method='nested'."
        )
    details = {"pareto_k": pareto_k, "importance_draws": count}
    return Estimate(
        total - math.log(count),
        error,
        bool(is_precise and count >= _FEWEST_POINTS // 4),
        records["x"][is_possible],
        log_weights[is_possible] - total,
        in_cube=False,
        warnings=tuple(warnings),
        details=details | {"survey_calls": int(state["survey_calls"])},
        find_values=lambda: records["logp"][is_possible],
    )


def _progress(state: State) -> float:
    if "queue" not in state:
        learned = take_part(state, "survey")
        return _SURVEY_SHARE * survey.progress(learned) if learned else 0.0
    reached = min(1.0, _USUAL_ERROR / _error(state["log_weight"], state["chance"])) ** 2
    return _SURVEY_SHARE + (1 - _SURVEY_SHARE) * reached


ENGINE = Integrator(
    "surrogate",
    _init,
    _advance,
    _finish,
    needs="logp",
    options=SurrogateOptions,
    accepts_noise=True,
    progress=_progress,
    meets_tolerance=True,
)

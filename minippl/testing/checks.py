"""Checks of an engine against exact answers, with tolerances that come from Monte Carlo error."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.inference.blocks import joined
from minippl.inference.function_target import FunctionTarget
from minippl.inference.protocol import Approximator, Chain, Engine, Integrator, Sampler
from minippl.results.importance import HIGHEST_PARETO_K, pareto_smooth
from minippl.testing.driver import RunningChain, as_engine
from minippl.testing.problems import BOUNDED, CORRELATED, SKEWED, Problem

#: The chance that one comparison fails a correct engine. `check_engine` makes some forty.
_FALSE_ALARM = 1e-5
#: The standard errors by which an estimate from weighted points may be off.
_MOST_ERRORS = 4.5
#: The draws of an approximation that are checked.
_PROPOSALS = 20_000


def check_engine(engine: Engine | str, *, seed: int = 0, **options: Any) -> None:
    """Run every check that applies to this kind of engine."""
    found = as_engine(engine)
    if isinstance(found, Integrator):
        check_evidence(found, seed=seed, **options)
        return
    if isinstance(found, Approximator):
        _check_approximator(found, seed, options)
        return
    check_protocol(found, seed=seed, **options)
    check_invariance(found, seed=seed, **options)
    check_moments(found, seed=seed, **options)


def _check_approximator(engine: Approximator, seed: int, options: dict[str, Any]) -> None:
    """Weighted by the log density that it states, its draws must have a normal's moments."""
    rng, problem = np.random.default_rng(seed), CORRELATED
    chain = Chain(problem.target(), rng, engine.options(**options))
    x, log_q = engine.approximate(chain, problem.draw(rng, 4)).draw(_PROPOSALS, rng)
    smoothed = pareto_smooth(chain.map("logp", x)[:, 0] - log_q)
    subject = f"{engine.name!r} on the {problem.name} target"
    _require(smoothed.pareto_k < HIGHEST_PARETO_K, f"{subject} has k = {smoothed.pareto_k:.2f}.")
    white = np.linalg.solve(np.linalg.cholesky(problem.covariance), (x - problem.mean).T).T
    terms = np.exp(smoothed.log_weights)[:, None] * np.hstack([white, white**2 - 1])
    worst = np.max(np.abs(terms.sum(axis=0)) / np.linalg.norm(terms, axis=0))
    _require(worst < _MOST_ERRORS, f"A moment of {subject} is off by {worst:.1f} standard errors.")


def check_protocol(engine: Sampler | str, *, seed: int = 0, **options: Any) -> None:
    """Check what checkpoints, executors and ``max_evals`` rely on.

    The state is numeric arrays and nothing else is remembered; the rows do not depend on how the
    iterations are split; every call of the target is counted, and stays within `max_cost`.
    """
    calls = 0

    def logp(x: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        return SKEWED.logp(x)

    def start() -> RunningChain:
        target = FunctionTarget(SKEWED.mean.size, logp, SKEWED.grad)
        return RunningChain(engine, target, SKEWED.mean, warmup=150, seed=seed, **options)

    sizes = (1, 2, 58, 100, 39)
    run = start()
    calls = 0
    whole = run.advance(sum(sizes))
    for name in ("x", "n_evals"):
        _require(name in whole, f"The block has no {name!r}.")
    for name, rows in whole.items():
        _require(len(rows) == sum(sizes), f"{name!r} has {len(rows)} rows, not {sum(sizes)}.")
    counted, most = whole["n_evals"].sum(), whole["n_evals"].max()
    _require(counted == calls, f"'n_evals' adds up to {counted}, but {calls} calls were made.")
    _require(most <= run.engine.max_cost(run.chain), f"{most} calls at once exceed max_cost.")

    run, parts = start(), []
    for size in sizes:
        for name, array in run.state.items():
            numeric = isinstance(array, np.ndarray | np.generic) and array.dtype.kind in "biuf"
            _require(numeric, f"The state's {name!r} is not a numeric array.")
        run.state = copy.deepcopy(run.state)
        run.chain.rng, run.chain.functions = copy.deepcopy(run.chain.rng), {}
        parts.append(run.advance(size))
    for name, rows in joined(parts).items():
        same = np.array_equal(rows, whole[name], equal_nan=True)
        _require(same, f"{name!r} depends on how the iterations are split among calls of advance.")


def check_invariance(
    engine: Sampler | str,
    problem: Problem = SKEWED,
    *,
    starts: int = 1500,
    iterations: int = 4,
    widenings: Sequence[float] = (1.0, 1.5),
    warmup: int | None = None,
    seed: int = 0,
    **options: Any,
) -> None:
    """Check that exact draws are still exact draws after a few iterations of the tuned engine.

    Small steps hide a bias. So the engine is also tuned on a wider copy of the target, which
    leaves its steps too large and whatever else it has learned wrong: an exact engine only
    rejects more often. The starts are independent, so the error needs no autocorrelation.

    For each factor in `widenings`, `starts` exact draws of `problem` each make `iterations` moves.
    """
    rng, moved = np.random.default_rng(seed), []
    for widen in widenings:
        first, before = problem.draw(rng, 1)[0], problem.draw(rng, starts)
        run = RunningChain(engine, problem.target(widen), first, warmup=warmup, seed=rng, **options)
        run.warm_up().relocate(first, problem.target())
        after = np.empty_like(before)
        for start, end in zip(before, after):
            run.relocate(start)
            end[:] = run.advance(iterations)["x"][-1]
        moved.append(np.any(after != before, axis=1).mean())
        old, new = _invariants(problem, before), _invariants(problem, after)
        _require_zero_means(
            {name: new[name] - old[name] for name in old},
            f"{run.engine.name!r}, tuned on a target {widen:g} times as wide, does not leave the "
            f"{problem.name} target invariant",
            " If its state depends on the point through more than x and out, give it `relocate`.",
        )
    _require(max(moved) > 0.1, f"Only {max(moved):.1%} of the draws moved: too few to judge.")


def check_moments(
    engine: Sampler | str,
    problems: Sequence[Problem] = (SKEWED, CORRELATED, BOUNDED),
    *,
    precision: float = 0.03,
    max_draws: int = 2_500_000,
    warmup: int | None = None,
    seed: int = 0,
    **options: Any,
) -> None:
    """Check means, variances and covariances after the engine's own warm-up.

    Four chains run until every moment's standard error, from long batches, is below `precision`
    standard deviations. An engine too noisy to get there within `max_draws` fails.
    """
    rng = np.random.default_rng(seed)
    for problem in problems:
        runs = [
            RunningChain(engine, problem.target(), x, warmup=warmup, seed=child, **options)
            for x, child in zip(problem.draw(rng, 4), rng.spawn(4))
        ]
        subject = f"{runs[0].engine.name!r} on the {problem.name} target"
        draws = np.stack([run.warm_up().advance(1000)["x"] for run in runs])
        while True:
            batches = {
                name: values.reshape(8 * len(runs), -1).mean(axis=1)
                for name, values in problem.moment_errors(draws).items()
            }
            error = max(_standard_error(means) for means in batches.values())
            if error < precision:
                break
            affordable = 2 * len(runs) * draws.shape[1] <= max_draws
            _require(affordable, f"{subject} is too noisy to judge: the error is {error:.2g} sd.")
            more = np.stack([run.advance(draws.shape[1])["x"] for run in runs])
            draws = np.concatenate([draws, more], axis=1)
        _require_zero_means(batches, f"{subject} is biased")


def check_evidence(
    engine: Integrator | str,
    problems: Sequence[Problem] = (SKEWED, CORRELATED, BOUNDED),
    *,
    max_error: float = 0.25,
    seed: int = 0,
    **options: Any,
) -> None:
    """Check log Z against the engine's own error bar, and the moments of its weighted points.

    An error bar above `max_error` fails, since it would pass almost any answer.
    """
    found = as_engine(engine)
    if not isinstance(found, Integrator):
        raise ModelError(f"{found.name!r} is no evidence engine. Use check_moments.")
    for problem, rng in zip(problems, np.random.default_rng(seed).spawn(len(problems))):
        chain = Chain(problem.target(), rng, found.options(**options))
        state, blocks = found.init(chain), []
        while not state["done"]:
            blocks.append(found.advance(chain, state, 5000))
        estimate = found.finish(chain, state, joined(blocks))
        subject, error = f"{found.name!r} on the {problem.name} target", estimate.log_z_err
        _require(estimate.converged, f"{subject} did not converge.")
        _require(error < max_error, f"{subject} is too noisy to judge: the error is {error:.2g}.")
        _require(
            abs(estimate.log_z - problem.log_z) < _MOST_ERRORS * error,
            f"{subject} is biased: log Z is {estimate.log_z:.3f} ± {error:.3f}, "
            f"not {problem.log_z:.3f}.",
        )
        to_values = chain.target.prior_transform if estimate.in_cube else chain.target.constrain
        weights = np.exp(estimate.log_weights - estimate.log_weights.max())
        weights /= weights.sum()
        for name, values in problem.moment_errors(to_values(estimate.points)["x"]).items():
            bias = weights @ values
            # Doubled, because the points and their weights are not independent.
            spread = 2 * np.sqrt(np.sum((weights * (values - bias)) ** 2))
            failure = f"{subject} is biased: {name} is off by {bias:.2g}."
            _require(abs(bias) < _MOST_ERRORS * spread, failure)


def _invariants(problem: Problem, x: np.ndarray) -> dict[str, np.ndarray]:
    """Functions of the points, bounded so that their means are close to normal."""
    logp = np.array([problem.logp(point) for point in x])
    _require(np.all(np.isfinite(logp)), "The engine returned a point of zero density.")
    values = {**problem.moment_errors(x), "the log density": logp - problem.logp(problem.mean)}
    return {name: np.clip(value, -6, 6) for name, value in values.items()}


def _require_zero_means(samples: Mapping[str, np.ndarray], failure: str, hint: str = "") -> None:
    from scipy.special import stdtrit

    scores = {name: v.mean() / (_standard_error(v) or np.inf) for name, v in samples.items()}
    worst = max(scores, key=lambda name: np.nan_to_num(abs(scores[name]), nan=np.inf))
    limit = -stdtrit(samples[worst].size - 1, _FALSE_ALARM / 2)
    detail = f"{worst} is off by {scores[worst]:+.1f} standard errors"
    _require(abs(scores[worst]) < limit, f"{failure}: {detail}.{hint}")


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(values.size))


def _require(condition: Any, message: str) -> None:
    # Not `assert`, which Python drops under -O.
    if not condition:
        raise AssertionError(message)

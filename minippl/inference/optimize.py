"""The posterior mode: by L-BFGS where there is a gradient, and else by annealed Metropolis."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from minippl.errors import ModelError, unknown, warn
from minippl.inference import climb
from minippl.inference.metropolis import acceptance
from minippl.inference.options import check_count
from minippl.inference.protocol import Chain
from minippl.inference.running.arguments import integer_seed
from minippl.inference.running.starts import Start, find_start, inits_by_chain
from minippl.target import Target

_METHODS = {"l-bfgs": "logp_and_grad", "anneal": "logp"}
_OPTIONS = ("seed", "init", "method", "starts", "max_evals")
_STAGES, _SWEEPS_PER_STAGE = 15, 12
# A gain in log density that no one would care about.
_NEGLIGIBLE = 1e-3


class Mode(dict[str, Any]):
    """The values of the latent and deterministic variables at the highest point found."""

    #: The log joint density there, on the variables' own scales.
    log_prob: float
    #: Whether it is a peak. If not, a warning has said why.
    converged: bool
    n_evals: int


def optimize(
    target: Target,
    *,
    seed: Any = None,
    init: Any = None,
    method: str | None = None,
    starts: int | None = None,
    max_evals: int | None = None,
    **misspelt: Any,
) -> Mode:
    """Maximise the density on the variables' own scales, so with no Jacobian.

    `method` is ``"l-bfgs"`` or ``"anneal"``. The search is repeated from `starts` points: by
    default four random ones if calls are cheap, or one for each dict of values in `init`.
    """
    for name in misspelt:
        raise unknown("option", name, _OPTIONS)
    method = method or ("l-bfgs" if target.has("logp_and_grad") else "anneal")
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    if reason := target.lacks(_METHODS[method]):
        raise ModelError(f"{reason} method='anneal' needs no gradient.")
    if target.noisy:
        raise ModelError(
            "The highest value of a noisy likelihood is only its luckiest. Sample it with "
            "fit(method='rwmh'), or fix the simulator's seed and leave out noisy=True."
        )
    if starts is None:
        single = isinstance(init, Mapping) or target.expensive
        starts = len(init) if isinstance(init, list | tuple) else 1 if single else 4
    check_count("starts", starts)
    if max_evals is not None:
        check_count("max_evals", max_evals)

    rng = np.random.default_rng(integer_seed(seed))
    chain = Chain(target.without_jacobian(), rng, None, max_evals=max_evals)
    search = _Search(chain, _METHODS[method])
    doubt: str | None = f"max_evals={max_evals} ran out. Raise it, or pass these values as init=."
    with contextlib.suppress(_Spent), np.errstate(all="ignore"):
        for own in inits_by_chain(init, starts, target):
            start = search.start(own)
            if target.dim and method == "anneal":
                _anneal(search, start, target)
            elif target.dim:
                _ascend(search, start)
        doubt = _why_no_peak(search)
    if doubt:
        warn(f"optimize did not converge: {doubt}")
    for phrase, count in search.function.events.items():
        warn(f"In {search.calls:,} evaluations: {count} {phrase}.")

    mode = Mode({name: x[()] for name, x in target.constrain(search.x, rng).items()})
    mode.log_prob, mode.converged, mode.n_evals = float(search.out[0]), not doubt, search.calls
    return mode


class _Spent(Exception):
    """Ends the search when `max_evals` is reached."""


class _Search:
    """The density, with its calls counted and the best point remembered."""

    def __init__(self, chain: Chain, needs: str):
        self.chain, self.needs, self.function = chain, needs, chain.function(needs)
        self.x, self.out = np.zeros(chain.target.dim), np.array([-np.inf])
        self.calls, self.budget = 0, chain.max_evals or math.inf

    def start(self, init: Any) -> Start:
        if self.calls >= self.budget:
            raise _Spent
        if self.chain.max_evals is not None:
            self.chain.max_evals = int(self.budget) - self.calls
        start = find_start(self.chain, self.needs, init)
        self._note(start.x, start.out, start.calls)
        return start

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if np.array_equal(x, self.x):
            return self.out
        if self.calls >= self.budget:
            raise _Spent
        out = self.function(x)
        self._note(x, out, 1)
        return out

    def _note(self, x: np.ndarray, out: np.ndarray, calls: int) -> None:
        self.calls += calls
        if self.out[0] < out[0] < np.inf:
            self.x, self.out = x.copy(), out


def _ascend(search: _Search, start: Start) -> None:
    from scipy.optimize import minimize

    x, level = start.x, start.out[0]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        out = search(x)
        if np.isfinite(out).all():
            return -out[0], -out[1:]
        # SciPy's line search gives up on an infinity, but backs away from a poor finite value.
        return 1 + abs(level) - level, np.zeros(x.size)

    limits = {"ftol": 1e-15, "gtol": 1e-9, "maxcor": 30, "maxls": 50, "maxiter": 5000}
    for _ in range(10):  # a restart forgets curvature that has become misleading
        result = minimize(objective, x, jac=True, method="L-BFGS-B", options=limits)
        if not -result.fun > level + 1e-9:
            break
        x, level = result.x, -result.fun


def _anneal(search: _Search, start: Start, target: Target) -> None:
    """Sample the density to the power 1/T on the variables' own scales, as T falls toward 0."""
    rng, dim = search.chain.rng, start.x.size
    x, logp, steps = start.x, start.out[0], np.ones(dim)
    # At first, most of the moves that cross the prior should be possible.
    drops = np.abs([search(x + rng.standard_normal(dim))[0] - logp for _ in range(10)])
    hottest = max(3.0, np.median(drops[np.isfinite(drops)]) if np.isfinite(drops).any() else 0)
    best, highest = x, logp
    for temperature in np.geomspace(hottest, 0.3, _STAGES):
        # A hot density may have infinite mass, in which a chain would drift away for good.
        if logp < highest - 5 * dim * temperature:
            x, logp = best, highest
        for i in np.tile(np.arange(dim), _SWEEPS_PER_STAGE):
            y = x.copy()
            y[i] += steps[i] * np.clip(
                rng.standard_cauchy(), -20, 20
            )  # long jumps reach other peaks
            value = search(y)[0]
            jacobian = target.log_jacobian(y) - target.log_jacobian(x)
            rate = acceptance((value - logp) / temperature + jacobian)
            steps[i] *= math.exp(0.8 * (rate - 0.35))
            if rng.random() < rate:
                x, logp = y, value
            if logp > highest:
                best, highest = x, logp

    # Metropolis gains digits slowly, so the coldest stages climb. The Jacobian's fading pull lets
    # a mode on a bound be approached from inside.
    state = {"x": best, "factor": np.diag(np.minimum(steps, 1e3))}
    for temperature in (1e-1, 1e-4, 1e-7):
        state["logp"] = search(state["x"]) / temperature + target.log_jacobian(state["x"])
        climb.start_climb(state, tolerance=0.01)
        give_up = search.calls + 200 * (dim + 2)
        while climb.is_climbing(state) and search.calls < give_up:
            points = climb.wanted_points(state)
            values = [search(y)[0] / temperature + target.log_jacobian(y) for y in points]
            climb.report_values(state, np.array(values))
        climb.stop_climb(state)
        state["factor"] *= 0.03


def _why_no_peak(search: _Search) -> str | None:
    """Look for higher ground along the axes, which a gradient near a kink cannot rule out."""
    x, out, labels = search.x, search.out, search.chain.target.labels
    steepest = np.argsort(-np.abs(out[1:]))[:10] if out.size > 1 else range(x.size)
    for i in steepest:
        for step in (1e-2, -1e-2, 1.0, -1.0):
            value = search(x + step * np.eye(1, x.size, i)[0])[0]
            if value > out[0] + _NEGLIGIBLE or abs(x[i]) > 1e50:
                return (
                    f"the density still rises along {labels[i]}. It may have no mode, as when a "
                    "scale can shrink to zero in a centred hierarchy, or a prior is flat."
                )
    return None

"""The posterior mode: by L-BFGS where there is a gradient, and else by annealed Metropolis."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError, unknown, warn
from minippl.inference.options import MOST_RUNS, check_feasible, optional_number, whole_number
from minippl.inference.parts import difference_bfgs
from minippl.inference.parts.lbfgs import maximise
from minippl.inference.parts.metropolis import acceptance, tuned_step
from minippl.inference.parts.peak_shape import on_own_scale, peak_factor
from minippl.inference.parts.pinned import Pinned
from minippl.inference.protocol import Chain
from minippl.inference.running.settings import integer_seed
from minippl.inference.running.starts import Init, Start, find_start, inits_by_chain
from minippl.limits import check_memory
from minippl.results import elements
from minippl.results.description import Description
from minippl.target import PythonFunction, Target

_METHODS = {"l-bfgs": "logp_and_grad", "anneal": "logp"}
_OPTIONS = ("seed", "init", "method", "starts", "max_evals", "fixed")
# L-BFGS goes on until rounding stops it. A restart forgets curvature that has become misleading.
_LBFGS_TOLERANCE, _LBFGS_MEMORY, _LBFGS_CALLS, _LBFGS_RESTARTS = 1e-13, 30, 5000, 10
_STAGES, _SWEEPS_PER_STAGE = 15, 12
# Annealing begins no colder than the first, and ends at the second.
_LEAST_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 3.0, 0.3
_ACCEPTANCE_GOAL, _TUNING_GAIN = 0.35, 0.8
# Jumps are Cauchy, so that some reach other peaks, but at most this many steps long.
_LONGEST_JUMP = 20
# Each of these narrows the peak a thousand times in variance, and so 30 times in width.
_POLISHING_TEMPERATURES, _NARROWING = (1e-1, 1e-4, 1e-7), 0.03
# A gain in log density that no one would care about.
_NEGLIGIBLE = 1e-3
# Finding a covariance holds about this many matrices of its size.
_MATRICES = 6
# Higher ground is sought by short and long steps along this many of the steepest coordinates.
_STEEPEST, _SHORT_STEP = 10, 1e-2


class Mode(dict[str, Any]):
    """The values of the latent and deterministic variables at the highest point found."""

    #: The log joint density there, on the variables' own scales.
    log_prob: float
    #: Whether it is a peak. If not, a warning has said why.
    converged: bool
    #: The evaluations of the density that the search took.
    n_evals: int
    #: The elements of the latents that were not fixed, in the order of `covariance`.
    labels: list[str]
    _find_covariance: Callable[[], np.ndarray] | None = None

    @cached_property
    def covariance(self) -> np.ndarray:
        """Minus the inverse Hessian of the log density there, on the variables' own scales.

        It is computed when first asked for, which takes a black box some 3 d² further calls.
        """
        if self._find_covariance is None:
            raise ModelError("Ask for the covariance before pickling a mode: it needs the model.")
        return self._find_covariance()

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_find_covariance"}


def optimize(
    target: Target,
    description: Description | None = None,
    *,
    seed: Any = None,
    init: Init | Sequence[Init] = None,
    method: str | None = None,
    starts: int | None = None,
    max_evals: int | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    **misspelt: object,
) -> Mode:
    """Maximise the density on the variables' own scales, so with no Jacobian.

    `method` is ``"l-bfgs"`` or ``"anneal"``. The search is repeated from `starts` points: by
    default four random ones if calls are cheap, or one for each dict of values in `init`.
    `fixed` holds some latents, or elements of them, at given values.
    """
    for name in misspelt:
        raise unknown("option", name, _OPTIONS)
    description = description or Description(latents=target.latents)
    if fixed is not None and fixed != {}:
        target = Pinned(target, fixed)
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
    starts, max_evals = whole_number("starts", starts), optional_number("max_evals", max_evals)
    check_feasible("starts", starts, MOST_RUNS)

    rng = np.random.default_rng(integer_seed(seed))
    chain = Chain(target.without_jacobian(), rng, None, max_evals=max_evals)
    search = _Search(chain, _METHODS[method])
    doubt: str | None = f"max_evals={max_evals} ran out. Raise it, or pass these values as init=."
    with contextlib.suppress(_OverBudget), np.errstate(all="ignore"):
        for own in inits_by_chain(init, starts, target):
            start = search.start(own)
            if target.dim and method == "anneal":
                _polish(search, target, *_anneal(search, start, target))
            elif target.dim:
                _ascend(search, start)
        doubt = _why_no_peak(search)
    if doubt:
        warn(f"optimize did not converge: {doubt}")
    for phrase, count in search.function.events.items():
        warn(f"In {search.calls:,} evaluations: {count} {phrase}.")

    mode = Mode({name: x[()] for name, x in target.constrain(search.x, rng).items()})
    mode.log_prob, mode.converged, mode.n_evals = float(search.out[0]), not doubt, search.calls
    draws = {name: np.asarray(x)[None, None] for name, x in mode.items()}
    summed = set(target.latents) - {coordinate.variable for coordinate in target.coordinates}
    left_out = summed | set(fixed or ())
    names = [name for name in elements.latent_names(draws, description) if name not in left_out]
    labels = elements.labels(elements.select(draws, names), description)
    is_free = [label not in (fixed or ()) for label in labels]
    mode.labels = [label for label, free in zip(labels, is_free) if free]
    mode._find_covariance = partial(_covariance, search, description, names, is_free)
    return mode


def _covariance(
    search: _Search, description: Description, names: list[str], is_free: list[bool]
) -> np.ndarray:
    target, x = search.chain.target, search.x.copy()
    kinds = np.array([coordinate.kind for coordinate in target.coordinates])
    if "discrete" in kinds:
        raise ModelError("There is no covariance for a discrete latent. Hold it with fixed=.")
    check_memory(
        _MATRICES * 8 * x.size**2, f"The covariance of {x.size:,} parameters", "Use fit()."
    )
    # An angle is a point of the plane, whose radius means nothing: only its tangent is an axis.
    basis, angles = np.eye(x.size), np.flatnonzero(kinds == "angle")
    across, up = angles[::2], angles[1::2]
    basis[across, across], basis[up, across] = -x[up], x[across]
    held = np.append(up, np.flatnonzero(kinds == "spare"))
    basis, labels = np.delete(basis, held, axis=1), np.delete(target.labels, held).tolist()
    if not labels:
        return np.zeros((sum(is_free),) * 2)

    def density(z: np.ndarray) -> np.ndarray:
        out = search.function(x + basis @ z)
        return np.append(out[0], out[1:] @ basis) if out.size > 1 else out

    # The prior has the same latents, and calls no black box for the derived values.
    prior = (target.expensive and target.without_likelihood()) or target

    def values(z: np.ndarray) -> np.ndarray:
        found = prior.constrain(np.vstack([x, x + z @ basis.T]), np.random.default_rng(0))
        columns = []
        for name in names:
            changes = (found[name][1:] - found[name][0]).reshape(len(z), -1)
            if name in description.periodic:
                period = np.ptp(description.periodic[name])
                changes = (changes + period / 2) % period - period / 2
            columns.append(changes)
        return np.hstack(columns)[:, is_free]

    origin = np.zeros(len(labels))
    return on_own_scale(values, origin, peak_factor(density, origin, labels))


class _OverBudget(Exception):
    """Ends the search when `max_evals` is reached."""


class _Search:
    """The density, with its calls counted and the best point remembered."""

    def __init__(self, chain: Chain, needs: str):
        self.chain, self.needs, self.function = chain, needs, chain.function(needs)
        self.x, self.out = np.zeros(chain.target.dim), np.array([-np.inf])
        self.calls, self.budget = 0, chain.max_evals or math.inf

    def start(self, init: Init) -> Start:
        if self.calls >= self.budget:
            raise _OverBudget
        if self.chain.max_evals is not None:
            self.chain.max_evals = int(self.budget) - self.calls
        start = find_start(self.chain, self.needs, init)
        self._note(start.x, start.out, start.calls)
        return start

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if np.array_equal(x, self.x):
            return self.out
        if self.calls >= self.budget:
            raise _OverBudget
        out = self.function(x)
        self._note(x, out, 1)
        return out

    def _note(self, x: np.ndarray, out: np.ndarray, calls: int) -> None:
        self.calls += calls
        if self.out[0] < out[0] < np.inf:
            self.x, self.out = x.copy(), out


def _ascend(search: _Search, start: Start) -> None:
    function = PythonFunction(search, start.x.size, start.out.size)
    x, out = start.x, start.out
    for _ in range(_LBFGS_RESTARTS):
        ascent = maximise(
            function,
            x,
            out,
            tolerance=_LBFGS_TOLERANCE,
            max_calls=_LBFGS_CALLS,
            memory=_LBFGS_MEMORY,
        )
        if not ascent.out[0] > out[0] + 1e-9:
            break
        x, out = ascent.x, ascent.out


def _anneal(search: _Search, start: Start, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """Sample the density to the power 1/T on the variables' own scales, as T falls toward 0.

    Returns the highest point seen, and the last step along each coordinate.
    """
    rng, dim = search.chain.rng, start.x.size
    x, logp, steps = start.x, start.out[0], np.ones(dim)
    # At first, most of the moves that cross the prior should be possible.
    drops = np.abs([search(x + rng.standard_normal(dim))[0] - logp for _ in range(10)])
    typical_drop = np.median(drops[np.isfinite(drops)]) if np.isfinite(drops).any() else 0
    hottest = max(_LEAST_FIRST_TEMPERATURE, typical_drop)
    best, highest = x, logp
    for temperature in np.geomspace(hottest, _LAST_TEMPERATURE, _STAGES):
        # A hot density may have infinite mass, in which a chain would drift away for good.
        if logp < highest - 5 * dim * temperature:
            x, logp = best, highest
        for i in np.tile(np.arange(dim), _SWEEPS_PER_STAGE):
            y = x.copy()
            y[i] += steps[i] * np.clip(rng.standard_cauchy(), -_LONGEST_JUMP, _LONGEST_JUMP)
            value = search(y)[0]
            jacobian = target.log_jacobian(y) - target.log_jacobian(x)
            rate = acceptance((value - logp) / temperature + jacobian)
            steps[i] = tuned_step(steps[i], rate, _ACCEPTANCE_GOAL, _TUNING_GAIN)
            if rng.random() < rate:
                x, logp = y, value
            if logp > highest:
                best, highest = x, logp
    return best, steps


def _polish(search: _Search, target: Target, x: np.ndarray, steps: np.ndarray) -> None:
    """Metropolis gains digits slowly, so BFGS takes the coldest stages.

    The Jacobian's fading pull lets a mode on a bound be approached from inside.
    """
    state = {"x": x, "factor": np.diag(np.minimum(steps, 1e3))}
    for temperature in _POLISHING_TEMPERATURES:
        state["logp"] = search(state["x"]) / temperature + target.log_jacobian(state["x"])
        difference_bfgs.start(state, tolerance=0.01)
        give_up = search.calls + 200 * (x.size + 2)
        while difference_bfgs.is_running(state) and search.calls < give_up:
            points = difference_bfgs.wanted_points(state)
            values = [search(y)[0] / temperature + target.log_jacobian(y) for y in points]
            difference_bfgs.report_values(state, np.array(values))
        difference_bfgs.stop(state)
        state["factor"] *= _NARROWING


def _why_no_peak(search: _Search) -> str | None:
    """Look for higher ground along the axes, which a gradient near a kink cannot rule out."""
    x, out, labels = search.x, search.out, search.chain.target.labels
    for i, step in _trial_steps(out[1:], x.size):
        value = search(x + step * np.eye(1, x.size, i)[0])[0]
        if value > out[0] + _NEGLIGIBLE or abs(x[i]) > 1e50:
            return (
                f"the density still rises along {labels[i]}. It may have no mode, as when a "
                "scale can shrink to zero in a centred hierarchy, or a prior is flat."
            )
    return None


def _trial_steps(gradient: np.ndarray, dim: int) -> Iterator[tuple[int, float]]:
    """Coordinates, and steps along them. Without a gradient, all are tried."""
    order = np.argsort(-np.abs(gradient)).tolist()
    for i in order[:_STEEPEST] or range(dim):
        for step in (_SHORT_STEP, -_SHORT_STEP, 1.0, -1.0):
            yield i, step
    # Deep in a funnel the steepest slopes are its walls, and the way on is among the others.
    for i in order[_STEEPEST:]:
        if abs(gradient[i]) * _SHORT_STEP > _NEGLIGIBLE:
            yield i, math.copysign(_SHORT_STEP, gradient[i])

"""Start points for Markov chains: on the prior's scale, and where the posterior has its mass.

`plan_starts` does, once for a whole fit, the work that the chains share. `find_start` then gives
each chain a point of its own.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from minippl.errors import ModelError, warn
from minippl.inference.parts.basins import BasinSearch, Region
from minippl.inference.protocol import Chain
from minippl.inference.running.watching import WatchedChain
from minippl.results.fit import Fit
from minippl.target import BoundFunction, Target

Init = Mapping[str, Any] | None

_PRIOR_DRAWS = 32
_TRIES_IN_BOX = 10
_MOST_TRIES = 200
#: The draws from the prior that are looked at for each try, where calls are cheap.
_SCREENED = 30
# A log density this low may come of an exponential, or of a scale that is far off.
_ABSURD = -1e6
# Below this a round number is a stand-in for -inf, and the prior's terms are lost in its rounding.
_HIGHEST_FLOOR = -1e20
_SHRINKAGE, _MOST_SHRINKS = 0.2, 8
# The search may take about as many calls as a fit does, and this share of `max_evals`.
_SEARCH_CALLS, _SEARCH_SHARE = 40_000, 0.25
_MOST_RUNS = 1000
# After this many calls with no finite density, the chains are left to find one or to say why not.
_FRUITLESS_CALLS = 200
# The sizes of the box that its runs start in, by turns; None is the prior. Even the shortest search
# has as many runs from the box itself as a fit has chains, so it sees what they would have seen.
_SEARCH_ROTA = (1.0, None, 1.0, None, 1.0, None, 1.0, 0.2, 1.0, None, 2.0, None, None, None)
# Calls that take longer than this many seconds are each followed by a look for Ctrl-C.
_SLOW_CALL = 1e-3
_RIVAL_MODES = (
    "separate modes were found in the search for start points, and the chains began in the "
    "heaviest. So few runs reached it that a heavier one may have been missed: narrow the prior, "
    "compare other seeds, or use method='nested'"
)


class InitWithSpares(dict[str, Any]):
    """Start values, and others to try in turn where the density is zero: an ensemble's walkers."""

    def __init__(self, values: Mapping[str, Any], spares: Sequence[Mapping[str, Any]] = ()):
        super().__init__(values)
        self.spares = spares


class Start(NamedTuple):
    """A point with a finite density, the function's output there, and what finding it took."""

    x: np.ndarray
    out: np.ndarray
    calls: int
    call_seconds: float
    warnings: tuple[str, ...] = ()


class Box(NamedTuple):
    """The cube of ±1 around the origin, moved and narrowed where the prior says so."""

    centre: np.ndarray
    half_width: np.ndarray

    def draw(self, rng: np.random.Generator, size: float = 1.0) -> np.ndarray:
        """A uniform draw from the box, enlarged `size` times."""
        return self.centre + self.half_width * rng.uniform(-size, size, self.centre.size)


class StartPlan(NamedTuple):
    """Where the chains of one fit start."""

    box: Box
    #: The chains take these in turn. One that gets None, or none at all, starts in the box.
    regions: Sequence[Region | None] = ()
    #: The search's calls of the target, shared out among the chains.
    calls: Sequence[int] = ()
    #: The number of modes that it found, if it may well have missed the heaviest; or else 0.
    rival_modes: int = 0


def inits_by_chain(init: object, chains: int, target: Target) -> tuple[Init, ...]:
    """The user's start values for each chain, once the target has accepted them."""
    if init is None:
        return (None,) * chains
    if isinstance(init, Fit):
        return _draws_of(init, chains, target)
    inits = [init] * chains if isinstance(init, Mapping) else init
    if not isinstance(inits, Sequence) or not all(isinstance(one, Mapping) for one in inits):
        example = target.latents[0] if target.latents else "mu"
        raise ModelError(
            f"init must be a dict of values, such as {{{example!r}: 1.0}}, or a list with one such "
            f"dict per chain, not {init!r}."
        )
    if len(inits) != chains:
        raise ModelError(f"init has {len(inits)} entries for {chains} chains. Give one per chain.")
    derived = target.shapes().keys() - target.latents
    if ignored := next((one for one in inits if one and derived.issuperset(one)), None):
        warn(
            f"init= has no effect: it gives only derived values ({', '.join(ignored)}). The latent "
            f"variables are {', '.join(target.latents)}."
        )
    return tuple(inits)


def _draws_of(fit: Fit, chains: int, target: Target) -> tuple[Init, ...]:
    """Draws from all over an earlier fit, of the variables that it shares with this target."""
    names, count = [name for name in target.latents if name in fit], math.prod(fit.shape)
    if not (names and count):
        raise ModelError(f"The fit in init= has no draws of {', '.join(target.latents)}.")
    places = (divmod(((k + 1) * count - 1) // chains, fit.shape[1]) for k in range(chains))
    return tuple({name: np.asarray(fit[name])[place] for name in names} for place in places)


def plan_starts(chain: WatchedChain, needs: str, inits: Sequence[Init]) -> StartPlan:
    """Find the prior's scale and, if the chains have cheap gradients and no `inits`, the modes."""
    target, rng = chain.target, chain.rng
    draws = target.draw_prior(_PRIOR_DRAWS, rng)
    box = prior_box(draws)
    is_cheap = needs == "logp_and_grad" and not (target.expensive or target.noisy)
    if not is_cheap or any(init is not None for init in inits):
        return StartPlan(box)

    budget = min(_SEARCH_CALLS, _SEARCH_SHARE * (chain.max_evals or math.inf))
    basins = BasinSearch(box.half_width, rng)
    for x, in_box in itertools.islice(_search_starts(target, box, draws, rng), _MOST_RUNS):
        if basins.is_finished or basins.calls + basins.MAX_COST + _MOST_SHRINKS >= budget:
            break
        if not basins.runs and basins.calls > _FRUITLESS_CALLS:
            break
        chain.stop.check()
        function, began = chain.function("logp_and_grad"), time.perf_counter()
        out = function(x)
        chain.watching = time.perf_counter() - began > _SLOW_CALL
        function = chain.function("logp_and_grad")
        with np.errstate(all="ignore"):
            x, out, calls = _shrunk(function, box, x, out, _MOST_SHRINKS)
            basins.calls += 1 + calls
            if np.isfinite(out).all():
                basins.explore(function, x, out, in_box)
    shares = [(basins.calls + i) // len(inits) for i in range(len(inits))]
    return StartPlan(box, basins.regions(), shares, basins.rival_modes)


def prior_box(draws: np.ndarray) -> Box:
    """The box for a prior with these unconstrained draws.

    A vague prior says little about the posterior, so it leaves the box at the origin.
    """
    ordered, count = np.sort(draws, axis=0), len(draws)
    lowest, median, highest = ordered[0], ordered[count // 2], ordered[-1]
    with np.errstate(over="ignore", invalid="ignore"):
        span, quartile_gap = highest - lowest, ordered[3 * count // 4] - ordered[count // 4]
        # Two standard deviations of a normal prior, and more of one with a spike and long tails.
        half_width = np.fmin(np.maximum(1.5 * quartile_gap, span / 8), 1.0)
        excludes_origin = (half_width < 1) | (np.maximum(lowest, -highest) > span / 2)
    is_known = quartile_gap > 0
    return Box(np.where(is_known & excludes_origin, median, 0.0), np.where(is_known, half_width, 1))


def _search_starts(
    target: Target, box: Box, draws: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, bool]]:
    """Points, and whether each is from the box or the prior: either may lead to false modes."""
    unused = list(draws)
    units = _in_opposite_pairs(target.dim, rng)
    for size in itertools.cycle(_SEARCH_ROTA):
        if size is not None:
            yield box.centre + size * box.half_width * next(units), True
        else:
            unused = unused or list(target.draw_prior(_PRIOR_DRAWS, rng))
            yield unused.pop(), False


def _in_opposite_pairs(dim: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Points of the cube of ±1. A pair is sure to find both of two modes that differ in sign."""
    while True:
        yield (point := rng.uniform(-1, 1, dim))
        yield -point


def _shrunk(
    function: BoundFunction, box: Box, x: np.ndarray, out: np.ndarray, max_calls: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """A point drawn toward the box's centre for as long as that cures an absurd density.

    Large predictors under an exponential make one, and a chain would take an age to come down.
    """
    calls = 0
    while calls < max_calls and not (out[0] > _ABSURD and np.isfinite(out).all()):
        nearer = box.centre + _SHRINKAGE * (x - box.centre)
        nearer_out = function(nearer)
        calls += 1
        is_better = np.isfinite(nearer_out).all() and nearer_out[0] > out[0] / 10
        if np.isfinite(out).all() and not is_better:
            break
        x, out = nearer, nearer_out
    return x, out, calls


def find_start(
    chain: Chain, needs: str, init: Init, plan: StartPlan | None = None, index: int = 0
) -> Start:
    """A point for the chain of this `index`, at which the function `needs` is finite.

    Its calls include the chain's share of those that the plan took.
    """
    plan = plan or StartPlan(prior_box(chain.target.draw_prior(_PRIOR_DRAWS, chain.rng)))
    shared_calls = plan.calls[index] if plan.calls else 0
    if isinstance(chain, WatchedChain):
        chain.calls += shared_calls
    if plan.regions and (region := plan.regions[index % len(plan.regions)]) is not None:
        start = _start_in_region(chain, needs, region)
    else:
        start = _start_in_box(chain, needs, init, plan.box)
    warnings = (f"{plan.rival_modes} {_RIVAL_MODES}.",) if plan.rival_modes else ()
    return start._replace(calls=start.calls + shared_calls, warnings=warnings)


def scattered_starts(chain: Chain, needs: str, inits: Sequence[Init]) -> np.ndarray:
    """A row for each of `inits`, with no search. Those left open come in opposite pairs."""
    box = prior_box(chain.target.draw_prior(_PRIOR_DRAWS, chain.rng))
    points: list[np.ndarray] = []
    for index, init in enumerate(inits):
        if index % 2 and init is None:
            opposite = 2 * box.centre - points[-1]
            out = chain.function(needs)(opposite)
            if np.isfinite(out).all() and out[0] > _ABSURD:
                points.append(opposite)
                continue
        points.append(_start_in_box(chain, needs, init, box).x)
    return np.array(points)


def _start_in_box(chain: Chain, needs: str, init: Init, box: Box) -> Start:
    start = _first_finite(chain, needs, init, box)
    if init is not None:
        return start
    calls_left = min(_MOST_SHRINKS, (chain.max_evals or math.inf) - start.calls)
    x, out, calls = _shrunk(chain.function(needs), box, start.x, start.out, int(calls_left))
    return Start(x, out, start.calls + calls, start.call_seconds)


def _start_in_region(chain: Chain, needs: str, region: Region) -> Start:
    """A point further out than a draw would be, so that R-hat can see a chain that stays put."""
    dim, function = region.centre.size, chain.function(needs)
    noise = chain.rng.standard_normal(1 + dim)
    step = noise[0] * region.offset + noise[1:] * region.scale
    # Twice the drop that a normal would show. Beyond it may lie a wall, or another mode's slopes.
    lowest = region.logp - (dim + 6)
    calls = 0
    for share in (1.0, 0.5, 0.25, 0.1, 0.0):
        began, calls = time.perf_counter(), calls + 1
        x = region.centre + share * step
        out = function(x)
        if np.isfinite(out).all() and out[0] > lowest:
            break
    return Start(x, out, calls, time.perf_counter() - began)


def is_floor(logp: float) -> bool:
    """Whether a log density is a number such as -1e30, which likelihoods often return for -inf."""
    if not logp <= _HIGHEST_FLOOR:
        return False
    return bool(logp == float(f"{logp:.1e}") or logp == np.finfo(float).min)


def _first_finite(chain: Chain, needs: str, init: Init, box: Box) -> Start:
    target, function = chain.target, chain.function(needs)
    tried: list[np.ndarray] = []
    steep = refusal = on_floor = None
    spares = iter(init.spares if isinstance(init, InitWithSpares) else ())
    for x in itertools.islice(_candidates(target, box, chain.rng), _MOST_TRIES):
        init = next(spares, init) if tried else init
        try:
            x = x if init is None else target.unconstrain(init, fill=x)
        except ModelError as error:
            # A given value may lie within a latent bound for some fillings only.
            refusal = error
            if set(target.latents) - set(init or ()) and set(init or ()) <= set(target.latents):
                continue
            raise
        if tried and np.array_equal(x, tried[-1]) and not target.noisy:
            break  # init fixes every coordinate, so no other candidate can differ
        if len(tried) == chain.max_evals:
            break
        began = time.perf_counter()
        out = function(x)
        tried.append(x)
        if np.isfinite(out).all():
            start = Start(x, out, len(tried), time.perf_counter() - began)
            if not is_floor(out[0]):
                return start
            on_floor = on_floor or start
        elif steep is None and np.isfinite(out[0]):
            steep = x
    if on_floor is not None:
        return on_floor._replace(calls=len(tried))
    if not tried:
        raise refusal or ModelError("max_evals leaves no call for a start point. Raise it.")
    reason = target.explain(tried[0] if steep is None else steep, needs == "logp_and_grad")
    if len(tried) == 1 and init is not None:
        raise ModelError(f"The chain cannot start at the values given in init=. {reason}")
    raise ModelError(
        f"No start point was found in {len(tried):,} tries. {reason} "
        "If the model is right, give a point where it is finite with init=."
    )


def _candidates(target: Target, box: Box, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Points in the box; then draws from the prior, and points at many other scales."""
    # Scales that start a factor e⁴ apart leave a mixture in a poor local mode three times as often.
    yield box.draw(rng)
    for _ in range(_TRIES_IN_BOX - 1):
        yield box.draw(rng, 2.0)
    has_prior = target.has("log_likelihood")
    while True:
        for _ in range(2 * has_prior):
            yield from _from_prior(target, rng)
        yield box.draw(rng, 2 * 10 ** rng.uniform(-2, 1))


def _from_prior(target: Target, rng: np.random.Generator) -> Iterator[np.ndarray]:
    cube = rng.random((1 if target.expensive else _SCREENED, target.cube_dim))
    if not target.expensive:
        # The way from the cube to a start point is slow, so only a promising draw takes it.
        cube = cube[np.isfinite(target.bind("log_likelihood", rng).batch(cube)[:, 0])]
    if not len(cube):
        return
    with np.errstate(all="ignore"):
        try:
            values = target.prior_transform(cube[0], rng)
            x = target.unconstrain({name: values[name] for name in target.latents})
        except ModelError:  # a vague prior's draw can round to the very edge of its support
            return
    if np.isfinite(x).all():
        yield x

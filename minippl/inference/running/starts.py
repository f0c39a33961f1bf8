"""Start points for Markov chains."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import Chain
from minippl.target import Target

Init = Mapping[str, Any] | None

_RADIUS = 2.0
_DEFAULT_TRIES = 10
_MOST_TRIES = 200
#: The draws from the prior that are looked at for each try, where calls are cheap.
_SCREENED = 30


class Start(NamedTuple):
    """A point with a finite density, the function's output there, and what finding it took."""

    x: np.ndarray
    out: np.ndarray
    calls: int
    call_seconds: float


def inits_by_chain(init: Any, chains: int, target: Target) -> tuple[Init, ...]:
    """The user's start values for each chain, once the target has accepted them."""
    if init is None:
        return (None,) * chains
    inits = [init] * chains if isinstance(init, Mapping) else init
    if not isinstance(inits, Sequence) or not all(isinstance(one, Mapping) for one in inits):
        example = target.latents[0] if target.latents else "mu"
        raise ModelError(
            f"init must be a dict of values, such as {{{example!r}: 1.0}}, or a list with one such "
            f"dict per chain, not {init!r}."
        )
    if len(inits) != chains:
        raise ModelError(f"init has {len(inits)} entries for {chains} chains. Give one per chain.")
    return tuple(inits)


def find_start(chain: Chain, needs: str, init: Init) -> Start:
    """The first candidate at which the function `needs` is finite."""
    target, function = chain.target, chain.function(needs)
    tried: list[np.ndarray] = []
    steep = refusal = None
    for x in itertools.islice(_candidates(target, chain.rng), _MOST_TRIES):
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
            return Start(x, out, len(tried), time.perf_counter() - began)
        if steep is None and np.isfinite(out[0]):
            steep = x
    if not tried:
        raise refusal or ModelError("max_evals leaves no call for a start point. Raise it.")
    reason = target.explain(tried[0] if steep is None else steep, needs == "logp_and_grad")
    if len(tried) == 1 and init is not None:
        raise ModelError(f"The chain cannot start at the values given in init=. {reason}")
    raise ModelError(
        f"No start point was found in {len(tried):,} tries. {reason} "
        "If the model is right, give a point where it is finite with init=."
    )


def _candidates(target: Target, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Points near the origin; then draws from the prior, and points at many other scales."""
    # Scales that start a factor e⁴ apart leave a mixture in a poor local mode three times as often.
    yield rng.uniform(-_RADIUS / 2, _RADIUS / 2, target.dim)
    for _ in range(_DEFAULT_TRIES - 1):
        yield rng.uniform(-_RADIUS, _RADIUS, target.dim)
    has_prior = target.has("log_likelihood")
    while True:
        for _ in range(2 * has_prior):
            yield from _from_prior(target, rng)
        yield rng.uniform(-1, 1, target.dim) * _RADIUS * 10 ** rng.uniform(-2, 1)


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

"""What a Metropolis engine needs on a noisy target, beyond keeping its current estimate.

Such a chain is exact whatever the noise, but it sticks wherever an estimate came out high.
`watch_noise` measures the noise, so that tuning can allow for it and the user can be warned.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from minippl.inference.blocks import joined
from minippl.inference.protocol import Block, Chain, Sampler, State

_PROBES = 24
# The first probes may fall far from the posterior, where the noise is different.
_RECENT_PROBES = 16
# Efficiency is best between 1 and 1.7, and falls off as exp(-sd²) beyond.
_STICKY_SD = 2.0


def watch_noise(engine: Sampler) -> Sampler:
    """The engine, with a few pairs of extra calls in warm-up that measure a target's noise.

    The calls are counted, and their values never enter the chain. Exact targets see no change.
    """

    def init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
        state = engine.init(chain, x, out)
        if chain.target.noisy:
            state.update(noise_pairs=np.empty((0, 2)), noise_clock=np.array(0))
        return state

    def advance(chain: Chain, state: State, n: int) -> Block:
        if not chain.target.noisy:
            return engine.advance(chain, state, n)
        spacing, blocks = max(chain.warmup // _PROBES, 8), []
        while n:
            probing = len(state["noise_pairs"]) < _PROBES
            until_probe = spacing - int(state["noise_clock"]) if probing else n + 1
            size = min(n, until_probe)
            blocks.append(block := engine.advance(chain, state, size))
            state["noise_clock"] = state["noise_clock"] + size
            if size == until_probe:
                _probe(chain, state, block["x"][-1])
                block["n_evals"][-1] += 2
            n -= size
        return joined(blocks)

    def review(chain: Chain, states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
        own = engine.review(chain, states, stats)
        return [*_review_noise(states), *own] if chain.target.noisy else own

    return replace(
        engine,
        init=init,
        advance=advance,
        review=review,
        max_cost=lambda chain: engine.max_cost(chain) + 2 * chain.target.noisy,
        accepts_noise=True,
    )


def acceptance_goal(rate: float, state: State) -> float:
    """What steps that an exact density accepts at `rate` would achieve under the measured noise.

    Tuning toward `rate` itself would shrink the steps to nothing, as noise alone caps the rate
    at 2Φ(-sd/√2). The formula is the Gaussian limit of Sherlock et al. (2015).
    """
    pairs = state.get("noise_pairs", np.empty((0, 2)))[-_RECENT_PROBES:]
    if not len(pairs):
        return rate
    from statistics import NormalDist

    # Too high a goal can be out of reach, while too low a one only costs a little.
    sd = 1.25 * _noise_sd(pairs)
    jump = -2 * NormalDist().inv_cdf(rate / 2)
    usable = (np.isfinite(pairs).sum() + 1) / (pairs.size + 1)
    return max(usable * math.erfc(math.sqrt(jump**2 / 8 + sd**2 / 4)), 0.005)


def _probe(chain: Chain, state: State, x: np.ndarray) -> None:
    # Two distinct points, so that no cache, ours or the simulator's, can answer twice alike.
    points = x * (1 + 1e-10 * chain.rng.standard_normal((2, x.size)))
    pair = chain.function("logp").batch(points).T
    state.update(noise_pairs=np.concatenate([state["noise_pairs"], pair]), noise_clock=np.array(0))


def _noise_sd(pairs: np.ndarray) -> float:
    finite = pairs[np.isfinite(pairs).all(axis=1)]
    return float(np.sqrt(np.mean(np.diff(finite) ** 2) / 2)) if len(finite) else 0.0


def _review_noise(states: Sequence[State]) -> list[str]:
    pairs = np.concatenate([state["noise_pairs"][-_RECENT_PROBES:] for state in states])
    sd, zeros = _noise_sd(pairs), np.count_nonzero(~np.isfinite(pairs))
    if sd > _STICKY_SD:
        return [
            f"The noisy likelihood's log estimate has a standard deviation of about {sd:.1f}, so "
            "the chains stick wherever it came out high. Bring the noise down to between 1 and "
            f"1.7, for example by averaging about {math.ceil((sd / 1.3) ** 2)} times as many "
            "simulations in each call."
        ]
    if zeros > 0.8 * pairs.size:
        return [
            f"The noisy likelihood's estimate was zero in {zeros} of {pairs.size} trial calls, so "
            "the chains stick wherever it was not. Average more simulations in each call."
        ]
    return []

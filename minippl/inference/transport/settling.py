"""A transport that is fitted without Markov chains, around the mode in its own coordinates."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from minippl.inference.parts.lbfgs import climb_to_mode
from minippl.inference.protocol import Chain
from minippl.inference.transport.centre import centred
from minippl.inference.transport.choice import affordable, block_of
from minippl.target import BoundFunction, Transport

#: The map is fitted to this many points, until a refit moves them by less than this in mean square.
_FIT_POINTS, _MOST_REFITS, _SETTLED_SHIFT = 100, 6, 0.02


class Settled(NamedTuple):
    """A transport with its parameters, and a point of high density in its coordinates."""

    transport: Transport
    parameters: np.ndarray
    z: np.ndarray

    @property
    def block(self) -> np.ndarray:
        """The coordinates that it changes."""
        return block_of(self.transport, self.z.size)


def settle(
    chain: Chain, x: np.ndarray, counted: Callable[[BoundFunction], BoundFunction]
) -> Settled | None:
    """The target's transport, if it can do what no normal can. `counted` wraps its densities."""
    offered, rng = chain.target.transport(), chain.rng
    is_needed = offered is not None and (offered.hierarchical or offered.is_curved)
    transport = affordable(chain.target) if is_needed else None
    if transport is None:
        return None
    x, parameters, _ = centred(transport, chain.function("logp_and_grad"), x, rng)
    found = Settled(transport, parameters, transport.inverse(parameters, x[None])[0])
    if not np.isfinite(counted(transport.bind(parameters))(found.z)).all():
        return None
    for _ in range(_MOST_REFITS if transport.learns() else 0):
        mode = climb_to_mode(counted(transport.bind(found.parameters)), found.z).x
        z = np.tile(mode, (1 + _FIT_POINTS, 1))
        noise = rng.standard_normal((_FIT_POINTS // 2, len(found.block)))
        z[1:, found.block] += np.vstack([noise, -noise])
        points = transport.forward(found.parameters, z)[0]
        parameters = transport.fit(points[1:], rng)
        moved = transport.inverse(parameters, points)
        if not np.isfinite(counted(transport.bind(parameters))(moved[0])).all():
            break
        found = Settled(transport, parameters, moved[0])
        if np.mean((moved - z) ** 2) < _SETTLED_SHIFT:
            break
    return found

"""An engine's state is flat, so a part with a state of its own keeps its entries under a prefix."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from minippl.inference.protocol import State


def take_part(state: State, name: str) -> State:
    """The entries of the part of this name. The arrays are the state's own, not copies."""
    prefix = f"{name}."
    return {key.removeprefix(prefix): x for key, x in state.items() if key.startswith(prefix)}


def put_part(state: State, name: str, part: Mapping[str, np.ndarray]) -> None:
    """Replace all entries of the part of this name. An empty `part` removes it."""
    for key in take_part(state, name):
        del state[f"{name}.{key}"]
    state.update({f"{name}.{key}": x for key, x in part.items()})

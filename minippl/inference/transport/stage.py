"""One stretch of a chain in one set of coordinates, and how it is kept in a state."""

from __future__ import annotations

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from minippl.inference.protocol import State
from minippl.inference.states import put_part, take_part

_OWN, _RIVAL = "transport", "rival"


class Purpose(IntEnum):
    #: To collect points from which the map is fitted again.
    FIT = 0
    #: To measure what an effective draw costs in these coordinates.
    TRIAL = 1
    #: To give the draws.
    FINAL = 2


@dataclass
class Stage:
    purpose: int
    #: Its coordinates, as a `Frame`.
    frame: int
    #: The state of the sampler that runs in these coordinates, and the warm-up it was given.
    inner: State
    warmup: int
    warmup_is_default: bool
    #: The map's parameters and `Transport.signature`, unless the coordinates are the model's.
    parameters: np.ndarray
    signature: int
    #: The latest point, in the model's coordinates.
    x: np.ndarray
    #: Whole points for the next fit, or some of their coordinates for a trial.
    points: np.ndarray
    #: The iterations of the chain before this stage began, and since.
    earlier: int
    iterations: int = 0
    #: How often the map has been fitted to a stage's points.
    refits: int = 0
    #: The gradients since a trial was last looked at, and those that its `points` took.
    recent_gradients: int = 0
    trial_gradients: int = 0
    #: Calls that were made to begin the stage, and that no iteration has reported yet.
    unreported: int = 0


def saved(stage: Stage, rival: Stage | None) -> State:
    """The running sampler's own entries keep their names, so that it can review them."""
    state = dict(stage.inner)
    own = {x.name: np.asarray(getattr(stage, x.name)) for x in fields(stage) if x.name != "inner"}
    put_part(state, _OWN, own)
    put_part(state, _RIVAL, {} if rival is None else saved(rival, None))
    return state


def restored(state: State) -> tuple[Stage | None, Stage | None]:
    """The running stage, unless the chain has none, and a finished trial that it is up against."""
    own = take_part(state, _OWN)
    if not own:
        return None, None
    inner = {key: x for key, x in state.items() if key.partition(".")[0] not in (_OWN, _RIVAL)}
    values = {name: value if value.ndim else value.item() for name, value in own.items()}
    rival = restored(take_part(state, _RIVAL))[0]
    return Stage(inner=inner, **values), rival  # type: ignore[arg-type]

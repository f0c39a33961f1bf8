"""The state that a running graph shares with the Python code that it calls."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Batch:
    """The calls that are made for many points together. Arguments are known by their bytes."""

    #: For each function, the arguments that it has yet to be called with, and the results wanted.
    waiting: dict[Any, dict[bytes, Any]] = field(default_factory=dict)
    #: The results so far, by function and arguments.
    results: dict[tuple[Any, bytes], Any] = field(default_factory=dict)
    #: The events of the functions that were called point by point, in this round.
    events: Counter[str] = field(default_factory=Counter)


@dataclass
class CallContext:
    """What the calls made through one workspace share."""

    rng: np.random.Generator | None = None
    events: Counter[str] = field(default_factory=Counter)
    #: Puts a point into words, on the user's scale, for the message when a call fails there.
    describe: Callable[[np.ndarray], str] | None = None
    point: np.ndarray | None = None
    #: Whether the values wanted are those at points where a sampler has been already.
    revisiting: bool = False
    #: For each function, what it keeps between calls.
    memory: dict[Hashable, Any] = field(default_factory=dict)
    batch: Batch | None = None

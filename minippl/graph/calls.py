"""The state that a running graph shares with the Python code that it calls."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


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

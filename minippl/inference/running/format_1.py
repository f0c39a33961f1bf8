"""Reading the checkpoints of release 0.1.0, which stored no `Evaluation` as such.

Each engine of that release kept its current point and the log density there, so even a chain in
warm-up, or a run of nested sampling, can vouch for its model. The layouts below are that
release's, and do not follow later changes to the engines.
"""

from __future__ import annotations

import math
import re

from minippl.inference.protocol import State
from minippl.inference.running.identity import Evaluation

#: A Hamiltonian point was three padded vectors, then this many numbers ending in the log density.
_LANES = 4


def evaluation_in(state: State, dim: int) -> Evaluation | None:
    """The current point of a stored state, unless its layout is a plug-in's."""
    keys = state.keys()
    if {"x", "logp", "iteration"} <= keys:
        function, point, value = "logp", state["x"], state["logp"][0]
    elif {"numbers", "vectors", "moments"} <= keys:
        function, point, value = "logp", state["vectors"][0], state["numbers"][0]
    elif {"point", "metric", "window_logp"} <= keys:
        packed, width = state["point"], state["metric"].shape[1]
        function, point, value = "logp", packed[width:][:dim], packed[3 * width + _LANES - 1]
    elif {"live", "slots", "values"} <= keys:
        function, point, value = (
            "log_likelihood",
            state["live"][state["slots"][0]],
            state["values"][0],
        )
    else:
        return None
    return Evaluation(function, point.copy(), float(value)) if math.isfinite(value) else None


def is_same_function(stored: object, now: object) -> bool:
    """Whether a setting of a format 1 file describes the function that `now` describes.

    That format lists a function's constants as its Python kept them: 3.11 leaves out those in
    comprehensions, and keeps the `True` of `while True`.
    """
    before = re.fullmatch(r"function (.+) with constants \((.*)\)", str(stored))
    after = re.fullmatch(r"function (.+) with the numbers \((.*)\)", str(now))
    if not (before and after and before[1] == after[1]):
        return False
    return set(before[2].split(", ")) - {"", "True"} <= set(after[2].split(", "))

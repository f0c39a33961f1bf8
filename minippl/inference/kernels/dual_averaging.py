"""Tunes a step size toward a mean acceptance probability (Hoffman and Gelman 2014)."""

from __future__ import annotations

import math

from minippl.inference.kernels.layout import DualAveraging
from minippl.jit.dialect import inlined, kernel

# The paper's t₀, which damps the first updates, and its κ, the rate at which old steps fade.
_DAMPING, _FADING = 10.0, 0.75
# Keeps the step above zero when nothing is ever accepted.
_LEAST_LOG_STEP = -100.0


@kernel
def restart_averaging(averaging: DualAveraging, step: float, gain: float) -> None:
    """Tune afresh, around this step."""
    averaging.step, averaging.gain = step, gain
    averaging.count, averaging.shortfall = 0, 0.0
    averaging.log_centre = averaging.log_mean = math.log(step)


@kernel
def update_averaging(averaging: DualAveraging, acceptance: float, largest: float) -> None:
    """Learn from one iteration, and set the next step, which is no longer than `largest`."""
    count = averaging.count = averaging.count + 1
    averaging.shortfall += (averaging.goal - acceptance - averaging.shortfall) / (count + _DAMPING)
    log_step = averaging.log_centre - averaging.gain * math.sqrt(count) * averaging.shortfall
    ceiling = math.log(largest)
    # Otherwise a long stay at the ceiling would have to be unlearnt before the step could shrink.
    averaging.log_centre -= max(log_step - ceiling, 0.0)
    log_step = min(max(log_step, _LEAST_LOG_STEP), ceiling)
    averaging.log_mean += (log_step - averaging.log_mean) * float(count) ** -_FADING
    averaging.step = math.exp(log_step)


@inlined
def averaged_step(averaging: DualAveraging) -> float:
    """The step to keep when tuning ends."""
    return math.exp(averaging.log_mean)

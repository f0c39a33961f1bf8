"""Finds a mode without gradients and in few calls, by BFGS on central differences.

The differences are about one standard deviation wide, so it also learns the scales and is not
misled by a rough density. It asks for points and keeps all that it knows in an engine's state, so
it can stop anywhere. It moves ``state["x"]`` and ``state["logp"]``, and adapts ``state["factor"]``,
a square root of the covariance.
"""

from __future__ import annotations

import numpy as np

from minippl.inference.protocol import State

# A difference across more curvature than this is narrowed and taken again, a few times at most.
_TOO_CURVED, _MAX_RETRIES = 30.0, 6
# The factors by which a difference's width may change: the limits, the one for when both sides
# have zero density, and the most on a slope that rises by over `_STEEP` across the difference.
_LEAST_RESCALING, _GREATEST_RESCALING, _BLIND_RESCALING = 0.01, 10.0, 0.3
_STEEP, _STEEP_RESCALING = 2.0, 2.0
# Leaving a width alone when it is nearly right keeps what BFGS has learned of conjugacy.
_NEARLY_RIGHT = 0.6, 1.6
_MAX_LINE_POINTS = 12
# Each trial along a line lies between these multiples of the last, and a tenth from any other.
_LINE_FACTORS, _LINE_RESOLUTION = (0.1, 4.0), 0.1


def start(state: State, tolerance: float, width: float = 1.0) -> None:
    """Begin to raise the log density, until two rounds in a row each gain under `tolerance`.

    `width` is that of the differences, in standard deviations. A bent ridge needs narrow ones.
    """
    state.update(bfgs_tolerance=np.array(tolerance), bfgs_width=np.array(width))
    if state["x"].size:
        _begin_stencil(state)


def is_running(state: State) -> bool:
    """Whether it wants more points."""
    return "bfgs_points" in state


def has_new_scales(state: State) -> bool:
    """Whether the factor has just been fitted to the curvature at the present point."""
    return "bfgs_lengths" in state and not state["bfgs_values"].size


def wanted_points(state: State) -> np.ndarray:
    """The points to evaluate next, in order. They do not depend on each other's values."""
    return state["bfgs_points"][state["bfgs_values"].size :]


def report_values(state: State, values: np.ndarray) -> None:
    """Give the log densities of the first few `wanted_points`."""
    known = np.append(state["bfgs_values"], np.where(values < np.inf, values, -np.inf))
    state["bfgs_values"] = known
    if known.size == len(state["bfgs_points"]):
        try:
            with np.errstate(all="ignore"):
                (_continue_line if "bfgs_lengths" in state else _finish_stencil)(state)
        except np.linalg.LinAlgError:  # a cliff has made the axes collapse into fewer
            stop(state)


def stop(state: State) -> None:
    """End where it stands."""
    for name in [name for name in state if name.startswith("bfgs_")]:
        del state[name]


def migrate(state: State) -> State:
    """A state of release 0.1.0, with this search's entries under their present names."""
    return {name.replace("climb_", "bfgs_"): value for name, value in state.items()}


def _begin_stencil(state: State) -> None:
    state.pop("bfgs_lengths", None)
    state.update(bfgs_slopes=np.zeros(state["x"].size), bfgs_retries=np.array(0))
    _ask_differences(state, np.arange(state["x"].size))


def _ask_differences(state: State, columns: np.ndarray) -> None:
    steps = state.get("bfgs_width", 1.0) * state["factor"].T[columns]
    points = state["x"] + np.concatenate([steps, -steps])
    state.update(bfgs_columns=columns, bfgs_points=points, bfgs_values=np.empty(0))


def _finish_stencil(state: State) -> None:
    too_wide = _rescale_columns(state)
    if too_wide.size and state["bfgs_retries"] < _MAX_RETRIES:
        state["bfgs_retries"] = state["bfgs_retries"] + 1
        _ask_differences(state, too_wide)
        return

    factor = state["factor"]
    gradient = np.linalg.solve(factor.T, state["bfgs_slopes"])
    if "bfgs_move" in state:
        _update_factor(factor, state["bfgs_move"], state["bfgs_gradient"] - gradient)
    direction = factor @ (gradient @ factor)
    if not (np.isfinite(direction).all() and direction.any()):
        stop(state)
        return
    state.update(bfgs_gradient=gradient, bfgs_direction=direction, bfgs_values=np.empty(0))
    # Grow toward a distant goal by degrees, so that a black box is not given absurd values.
    overreach = np.max(np.abs(direction) / (2 + np.abs(state["x"])))
    _ask_along_line(state, np.array([1 / max(overreach, 1)]))


def _rescale_columns(state: State) -> np.ndarray:
    """Note the slopes, and fit the differences' widths to the curvature. Returns those too wide."""
    columns, width = state["bfgs_columns"], state.get("bfgs_width", 1.0)
    up, down = (state["bfgs_values"].reshape(2, -1) - state["logp"]) / width
    walled = np.minimum(up, down) == -np.inf
    # A wall of zero density on one side says nothing of the scale, so the other side is mirrored.
    # If that side rises, it is carried on as a straight line instead.
    up, down = (np.where(a == -np.inf, -np.abs(b), a) for a, b in ((up, down), (down, up)))
    curvature = np.abs(up + down) / width
    seen = np.isfinite(curvature)
    scale = np.clip(curvature**-0.5, _LEAST_RESCALING, _GREATEST_RESCALING)
    scale[~seen] = _BLIND_RESCALING
    most = np.where(np.abs(up - down) > _STEEP, _STEEP_RESCALING, np.inf)
    scale = np.minimum(scale, np.where(walled, 1.0, most))
    scale[(scale > _NEARLY_RIGHT[0]) & (scale < _NEARLY_RIGHT[1])] = 1.0
    state["factor"][:, columns] *= scale
    state["bfgs_slopes"][columns] = np.where(seen, (up - down) / 2 * scale, 0.0)
    return columns[~(curvature * width**2 < _TOO_CURVED)]


def _update_factor(factor: np.ndarray, move: np.ndarray, change: np.ndarray) -> None:
    """The BFGS update, on a square root of the inverse Hessian."""
    whitened = np.linalg.solve(factor, move)
    bend, length = move @ change, np.linalg.norm(whitened)
    if bend > 1e-12 * length**2:
        factor += np.outer(move, whitened / (length * np.sqrt(bend)) - change @ factor / bend)


def _ask_along_line(state: State, lengths: np.ndarray) -> None:
    points = state["x"] + np.outer(lengths, state["bfgs_direction"])
    state.update(bfgs_lengths=lengths, bfgs_points=points)


def _continue_line(state: State) -> None:
    lengths, gains = state["bfgs_lengths"], state["bfgs_values"] - state["logp"]
    best = gains.argmax()
    # The peak of the parabola with the slope at the start that passes through one known point.
    known = best if gains[best] > 0 else -1
    rise = state["bfgs_gradient"] @ state["bfgs_direction"] * lengths[known]
    peak = rise / (2 * (rise - gains[known])) if gains[known] < rise else np.inf
    following = lengths[known] * np.clip(peak, *_LINE_FACTORS)
    is_new = np.all(np.abs(np.log(following / lengths)) > _LINE_RESOLUTION)
    if is_new and (gains[best] <= 0 or best == gains.size - 1) and gains.size < _MAX_LINE_POINTS:
        _ask_along_line(state, np.append(lengths, following))
        return
    if gains[best] > 0:
        state["bfgs_move"] = lengths[best] * state["bfgs_direction"]
        state.update(x=state["bfgs_points"][best].copy(), logp=state["bfgs_values"][[best]])
    # One slow round may only mean that a narrow valley's direction has just been found.
    slow = gains[best] < state["bfgs_tolerance"]
    if gains[best] <= 0 or (slow and state.get("bfgs_slow", False)):
        stop(state)
        return
    state["bfgs_slow"] = np.array(slow)
    _begin_stencil(state)

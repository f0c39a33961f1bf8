"""Takes a chain from a distant start to the posterior's bulk, in few calls and without gradients.

A random walk can spend a whole warm-up on that journey. This is BFGS on central differences about
one standard deviation wide, so it also learns the scales and is not misled by a rough density.
It asks for one point at a time and keeps all it knows in the state, so it can stop anywhere.
"""

from __future__ import annotations

import numpy as np

from minippl.inference.protocol import State

# A difference across more curvature than this is narrowed and taken again.
_TOO_CURVED = 30.0
_MAX_RETRIES = 6
_MAX_LINE_POINTS = 12


def start_climb(state: State, tolerance: float) -> None:
    """Begin to raise ``state["logp"]`` at ``state["x"]``, until a round gains under `tolerance`.

    The climb adapts ``state["factor"]``, a square root of the covariance.
    """
    state["climb_tolerance"] = np.array(tolerance)
    if state["x"].size:
        _begin_stencil(state)


def is_climbing(state: State) -> bool:
    """Whether the climb wants more points."""
    return "climb_points" in state


def wanted_points(state: State) -> np.ndarray:
    """The points to evaluate next, in order. They do not depend on each other's values."""
    return state["climb_points"][state["climb_values"].size :]


def report_values(state: State, values: np.ndarray) -> None:
    """Give the log densities of the first few `wanted_points`."""
    known = np.append(state["climb_values"], np.where(np.isnan(values), -np.inf, values))
    state["climb_values"] = known
    if known.size == len(state["climb_points"]):
        with np.errstate(all="ignore"):
            (_continue_line if "climb_lengths" in state else _finish_stencil)(state)


def stop_climb(state: State) -> None:
    """End the climb where it stands."""
    for name in [name for name in state if name.startswith("climb_")]:
        del state[name]


def _begin_stencil(state: State) -> None:
    state.pop("climb_lengths", None)
    state.update(climb_slopes=np.zeros(state["x"].size), climb_retries=np.array(0))
    _ask_differences(state, np.arange(state["x"].size))


def _ask_differences(state: State, columns: np.ndarray) -> None:
    steps = state["factor"].T[columns]
    points = state["x"] + np.concatenate([steps, -steps])
    state.update(climb_columns=columns, climb_points=points, climb_values=np.empty(0))


def _finish_stencil(state: State) -> None:
    columns = state["climb_columns"]
    up, down = state["climb_values"].reshape(2, -1) - state["logp"]
    walled = np.minimum(up, down) == -np.inf
    # A wall of zero density on one side says nothing of the scale, so the other side is mirrored.
    # If that side rises, it is carried on as a straight line instead.
    up, down = (np.where(a == -np.inf, -np.abs(b), a) for a, b in ((up, down), (down, up)))
    curvature = np.abs(up + down)
    seen = np.isfinite(curvature)
    scale = np.where(seen, np.clip(curvature**-0.5, 0.01, 10), 0.3)
    scale = np.minimum(scale, np.where(walled, 1.0, np.where(np.abs(up - down) > 2, 2.0, np.inf)))
    # Leaving nearly right columns alone keeps what BFGS has learned of their conjugacy.
    scale[(scale > 0.6) & (scale < 1.6)] = 1.0
    state["factor"][:, columns] *= scale
    state["climb_slopes"][columns] = np.where(seen, (up - down) / 2 * scale, 0.0)
    again = columns[~(curvature < _TOO_CURVED)]
    if again.size and state["climb_retries"] < _MAX_RETRIES:
        state["climb_retries"] = state["climb_retries"] + 1
        _ask_differences(state, again)
        return

    factor = state["factor"]
    gradient = np.linalg.solve(factor.T, state["climb_slopes"])
    if "climb_move" in state:
        move, change = state["climb_move"], state["climb_gradient"] - gradient
        whitened = np.linalg.solve(factor, move)
        bend, length = move @ change, np.linalg.norm(whitened)
        if bend > 1e-12 * length**2:  # BFGS, on the square root of the inverse Hessian
            factor += np.outer(move, whitened / (length * np.sqrt(bend)) - change @ factor / bend)
    direction = factor @ (gradient @ factor)
    if not (np.isfinite(direction).all() and direction.any()):
        stop_climb(state)
        return
    state.update(climb_gradient=gradient, climb_direction=direction, climb_values=np.empty(0))
    # Grow toward a distant goal by degrees, so that a black box is not given absurd values.
    overreach = np.max(np.abs(direction) / (2 + np.abs(state["x"])))
    _ask_along_line(state, np.array([1 / max(overreach, 1)]))


def _ask_along_line(state: State, lengths: np.ndarray) -> None:
    points = state["x"] + np.outer(lengths, state["climb_direction"])
    state.update(climb_lengths=lengths, climb_points=points)


def _continue_line(state: State) -> None:
    lengths, gains = state["climb_lengths"], state["climb_values"] - state["logp"]
    best = gains.argmax()
    # The peak of the parabola with the slope at the start that passes through one known point.
    known = best if gains[best] > 0 else -1
    rise = state["climb_gradient"] @ state["climb_direction"] * lengths[known]
    peak = rise / (2 * (rise - gains[known])) if gains[known] < rise else np.inf
    following = lengths[known] * np.clip(peak, 0.1, 4)
    is_new = np.all(np.abs(np.log(following / lengths)) > 0.1)
    if is_new and (gains[best] <= 0 or best == gains.size - 1) and gains.size < _MAX_LINE_POINTS:
        _ask_along_line(state, np.append(lengths, following))
        return
    if gains[best] > 0:
        state["climb_move"] = lengths[best] * state["climb_direction"]
        state.update(x=state["climb_points"][best].copy(), logp=state["climb_values"][[best]])
    # One slow round may only mean that a narrow valley's direction has just been found.
    slow = gains[best] < state["climb_tolerance"]
    if gains[best] <= 0 or (slow and state.get("climb_slow", False)):
        stop_climb(state)
        return
    state["climb_slow"] = np.array(slow)
    _begin_stencil(state)

"""Chooses the coordinates to warp, and their shapes.

A coordinate's *misfit* is 1 - correlation² of its position and gradient, which is 0 only if it is
normal and independent of the rest. A warp is kept if it removes most of that. So a coordinate that
is tied to others, whose straight ridge a warp would bend, is left alone.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.layout import WARP_DRAWS, Warp, Window
from minippl.inference.kernels.pointers import integers, scalars
from minippl.inference.kernels.records import LANES
from minippl.inference.kernels.warp import (
    from_model,
    inverse_shape,
    list_warped,
    slope_at,
    to_model,
)
from minippl.inference.kernels.window import recount
from minippl.jit.dialect import Pointer, kernel

# How closely the search inverts the warp.
_SEARCH_TOLERANCE = 0.03
# The search's first steps, in the log strength, the skew and the centre. They shrink by rounds.
_STRENGTH_STEP, _SKEW_STEP, _CENTRE_STEP = 0.7, 0.4, 0.4
_ROUNDS, _SHRINKAGE = 3, 0.6
# In units of the coordinate's spread.
_FIRST_STRENGTH, _MOST_STRENGTH = 0.5, 4.0


@kernel
def fit_warp(warp: Warp, window: Window, dim: int, n: int) -> None:
    """Fit the warp afresh, and put the window in its coordinates."""
    width, draws = n * LANES, window.draws
    for j in range(window.rows):
        to_model(warp, scalars(draws + 2 * j * n), scalars(draws + (2 * j + 1) * n))
    for k in range(warp.count):
        recount(window, integers(warp.coordinates)[k], n)

    count = 0
    for i in range(dim):
        scalars(warp.strengths)[i] = 0.0
        if count < warp.max_count:
            count += _fit_coordinate(warp, scalars(draws), window.rows, i, width)
    list_warped(warp, dim)

    for j in range(window.rows):
        from_model(warp, scalars(draws + 2 * j * n), scalars(draws + (2 * j + 1) * n))
    for k in range(warp.count):
        recount(window, integers(warp.coordinates)[k], n)


@kernel
def _fit_coordinate(warp: Warp, draws: Pointer, rows: int, i: int, width: int) -> bool:
    """Give one coordinate a warp if it is worth having."""
    count = min(rows, WARP_DRAWS)
    z, force = scalars(warp.column), scalars(warp.column + WARP_DRAWS // LANES)
    for j in range(count):
        at = (j * rows // count) * 2 * width + i
        z[j], force[j] = draws[at], draws[at + width]
    mean, spread = _standardise(z, force, count)
    misfit, lean, promise = _screen(z, force, count)
    if not (misfit > warp.least_misfit and promise > 0.5 * (1.0 - warp.most_left)):
        return False

    strength, skew, centre = _FIRST_STRENGTH, lean, 0.0
    best, step = _score(z, force, count, strength, skew, centre)[0], 1.0
    for _ in range(_ROUNDS):
        for parameter in range(3):
            for sign in (step, -step):
                stronger = strength * math.exp(sign * _STRENGTH_STEP * (parameter == 0))
                stronger = min(stronger, _MOST_STRENGTH)
                skewer = min(max(skew + sign * _SKEW_STEP * (parameter == 1), -1.0), 1.0)
                moved = centre + sign * _CENTRE_STEP * (parameter == 2)
                tried = _score(z, force, count, stronger, skewer, moved)[0]
                if tried < best:
                    best, strength, skew, centre = tried, stronger, skewer, moved
                    break
        step *= _SHRINKAGE
    # Chance can lower a misfit near 1, but cannot hide how narrow a ridge is.
    narrowness = _score(z, force, count, strength, skew, centre)[1]
    if not (best < warp.most_left * misfit and narrowness < warp.most_narrowness):
        return False
    scalars(warp.strengths)[i], scalars(warp.skews)[i] = strength / spread, skew
    scalars(warp.centres)[i] = mean + spread * centre
    return True


@kernel
def _standardise(z: Pointer, force: Pointer, count: int) -> tuple[float, float]:
    """Give z the mean 0 and variance 1, scale its gradient to match, and return what they were."""
    mean = variance = 0.0
    for j in range(count):
        mean += z[j] / count
    for j in range(count):
        variance += (z[j] - mean) ** 2 / count
    spread = math.sqrt(variance)
    for j in range(count):
        z[j], force[j] = (z[j] - mean) / spread, force[j] * spread
    return mean, spread


@kernel
def _screen(z: Pointer, force: Pointer, count: int) -> tuple[float, float, float]:
    """A cheap look, by regressing the force on a cubic.

    Returns the misfit, the skew to begin with, and the share of the misfit that the cubic removes.
    """
    z3 = z4 = z5 = z6 = f = fz = fz2 = fz3 = ff = 0.0
    share = 1.0 / count
    for j in range(count):
        square, cube, weighted = z[j] * z[j], z[j] * z[j] * z[j], share * force[j]
        z3, z4 = z3 + share * cube, z4 + share * square * square
        z5, z6 = z5 + share * square * cube, z6 + share * cube * cube
        f, fz, ff = f + weighted, fz + weighted * z[j], ff + weighted * force[j]
        fz2, fz3 = fz2 + weighted * square, fz3 + weighted * cube
    residual = ff - f * f - fz * fz
    # The square and the cube, each made orthogonal to the lower powers.
    square_norm, on_square = z4 - 1.0 - z3 * z3, fz2 - f - z3 * fz
    overlap = (z5 - z3 - z3 * z4) / square_norm
    cube_norm = z6 - z3 * z3 - z4 * z4 - overlap * overlap * square_norm
    on_cube = fz3 - z3 * f - z4 * fz - overlap * on_square
    by_square, by_cube = on_square * on_square / square_norm, on_cube * on_cube / cube_norm
    lean = -math.copysign(by_square / (by_square + by_cube), on_square)
    return residual / (ff - f * f), lean, (by_square + by_cube) / residual


@kernel
def _score(
    z: Pointer, force: Pointer, count: int, strength: float, skew: float, centre: float
) -> tuple[float, float]:
    """The misfit under this warp, and var(position) × var(gradient), which is 1 at best."""
    w_sum = g_sum = ww = wg = gg = 0.0
    for j in range(count):
        w = inverse_shape(strength * (z[j] - centre), skew, _SEARCH_TOLERANCE)
        slope, bend = slope_at(w, skew)
        g = slope * force[j] + strength * bend
        w_sum, g_sum, ww, wg, gg = w_sum + w, g_sum + g, ww + w * w, wg + w * g, gg + g * g
    covariance = min(wg - w_sum * g_sum / count, 0.0)
    product = (ww - w_sum * w_sum / count) * (gg - g_sum * g_sum / count)
    return 1.0 - covariance**2 / product, product / (count * strength) ** 2

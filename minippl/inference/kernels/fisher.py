"""The metric that brings the posterior closest to a standard normal in Fisher divergence.

Its covariance S solves ``S cov(gradient) S = cov(x)`` (arXiv 2603.18845, as in nutpie). For
a Gaussian that is exact from any d + 1 points, however badly they have mixed. The rows of the
window are draws and their gradients, alternately.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.algebra import (
    add_multiple,
    cholesky,
    clear,
    combine,
    copy,
    dot,
    multiply,
    orthogonalise,
    project,
)
from minippl.inference.kernels.language import inlined, kernel
from minippl.inference.kernels.layout import LANES
from minippl.inference.kernels.pointers import Record, Vector, scalars
from minippl.inference.kernels.random import fill_normal


@inlined
def _groups(size: int) -> int:
    return (size + LANES - 1) // LANES


@kernel
def update_metric(s: Record, draws: int, size: int, reach: float) -> float:
    """Fit the scales, then stretch directions within a subspace of this `size`.

    No length exceeds `reach` times the spread of the draws, since a constant gradient would ask
    for an infinite one. Returns how far the chain is from settled: the largest drift of a mean, in
    standard deviations, or change of a log variance.
    """
    n, window = s.n, s.window
    mean, squares, factors = s.learning, s.learning + 2 * n, s.learning + 4 * n
    late, lagged = s.learning + 6 * n, s.learning + 7 * n
    clear(mean, 8 * n)
    for j in range(draws):
        add_multiple(mean, 1.0 / draws, window + j * 2 * n, 2 * n)
    for j in range(draws):
        row = window + j * 2 * n
        for i in range(2 * n):
            row[i] = offset = row[i] - mean[i]
            squares[i] += offset * offset
        for i in range(n if j else 0):
            lagged[i] += row[i] * row[i - 2 * n]
        if 2 * j >= draws:
            add_multiple(late, 1.0 / (draws // 2), row, n)
    unrest, narrowest, s.lag = 0.0, math.inf, 0.0
    scale, width = scalars(s.scale), n * LANES
    for i in range(s.dim):
        spread = math.sqrt(scalars(squares)[i] / draws)
        slope = math.sqrt(scalars(squares)[i + width] / draws)
        fitted = _length(s, spread, slope, s.misfit, reach)
        if 1e-150 < fitted < 1e150:
            drift = abs(scalars(late)[i]) / spread
            unrest = max(unrest, 2.0 * max(drift, abs(math.log(fitted / scale[i]))))
            s.lag = max(s.lag, scalars(lagged)[i] / scalars(squares)[i])
            scale[i], narrowest = fitted, min(narrowest, spread / fitted)
        scalars(factors)[i], scalars(factors)[i + width] = 1.0 / scale[i], scale[i]
    s.rank, s.misfit = 0.0, 1.0
    if size:
        _rescale(window, draws, factors, factors + n, n)
        _stretch(s, draws, size, reach, 1e-5 * draws * min(narrowest, 1.0 / narrowest) ** 2)
        _rescale(window, draws, factors + n, factors, n)
    for j in range(draws):
        add_multiple(window + j * 2 * n, 1.0, mean, 2 * n)
    return unrest


@kernel
def _length(s: Record, spread: float, slope: float, misfit: float, reach: float) -> float:
    """The unit of length, from the standard deviations of position and gradient along an axis."""
    length = math.sqrt(spread / slope)
    if s.keeps_all != 0.0 and s.frequency != 0.0 and misfit > 0.1:
        # Their product is 1 for a Gaussian. Beyond that lie long tails, which a longer unit reaches
        # sooner. With many dimensions the shorter step that it forces would cost more.
        length *= min(max(spread * slope, 1.0), 8.0) ** 0.2
    return min(reach * spread, length)


@kernel
def _rescale(window: Vector, draws: int, for_x: Vector, for_gradient: Vector, n: int) -> None:
    for j in range(draws):
        row = window + j * 2 * n
        for i in range(n):
            row[i], row[i + n] = row[i] * for_x[i], row[i + n] * for_gradient[i]


@kernel
def _weigh(out: Vector, values: Vector, draws: int, for_x: float, for_gradient: float) -> None:
    """Scale one number per row of the window, with zero for the draws that are held out."""
    clear(out, _groups(2 * draws))
    for j in range(draws):
        if j % 3 != 1:
            scalars(out)[2 * j] = for_x * scalars(values)[2 * j]
            scalars(out)[2 * j + 1] = for_gradient * scalars(values)[2 * j + 1]


@kernel
def _find_subspace(s: Record, draws: int, size: int, basis: Vector, coordinates: Vector) -> int:
    """An orthonormal basis, and the window's coordinates in it. Returns the size reached.

    Short of the whole space, it is Lanczos's for cov(x) - cov(gradient), whose extreme eigenvectors
    are the widest and the stiffest directions. Sampling noise cancels in that difference.
    """
    n, r = s.n, _groups(2 * draws)
    weights = coordinates + size * r
    clear(basis, size * n)
    for j in range(size):
        vector = basis + j * n
        if size == s.dim:
            scalars(vector)[j] = 1.0
        else:
            if j:
                _weigh(weights, coordinates + (j - 1) * r, draws, 1.0, -1.0)
                combine(vector, s.window, 2 * draws, weights, n)
            else:
                fill_normal(s.rng, scalars(vector), s.dim)
            whole = dot(vector, vector, n)
            for _ in range(2):
                project(s.spare, basis, j, vector, n)
                multiply(s.spare, -1.0, s.spare, _groups(j))
                combine(vector, basis, j, s.spare, n)
            rest = dot(vector, vector, n)
            if not rest > 1e-20 * whole:
                return j
            multiply(vector, 1.0 / math.sqrt(rest), vector, n)
        project(coordinates + j * r, s.window, 2 * draws, vector, n)
    return size


@kernel
def _stretch(s: Record, draws: int, size: int, reach: float, ridge: float) -> None:
    """Find the axes of S from two draws in three, and their lengths from the third.

    An axis that is only noise then gets a length near 1 and is dropped, which chooses the rank.
    """
    n, r = s.n, _groups(2 * draws)
    basis = s.learning + 8 * n
    coordinates = basis + size * n
    values = coordinates + size * r
    size = _find_subspace(s, draws, size, basis, coordinates)
    m = _groups(size)
    axes = values + r
    gradient_factor, cross = axes + size * m, axes + 2 * size * m
    for which in range(2):
        factor = axes + which * size * m
        for j in range(size):
            _weigh(values, coordinates + j * r, draws, 1.0 - which, float(which))
            project(factor + j * m, coordinates, size, values, r)
        cholesky(factor, size, ridge, m)
    # With cov(x) = KᵀK, cov(gradient) = LᵀL and K Lᵀ = U Σ Vᵀ, S is KᵀU Σ⁻¹ UᵀK.
    for j in range(size):
        project(cross + j * m, gradient_factor, size, axes + j * m, m)
    orthogonalise(cross, axes, size, s.spare, m)
    for j in range(size):
        multiply(axes + j * m, scalars(s.spare)[j] ** -0.25, axes + j * m, m)
    orthogonalise(axes, axes, size, s.spare, m)

    logs, s.misfit = scalars(s.spare), 0.0
    for j in range(size):
        axis = axes + j * m
        multiply(axis, 1.0 / math.sqrt(dot(axis, axis, m)), axis, m)
        clear(values, r)
        combine(values, coordinates, size, axis, r)
        logs[j] = _held_out_log_stretch(s, values, draws, reach)
    rank, least = (
        0,
        min(0.005 + 0.5 * s.misfit, 0.15) if s.keeps_all else _least_worth_keeping(s, size),
    )
    for j in range(size):
        if abs(logs[j]) > least:
            clear(s.directions + rank * n, n)
            combine(s.directions + rank * n, basis, size, axes + j * m, n)
            logs[rank] = logs[j]
            rank += 1
    _store(s, rank, basis)


@kernel
def _held_out_log_stretch(s: Record, values: Vector, draws: int, reach: float) -> float:
    """The log length along one axis, shrunk toward 0 as far as noise could explain it."""
    xx = xg = gg = count = 0.0
    for j in range(1, draws, 3):
        x, g = scalars(values)[2 * j], scalars(values)[2 * j + 1]
        xx, xg, gg, count = xx + x * x, xg + x * g, gg + g * g, count + 1.0
    misfit = 1.0 - xg * xg / (xx * gg) if xx * gg > 0.0 else 1.0
    estimate = math.log(_length(s, math.sqrt(xx / count), math.sqrt(gg / count), misfit, reach))
    s.misfit = max(s.misfit, misfit)
    # The estimate's variance is misfit / (4 count), so two standard errors count for nothing.
    shrunk = estimate - misfit / (count * estimate)
    return shrunk if shrunk / estimate > 0.0 and abs(shrunk) < 50.0 else 0.0


@kernel
def _least_worth_keeping(s: Record, size: int) -> float:
    """The least |log stretch| that saves more steps than it adds to the cost of each.

    A trajectory takes steps in proportion to the widest length left over the narrowest.
    """
    logs, chosen, lowest = scalars(s.spare), math.inf, math.inf
    bound = 50.0
    while bound > 0.3:
        kept, widest, narrowest = 0.0, 0.3, -0.3
        for j in range(size):
            if abs(logs[j]) > bound:
                kept += 1.0
            else:
                widest, narrowest = max(widest, logs[j]), min(narrowest, logs[j])
        cost = (s.step_cost + min(kept, 0.5 * s.dim)) * math.exp(widest - narrowest)
        if 1.2 * cost < lowest:  # the axes are not exact, so a small gain is no gain
            chosen, lowest = bound, cost
        bound *= 0.85
    return chosen


@kernel
def _store(s: Record, rank: int, scratch: Vector) -> None:
    """Complete `s.directions` from the unit vectors in it and the log stretches in `s.spare`."""
    n, units = s.n, s.directions
    dense = 2 * rank > s.dim and s.dim <= s.max_directions  # it is cheaper, and there is room
    changes = scratch if dense else units + rank * n
    for j in range(rank):
        excess = math.exp(scalars(s.spare)[j]) - 1.0
        for i in range(n):
            changes[i + j * n] = excess * s.scale[i] * units[i + j * n]
    s.rank = s.axes_kept = rank
    if dense:
        columns = units + rank * n
        clear(columns, s.dim * n)
        for i in range(s.dim):
            scalars(columns + i * n)[i] = scalars(s.scale)[i]
            for j in range(rank):
                add_multiple(columns + i * n, scalars(units + j * n)[i], changes + j * n, n)
        copy(units, columns, s.dim * n)
        s.rank = -1.0

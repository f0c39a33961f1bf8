"""The metric that brings the posterior closest to a standard normal in Fisher divergence.

Its covariance S solves ``S cov(gradient) S = cov(x)`` (arXiv 2603.18845, as in nutpie). For a
Gaussian that is exact from any d + 1 points, however badly they have mixed.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.algebra import (
    add_multiple,
    cholesky,
    clear,
    combine,
    groups,
    multiply,
    orthogonalise,
    orthonormalise,
    project,
)
from minippl.inference.kernels.layout import Fisher, Metric, Window
from minippl.inference.kernels.metric import add_velocity, extend, prepare_metric
from minippl.inference.kernels.pointers import scalars, take
from minippl.inference.kernels.random import fill_normal
from minippl.inference.kernels.records import LANES, Arena, Vector
from minippl.inference.kernels.window import pooled
from minippl.jit.dialect import RandomState, kernel

# One draw in this many is held out from the search for axes, to measure them.
_HELD_OUT = 3
# The scales that can be squared, and the stretches that leave digits to the kinetic energy.
_LARGEST_SCALE, _LARGEST_LOG_STRETCH = 1e150, math.log(1e6)
# Added to both covariances, relative to the smallest, so that unexplored directions keep length 1.
_RIDGE = 1e-5
# Shares of a pivot, and of a squared length, that are only rounding error.
_LEAST_PIVOT, _LEAST_REMAINDER = 1e-15, 1e-20
# When all axes are wanted, the least log stretch worth keeping is half the misfit, within these.
_FINEST_STRETCH, _COARSEST_STRETCH = 0.005, 0.15
# The log stretches that a step copes with at no cost, and the ratio of the bounds tried above them.
_HARMLESS_STRETCH, _BOUND_RATIO = 0.3, 0.85


@kernel
def allot_fisher(fisher: Fisher, metric: Metric, window: Window, arena: Arena) -> None:
    """Take its scratch memory."""
    n, size, r = metric.n, metric.max_rank, groups(2 * window.capacity)
    fisher.standardised = take(arena, 2 * window.capacity * n)
    fisher.basis, fisher.coordinates = take(arena, size * n), take(arena, size * r)
    fisher.squares = take(arena, 3 * size * groups(size))
    fisher.row_values, fisher.log_stretches = take(arena, r), take(arena, groups(size))
    fisher.means = take(arena, 2 * n + groups(size))


@kernel
def fit_metric(
    fisher: Fisher, metric: Metric, window: Window, size: int, rng: RandomState
) -> float:
    """Fit the scales, then axes within a subspace of this `size`.

    Returns how much the chain has changed since the epoch before: the largest shift of a mean, in
    standard deviations, or change of a log variance.
    """
    change, least_variance = _fit_scales(fisher, metric, window)
    metric.rank = 0
    if size:
        _standardise(fisher, metric, window)
        size = _find_subspace(fisher, metric, window.rows, size, rng)
        _find_axes(fisher, metric, window.rows, size, _RIDGE * window.rows * least_variance)
        _keep_axes(fisher, metric, window.rows, size)
    prepare_metric(metric)
    _fit_centre(fisher, metric, window)
    return change


@kernel
def _fit_scales(fisher: Fisher, metric: Metric, window: Window) -> tuple[float, float]:
    """Returns the change, and the least variance of a position or gradient in the new units."""
    scales, change, least = scalars(metric.scales), 0.0, 1.0
    for i in range(metric.dim):
        spread = math.sqrt(pooled(window, i)[1])
        mean_gradient, gradient_variance = pooled(window, i + metric.n * LANES)
        longest = _longest(fisher, spread, math.sqrt(mean_gradient**2 + gradient_variance))
        fitted = min(math.sqrt(spread / math.sqrt(gradient_variance)), longest)
        if 1.0 / _LARGEST_SCALE < fitted < _LARGEST_SCALE:
            shift = abs(scalars(window.newer.means)[i] - scalars(window.older.means)[i]) / spread
            change = max(change, shift, 2.0 * abs(math.log(fitted / scales[i])))
            scales[i], least = fitted, min(least, (spread / fitted) ** 2)
    return change, least


@kernel
def _longest(fisher: Fisher, spread: float, slope: float) -> float:
    """The most that a length may be, where the draws and the gradient have these sizes.

    A move that changes the log density by about 1 is safe too, unless there are walls. Otherwise a
    direction in which the chain has hardly moved would get so short that it never could.
    """
    return max(fisher.reach * spread, min(fisher.free_reach * spread, 1.0 / slope))


@kernel
def _fit_centre(fisher: Fisher, metric: Metric, window: Window) -> None:
    """The mean position, moved by the mean force, which for a Gaussian leaves no error."""
    n, gradient = metric.n, fisher.means
    for i in range(metric.dim):
        scalars(metric.centre)[i] = pooled(window, i)[0]
        scalars(gradient)[i] = pooled(window, i + n * LANES)[0]
    extend(metric, gradient)
    add_velocity(metric, metric.centre, 1.0, gradient)


@kernel
def _standardise(fisher: Fisher, metric: Metric, window: Window) -> None:
    """Centre the window's draws and gradients, and put them in units of the scales."""
    n, means, inverse_scales = metric.n, fisher.means, metric.inverse_scales
    for i in range(metric.dim):
        scalars(inverse_scales)[i] = 1.0 / scalars(metric.scales)[i]
    clear(means, 2 * n)
    for j in range(window.rows):
        add_multiple(means, 1.0 / window.rows, window.draws + j * 2 * n, 2 * n)
    for j in range(window.rows):
        row, out = window.draws + j * 2 * n, fisher.standardised + j * 2 * n
        for i in range(n):
            out[i] = (row[i] - means[i]) * inverse_scales[i]
            out[i + n] = (row[i + n] - means[i + n]) * metric.scales[i]


@kernel
def _weigh(out: Vector, values: Vector, draws: int, for_x: float, for_gradient: float) -> None:
    """Scale a number for each draw and each gradient, with zero for those that are held out."""
    clear(out, groups(2 * draws))
    for j in range(draws):
        if j % _HELD_OUT != 1:
            scalars(out)[2 * j] = for_x * scalars(values)[2 * j]
            scalars(out)[2 * j + 1] = for_gradient * scalars(values)[2 * j + 1]


@kernel
def _find_subspace(fisher: Fisher, metric: Metric, draws: int, size: int, rng: RandomState) -> int:
    """An orthonormal basis, and the window's coordinates in it. Returns the size reached.

    Short of the whole space, it is Lanczos's for cov(x) - cov(gradient), whose extreme eigenvectors
    are the widest and the stiffest directions. Sampling noise cancels in that difference.
    """
    n, r, basis, coordinates = metric.n, groups(2 * draws), fisher.basis, fisher.coordinates
    clear(basis, size * n)
    for j in range(size):
        vector = basis + j * n
        if size == metric.dim:
            scalars(vector)[j] = 1.0
        else:
            if j:
                _weigh(fisher.row_values, coordinates + (j - 1) * r, draws, 1.0, -1.0)
                combine(vector, fisher.standardised, 2 * draws, fisher.row_values, n)
            else:
                fill_normal(rng, scalars(vector), metric.dim)
            if not orthonormalise(vector, basis, j, metric.coefficients, n) > _LEAST_REMAINDER:
                return j
        project(coordinates + j * r, fisher.standardised, 2 * draws, vector, n)
    return size


@kernel
def _find_axes(fisher: Fisher, metric: Metric, draws: int, size: int, ridge: float) -> None:
    """Leave the axes of S, in the basis, as the rows of the first of `fisher.squares`."""
    m, singular = groups(size), fisher.log_stretches
    axes, gradient_factor = fisher.squares, fisher.squares + size * m
    cross = gradient_factor + size * m
    _factorise(fisher, axes, draws, size, 1.0, ridge)
    _factorise(fisher, gradient_factor, draws, size, 0.0, ridge)
    # With cov(x) = KᵀK, cov(gradient) = LᵀL and K Lᵀ = U Σ Vᵀ, S is KᵀU Σ⁻¹ UᵀK.
    for j in range(size):
        project(cross + j * m, gradient_factor, size, axes + j * m, m)
    orthogonalise(cross, axes, size, singular, m)
    for j in range(size):
        multiply(axes + j * m, scalars(singular)[j] ** -0.25, axes + j * m, m)
    orthogonalise(axes, axes, size, singular, m)
    # The momenta have the right distribution only if the axes are orthonormal to the last digit.
    for j in range(size):
        orthonormalise(axes + j * m, axes, j, metric.coefficients, m)


@kernel
def _factorise(
    fisher: Fisher, out: Vector, draws: int, size: int, for_x: float, ridge: float
) -> None:
    """The upper Cholesky factor of the scatter of the draws, or else of their gradients."""
    m, r, entries = groups(size), groups(2 * draws), scalars(out)
    stride = m * LANES
    clear(out, size * m)
    for j in range(size):
        _weigh(fisher.row_values, fisher.coordinates + j * r, draws, for_x, 1.0 - for_x)
        project(out + j * m, fisher.coordinates, j + 1, fisher.row_values, r)
        entries[j * stride + j] += ridge
    cholesky(entries, size, stride, _LEAST_PIVOT)
    for j in range(size):
        for k in range(j):
            entries[k * stride + j], entries[j * stride + k] = entries[j * stride + k], 0.0


@kernel
def _keep_axes(fisher: Fisher, metric: Metric, draws: int, size: int) -> None:
    """Measure each axis on the draws that were held out, and give the metric those worth having.

    An axis that is only noise gets a length near 1 and is dropped, which chooses the rank.
    """
    n, m, r = metric.n, groups(size), groups(2 * draws)
    axes, logs, worst_misfit = fisher.squares, scalars(fisher.log_stretches), 0.0
    for j in range(size):
        clear(fisher.row_values, r)
        combine(fisher.row_values, fisher.coordinates, size, axes + j * m, r)
        logs[j], misfit = _held_out_log_stretch(fisher, draws)
        worst_misfit = max(worst_misfit, misfit)
    least = min(_FINEST_STRETCH + 0.5 * worst_misfit, _COARSEST_STRETCH)
    if not fisher.keeps_all:
        least = _least_worth_keeping(fisher, size)
    for j in range(size):
        if abs(logs[j]) > least:
            row = metric.axes + metric.rank * n
            clear(row, n)
            combine(row, fisher.basis, size, axes + j * m, n)
            for i in range(n):
                row[i] = row[i] * metric.scales[i]
            scalars(metric.stretches)[metric.rank] = math.exp(logs[j])
            metric.rank += 1


@kernel
def _held_out_log_stretch(fisher: Fisher, draws: int) -> tuple[float, float]:
    """The log length along one axis, shrunk toward 0 as far as noise could explain it.

    Also its misfit: 1 - correlation² of position and gradient, which is 0 for a Gaussian.
    """
    values = scalars(fisher.row_values)
    xx = xg = gg = count = 0.0
    for j in range(1, draws, _HELD_OUT):
        x, g = values[2 * j], values[2 * j + 1]
        xx, xg, gg, count = xx + x * x, xg + x * g, gg + g * g, count + 1.0
    misfit = max(1.0 - xg * xg / (xx * gg), 0.0) if xx * gg > 0.0 else 1.0
    spread, slope = math.sqrt(xx / count), math.sqrt(gg / count)
    estimate = math.log(min(math.sqrt(spread / slope), _longest(fisher, spread, slope)))
    # The estimate's variance is misfit / (4 count), so two standard errors count for nothing.
    shrunk = estimate - misfit / (count * estimate)
    if not shrunk / estimate > 0.0:
        return 0.0, misfit
    return min(max(shrunk, -_LARGEST_LOG_STRETCH), _LARGEST_LOG_STRETCH), misfit


@kernel
def _least_worth_keeping(fisher: Fisher, size: int) -> float:
    """The least |log stretch| that saves more steps than it adds to the cost of each.

    A trajectory takes steps in proportion to the widest length left over the narrowest.
    """
    logs, chosen, lowest = scalars(fisher.log_stretches), math.inf, math.inf
    bound = _LARGEST_LOG_STRETCH
    while bound > _HARMLESS_STRETCH:
        kept, widest, narrowest = 0, _HARMLESS_STRETCH, -_HARMLESS_STRETCH
        for j in range(size):
            if abs(logs[j]) > bound:
                kept += 1
            else:
                widest, narrowest = max(widest, logs[j]), min(narrowest, logs[j])
        cost = (fisher.step_cost + kept) * math.exp(widest - narrowest)
        if fisher.least_saving * cost < lowest:
            chosen, lowest = bound, cost
        bound *= _BOUND_RATIO
    return chosen

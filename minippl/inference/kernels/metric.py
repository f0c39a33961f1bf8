"""The metric: momenta, velocities and kinetic energy. `layout.Metric` gives its form.

A momentum or a gradient is *extended*: its `n` groups are followed by its products with the axes.
A kick adds one to the other, products and all, so a step reads the axes only twice: to extend the
new gradient, and to find the velocity.
"""

from __future__ import annotations

from minippl.inference.kernels.algebra import clear, combine, groups, project
from minippl.inference.kernels.layout import Metric
from minippl.inference.kernels.pointers import larger, largest_lane, scalars, take, total, zeros
from minippl.inference.kernels.random import fill_normal
from minippl.inference.kernels.records import Arena, Vector
from minippl.jit.dialect import RandomState, inlined, kernel


@kernel
def allot_metric(metric: Metric, arena: Arena) -> None:
    """Take its scratch memory."""
    n = metric.n = groups(metric.dim)
    metric.weights = take(arena, n + groups(metric.max_rank))
    metric.inverse_scales, metric.precisions = take(arena, n), take(arena, n)
    metric.spare, metric.coefficients = take(arena, n), take(arena, groups(metric.max_rank))


@kernel
def prepare_metric(metric: Metric) -> None:
    """Work out all that follows from the scales, axes and stretches."""
    n, variances = metric.n, metric.spare
    metric.extent = n + groups(metric.rank)
    clear(metric.weights, metric.extent)
    for i in range(n):
        metric.weights[i] = variances[i] = metric.scales[i] * metric.scales[i]
    for j in range(metric.rank):
        stretch, axis = scalars(metric.stretches)[j], metric.axes + j * n
        weight = scalars(metric.weights + n)[j] = stretch * stretch - 1.0
        for i in range(n):
            variances[i] += weight * axis[i] * axis[i]
    for i in range(metric.dim):
        scalars(metric.inverse_scales)[i] = 1.0 / scalars(metric.scales)[i]
        scalars(metric.precisions)[i] = 1.0 / scalars(variances)[i]


@inlined
def extend(metric: Metric, vector: Vector) -> None:
    """Fill in a vector's products with the axes."""
    if metric.rank:
        project(vector + metric.n, metric.axes, metric.rank, vector, metric.n)


@kernel
def add_axial_velocity(metric: Metric, out: Vector, time: float, momentum: Vector) -> None:
    """Add to `out` the axes' part of the distance that this momentum covers in this time."""
    n = metric.n
    for i in range(n, metric.extent):
        metric.coefficients[i - n] = time * metric.weights[i] * momentum[i]
    combine(out, metric.axes, metric.rank, metric.coefficients, n)


@kernel
def add_velocity(metric: Metric, out: Vector, time: float, momentum: Vector) -> None:
    """Add to `out` the distance that this momentum covers in this time."""
    for i in range(metric.n):
        out[i] += time * metric.weights[i] * momentum[i]
    if metric.rank:
        add_axial_velocity(metric, out, time, momentum)


@kernel
def draw_momentum(metric: Metric, momentum: Vector, rng: RandomState) -> float:
    """Fill `momentum` with a draw whose covariance is the mass matrix. Returns its energy."""
    n, inverse_scales = metric.n, metric.inverse_scales
    fill_normal(rng, scalars(momentum), metric.dim)
    for i in range(n):
        momentum[i] = momentum[i] * inverse_scales[i]
    if metric.rank:
        extend(metric, momentum)
        products, changes = scalars(momentum + n), scalars(metric.coefficients)
        clear(metric.coefficients, metric.extent - n)
        for j in range(metric.rank):
            shrunk = products[j] / scalars(metric.stretches)[j]
            changes[j], products[j] = shrunk - products[j], shrunk
        clear(metric.spare, n)
        combine(metric.spare, metric.axes, metric.rank, metric.coefficients, n)
        for i in range(n):
            momentum[i] += metric.spare[i] * inverse_scales[i] * inverse_scales[i]
    return kinetic_energy(metric, momentum)


@inlined
def kinetic_energy(metric: Metric, momentum: Vector) -> float:
    """Half the squared length of a momentum."""
    weights, squares = metric.weights, zeros()
    for i in range(metric.extent):
        squares += weights[i] * momentum[i] * momentum[i]
    return 0.5 * total(squares)


@kernel
def whiten_momentum(metric: Metric, out: Vector, momentum: Vector) -> None:
    """The momentum in coordinates where it is standard normal."""
    n = metric.n
    clear(out, n)
    clear(metric.coefficients, metric.extent - n)
    for j in range(metric.rank):
        unexplained = scalars(metric.stretches)[j] - 1.0
        scalars(metric.coefficients)[j] = unexplained * scalars(momentum + n)[j]
    combine(out, metric.axes, metric.rank, metric.coefficients, n)
    for i in range(n):
        out[i] = out[i] * metric.inverse_scales[i] + metric.scales[i] * momentum[i]


@kernel
def has_outlier(metric: Metric, x: Vector, gradient: Vector) -> bool:
    """Whether a coordinate lies further out than its gradient accounts for.

    With z the standardised coordinate and f the force on it, the measure is z (z + f). That is 0
    under the metric's Gaussian, and nears z² on a shoulder or in a long tail, where f gives out.
    """
    n, centre, unexplained = metric.n, metric.centre, metric.spare
    for i in range(n):
        unexplained[i] = x[i] - centre[i] + metric.weights[i] * gradient[i]
    if metric.rank:
        add_axial_velocity(metric, unexplained, 1.0, gradient)
    largest = zeros()
    for i in range(n):
        largest = larger((x[i] - centre[i]) * unexplained[i] * metric.precisions[i], largest)
    return largest_lane(largest) > metric.outlier_limit

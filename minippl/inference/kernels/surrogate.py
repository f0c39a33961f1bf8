"""The value and gradient of a `Surrogate`, and Hamiltonian Monte Carlo on it.

Each entry begins with the surrogate's fields, and `work`: one place for each basis function, and
two for each coordinate.
"""

from __future__ import annotations

import math
from typing import Any

from minippl.jit.dialect import Floats, Ints, Matrix, entry, inlined, kernel

# The members of `surrogates.surrogate.Basis`.
_GAUSSIAN, _FOURIER = 0, 2


@inlined
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@inlined
def _add(total: Floats, scale: float, term: Floats) -> None:
    for i in range(total.size):
        total[i] += scale * term[i]


@kernel
def _add_waves(surrogate: Any, u: Floats, gradient: Floats) -> float:
    _, _, _, _, _, _, projection, centres, weights, _, _ = surrogate
    value = 0.0
    for j in range(weights.size):
        phase = _dot(projection[j], u) + centres[0, j]
        value += weights[j] * math.cos(phase)
        _add(gradient, -weights[j] * math.sin(phase), projection[j])
    return value


@kernel
def _add_radial(surrogate: Any, u: Floats, gradient: Floats, work: Floats) -> float:
    basis, _, _, _, _, _, projection, centres, weights, _, _ = surrogate
    size, value = weights.size, 0.0
    for j in range(size):
        work[j] = 0.0
    for k in range(len(projection)):
        along, row = _dot(projection[k], u), centres[k]
        for j in range(size):
            work[j] += (along - row[j]) * (along - row[j])
    # Each squared distance gives way to twice the derivative with respect to it.
    if basis == _GAUSSIAN:
        for j in range(size):
            term = weights[j] * math.exp(-work[j])
            value += term
            work[j] = -2.0 * term
    else:
        for j in range(size):
            square = 1.0 + work[j]
            work[j] = weights[j] / math.sqrt(square)
            value += work[j] * square
    for k in range(len(projection)):
        along, row, pull = _dot(projection[k], u), centres[k], 0.0
        for j in range(size):
            pull += work[j] * (along - row[j])
        _add(gradient, pull, projection[k])
    return value


@kernel
def _evaluate(surrogate: Any, x: Floats, gradient: Floats) -> float:
    basis, squashed, origin, linear, hessian, bends, _, _, _, link, work = surrogate
    dim = x.size
    u, shares, rest = work[:dim], work[dim : 2 * dim], work[2 * dim :]
    jacobian = 0.0
    for i in range(dim):
        u[i] = x[i] - origin[i]
    for i in squashed:
        small = math.exp(-abs(x[i]))
        shares[i] = (1.0 if x[i] > 0 else small) / (1.0 + small)
        u[i] = shares[i] - origin[i]
        jacobian -= abs(x[i]) + 2.0 * math.log1p(small)

    value = link[0]
    for i in range(dim):
        curved = _dot(hessian[i], u)
        gradient[i] = linear[i] + curved
        value += u[i] * (linear[i] + 0.5 * curved)
    for j in range(len(bends)):
        along, across, quartic = bends[j, :dim], bends[j, dim : 2 * dim], bends[j, 2 * dim]
        s, t = _dot(along, u), _dot(across, u)
        value += s * s * (t + quartic * s * s)
        _add(gradient, s * s, across)
        _add(gradient, 2.0 * s * (t + 2.0 * quartic * s * s), along)
    if basis == _FOURIER:
        value += _add_waves(surrogate, u, gradient)
    else:
        value += _add_radial(surrogate, u, gradient, rest)

    if link[1] > 0.0 and value < 0.0:
        for i in range(dim):
            gradient[i] /= 1.0 - link[1] * value
        value = -math.log1p(-link[1] * value) / link[1]
    for i in squashed:
        gradient[i] = gradient[i] * shares[i] * (1.0 - shares[i]) + 1.0 - 2.0 * shares[i]
    return value + jacobian


@entry
def evaluate_rows(
    basis: int,
    squashed: Ints,
    origin: Floats,
    linear: Floats,
    hessian: Matrix,
    bends: Matrix,
    projection: Matrix,
    centres: Matrix,
    weights: Floats,
    link: Floats,
    work: Floats,
    points: Matrix,
    values: Floats,
    gradients: Matrix,
) -> None:
    """Fill `values` and `gradients`, with one row for each point."""
    f = basis, squashed, origin, linear, hessian, bends, projection, centres, weights, link, work
    for n in range(len(points)):
        values[n] = _evaluate(f, points[n], gradients[n])


@entry
def travel(
    basis: int,
    squashed: Ints,
    origin: Floats,
    linear: Floats,
    hessian: Matrix,
    bends: Matrix,
    projection: Matrix,
    centres: Matrix,
    weights: Floats,
    link: Floats,
    work: Floats,
    factor: Matrix,
    ceiling: float,
    path: Matrix,
    plans: Matrix,
) -> int:
    """Move ``path[0]`` by one leapfrog trajectory for each plan; return the last one's length.

    A plan holds a step size, a number of steps, the energy error below which the trajectory is
    kept, and a momentum. Its first three numbers give way to the surrogate's gain (0 unless it
    was kept), the steps taken, and the energy error. The last row of `path` is scratch.
    """
    f = basis, squashed, origin, linear, hessian, bends, projection, centres, weights, link, work
    gradient, taken = path[len(path) - 1], 0
    for plan in range(len(plans)):
        step, count, slack, p = plans[plan, 0], plans[plan, 1], plans[plan, 2], plans[plan, 3:]
        kinetic, taken = 0.5 * _dot(p, p), 0
        start = value = _evaluate(f, path[0], gradient)
        while taken < count and value < ceiling:
            for i in range(p.size):
                _add(p, 0.5 * step * gradient[i], factor[i])
            for i in range(p.size):
                path[taken + 1, i] = path[taken, i] + step * _dot(factor[i], p)
            taken += 1
            value = _evaluate(f, path[taken], gradient)
            for i in range(p.size):
                _add(p, 0.5 * step * gradient[i], factor[i])
        error = 0.5 * _dot(p, p) - kinetic - (value - start) if value < ceiling else math.inf
        plans[plan, 0], plans[plan, 1], plans[plan, 2] = 0.0, taken, error
        if error < slack:
            plans[plan, 0] = value - start
            for i in range(p.size):
                path[0, i] = path[taken, i]
    return taken

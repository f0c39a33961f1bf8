"""Pathfinder (Zhang, Carpenter, Gelman and Vehtari 2022): the best normal along L-BFGS's path.

Each iterate has a normal whose covariance is the BFGS estimate from the steps before it, and the
evidence lower bound (ELBO) chooses among them. Those steps explore few directions, so the
winner is then refitted to the gradients at its own draws.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from minippl.inference.parts.lbfgs import climb_to_mode
from minippl.inference.parts.normals import Component, Normal, mixture, with_precision
from minippl.inference.protocol import Approximation, Approximator, Chain
from minippl.target import BoundFunction, PythonFunction

#: The steps behind each covariance, and the draws behind each ELBO.
_HISTORY, _ELBO_DRAWS = 20, 16
#: An iterate is tried if it is this much lower than the last one tried. After so many in a row
#: that are worse than the best, the earlier ones are not.
_LEAST_DROP, _PATIENCE = 1.0, 2
#: The winner is refitted at most this often, while its ELBO gains this much.
_MOST_REFITS, _SMALL_GAIN = 4, 0.5
#: Up to this dimension a refit finds every correlation, and beyond it none.
_MOST_DENSE = 500
#: A refit takes this many pairs of opposite draws, and a dense one another for each coordinate.
_SPARE_PAIRS = 20
#: Paths that end within this of each other in log density may have found the same mode.
_SAME_HEIGHT = 0.05
#: A step along which the density bends less, relative to its sizes, teaches BFGS nothing.
_LEAST_BEND = 1e-10

#: An iterate, and the log density followed by the gradient there.
Path = list[tuple[np.ndarray, np.ndarray]]


def _approximate(chain: Chain, starts: np.ndarray) -> Approximation:
    function = chain.function("logp_and_grad")
    white = chain.rng.standard_normal((_ELBO_DRAWS // 2, chain.target.dim))
    # All normals are judged by the same draws, so that their ELBOs differ by little noise.
    white = np.vstack([white, -white])
    components: list[Component] = []
    ends: list[tuple[Normal, float]] = []
    for x in starts:
        path, scale = _path_from(function, x)
        end, logp = path[-1][0], path[-1][1][0]
        if any(abs(logp - top) < _SAME_HEIGHT and at.is_centred_at(end) for at, top in ends):
            continue
        scale[chain.standardised] = 1.0
        best = _refitted(chain, _best_along(chain, path, scale, white), white)
        ends.append((best.normal._replace(centre=end), logp))
        components.append(best)
    return mixture(chain, components, len(starts))


def _path_from(function: BoundFunction, x: np.ndarray) -> tuple[Path, np.ndarray]:
    """The ever higher points of an ascent, and each coordinate's rough width at its end."""
    path: Path = []

    def recording(point: np.ndarray) -> np.ndarray:
        out = function(point)
        if np.isfinite(out).all() and (not path or out[0] > path[-1][1][0]):
            path.append((point, out))
        return out

    return path, climb_to_mode(PythonFunction(recording, x.size, 1 + x.size), x).scale


def _best_along(chain: Chain, path: Path, scale: np.ndarray, white: np.ndarray) -> Component:
    tried: list[Component] = []
    for normal in _normals_backward(path, scale):
        tried.append(_weighed(chain, normal, white))
        best = max(tried, key=lambda one: one.log_mass)
        if len(tried) > _PATIENCE and all(one is not best for one in tried[-_PATIENCE:]):
            break
    return best


def _normals_backward(path: Path, scale: np.ndarray) -> Iterator[Normal]:
    level = math.inf
    for i in reversed(range(len(path))):
        if path[i][1][0] < level - _LEAST_DROP:
            level = path[i][1][0]
            yield _bfgs_normal(path[max(0, i - _HISTORY) : i + 1], scale)


def _bfgs_normal(steps: Path, scale: np.ndarray) -> Normal:
    """The normal that BFGS believes in after these steps, in units of `scale` at first white."""
    points, outs = map(np.array, zip(*steps))
    moves, changes = np.diff(points, axis=0) / scale, -np.diff(outs[:, 1:], axis=0) * scale
    basis = np.linalg.qr(np.vstack([moves, changes]).T)[0].T
    precision = np.eye(len(basis))
    for move, change in zip(moves @ basis.T, changes @ basis.T):
        bend, expected = move @ change, precision @ move
        if min(bend, move @ expected) > _LEAST_BEND * np.linalg.norm(move) * np.linalg.norm(change):
            precision += np.outer(change, change) / bend
            precision -= np.outer(expected, expected) / (move @ expected)
    return _moved_uphill(with_precision(points[-1], scale, precision, basis), outs[-1, 1:])


def _moved_uphill(normal: Normal, gradient: np.ndarray) -> Normal:
    """Moved by Newton's step, given the gradient at its centre."""
    step = normal.scale * normal.stretched(normal.scale * gradient, 2)
    return normal._replace(centre=normal.centre + step)


def _weighed(chain: Chain, normal: Normal, white: np.ndarray) -> Component:
    """With its ELBO, as cut off where the density is 0, so that a wall spoils no comparison."""
    logp = chain.map("logp", normal.coloured(white))[:, 0]
    inside = np.isfinite(logp)
    if not inside.any():
        return Component(normal, -np.finfo(float).max)
    return Component(normal, logp[inside].mean() + math.log(inside.mean()) + normal.log_volume)


def _refitted(chain: Chain, best: Component, white: np.ndarray) -> Component:
    """Steps toward the ELBO's maximum, where the mean gradient is 0 and the curvatures agree."""
    dim = chain.target.dim
    is_dense = dim <= _MOST_DENSE
    for _ in range(_MOST_REFITS):
        old, noise = best.normal, chain.rng.standard_normal((dim * is_dense + _SPARE_PAIRS, dim))
        if is_dense:
            # Noise with an exactly white covariance keeps the regression well conditioned.
            noise = np.linalg.qr(noise)[0] * math.sqrt(len(noise))
        points = old.coloured(np.vstack([noise, -noise]))
        gradients = chain.map("logp_and_grad", points)[:, 1:]
        if not np.isfinite(gradients).all():
            break
        normal = (_dense_fit if is_dense else _diagonal_fit)(old, points, gradients)
        new = _weighed(chain, _moved_uphill(normal, gradients.mean(axis=0)), white)
        gain = new.log_mass - best.log_mass
        # The ELBO is rough, and a refit has seen far more of the density than it has.
        best = new if gain > -_SMALL_GAIN else best
        if gain < _SMALL_GAIN:
            break
    return best


def _dense_fit(old: Normal, points: np.ndarray, gradients: np.ndarray) -> Normal:
    offsets = (points - old.centre) / old.scale
    precision = -np.linalg.lstsq(offsets, gradients * old.scale, rcond=None)[0]
    return with_precision(old.centre, old.scale, precision)


def _diagonal_fit(old: Normal, points: np.ndarray, gradients: np.ndarray) -> Normal:
    """The independent coordinates that minimise the Fisher divergence."""
    slopes = gradients.std(axis=0)
    scale = np.where(slopes > 0, np.sqrt(points.std(axis=0) / slopes), old.scale)
    return Normal(old.centre, scale, old.axes[:0], old.stretches[:0])


ENGINE = Approximator("pathfinder", _approximate)

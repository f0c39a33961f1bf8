"""Laplace's approximation: a normal with the curvature of the log density at each mode found."""

from __future__ import annotations

import numpy as np

from minippl.errors import ModelError
from minippl.inference.parts.lbfgs import LbfgsResult, climb_to_mode
from minippl.inference.parts.normals import Component, Normal, mixture, with_precision
from minippl.inference.protocol import Approximation, Approximator, Chain
from minippl.limits import check_memory
from minippl.target import BoundFunction

#: The step of a difference, as a share of a coordinate's width.
_DIFFERENCE = 1e-3
#: In more dimensions, coordinates that a transport has standardised are taken at its word.
_MOST_MEASURED_IN_FULL = 500
#: The curvatures of more coordinates would take minutes to decompose.
_MOST_MEASURED = 5000
#: The matrices of the Hessian's size that exist at once.
_COPIES = 6


def _approximate(chain: Chain, starts: np.ndarray) -> Approximation:
    function, measured = chain.function("logp_and_grad"), _measured(chain)
    components: list[Component] = []
    for x in starts:
        mode = climb_to_mode(function, x)
        if not any(one.normal.is_centred_at(mode.x) for one in components):
            normal = _normal_at(function, mode, measured)
            components.append(Component(normal, mode.out[0] + normal.log_volume))
    return mixture(chain, components, len(starts))


def _measured(chain: Chain) -> np.ndarray:
    """The coordinates along which the gradient is differenced."""
    dim = chain.target.dim
    measured = np.delete(np.arange(dim), chain.standardised if dim > _MOST_MEASURED_IN_FULL else [])
    what = f"method='laplace' needs the curvature of {len(measured):,} coordinates, which"
    remedy = "Use method='pathfinder' or method='nuts'."
    if len(measured) > _MOST_MEASURED:
        raise ModelError(f"{what} is more than its limit of {_MOST_MEASURED:,}. {remedy}")
    check_memory(_COPIES * 8 * dim * len(measured), what, remedy)
    return measured


def _normal_at(function: BoundFunction, mode: LbfgsResult, measured: np.ndarray) -> Normal:
    dim = mode.x.size
    rows = np.array([_curvature(function, mode, i) for i in measured]).reshape(-1, dim)
    own = np.abs(rows[np.arange(len(measured)), measured])
    scale = np.ones(dim)
    scale[measured] = np.where(own > 0, own, mode.scale[measured] ** -2.0) ** -0.5
    rows *= scale * scale[measured, None]
    if len(measured) == dim:
        return with_precision(mode.x, scale, rows)
    # The precision differs from the identity only within the span of these rows and coordinates.
    units = np.zeros_like(rows)
    units[np.arange(len(measured)), measured] = 1
    basis = np.linalg.qr(np.vstack([units, rows]).T)[0].T
    excess, along = rows - units, basis[:, measured]
    cross = along @ (excess @ basis.T)
    precision = np.eye(len(basis)) + cross + cross.T - along @ excess[:, measured] @ along.T
    return with_precision(mode.x, scale, precision, basis)


def _curvature(function: BoundFunction, mode: LbfgsResult, i: int) -> np.ndarray:
    """A row of the negative Hessian, from whichever side has a density. With none it is 0."""
    for step in (_DIFFERENCE * mode.scale[i], -_DIFFERENCE * mode.scale[i]):
        x = mode.x.copy()
        x[i] += step
        if np.isfinite(out := function(x)).all():
            return (mode.out[1:] - out[1:]) / step
    return np.zeros(mode.x.size)


ENGINE = Approximator("laplace", _approximate)

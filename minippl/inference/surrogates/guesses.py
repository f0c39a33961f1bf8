"""Where a survey starts: what the user knows of the posterior, or else the prior's scale."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import Chain
from minippl.inference.running.starts import Init, StartPlan, find_start, is_floor, prior_box
from minippl.results.fit import Fit
from minippl.target import Target

_PRIOR_DRAWS = 32
#: So many of an earlier fit's draws are kept, and so many of those give starts.
_MOST_DRAWS, _STARTS_FROM_FIT = 500, 2
_SIMPLE_KINDS = ("real", "lower", "upper", "interval")


@dataclass(frozen=True, kw_only=True)
class GuessOptions:
    """What is known of the posterior beforehand. A wrong guess costs calls, and biases nothing."""

    #: An earlier fit of this model or a similar one. The search starts from its draws and scales.
    fit: Any = None
    #: A guess of the posterior's covariance on the variables' own scales, in the order in which
    #: they are sampled, such as ``model.optimize().covariance``. It is best given with `init`.
    covariance: Any = None

    def __post_init__(self) -> None:
        # Plain arrays can be sent to workers, and tell a checkpoint whether they have changed.
        if isinstance(self.fit, Fit):
            object.__setattr__(self, "fit", _latent_draws(self.fit))
        elif self.fit is not None:
            kind = type(self.fit).__name__
            raise ModelError(f"fit= must be a result of model.fit(), not a {kind}. Use init=.")
        if self.covariance is not None:
            object.__setattr__(self, "covariance", _checked(self.covariance))


class Guess(NamedTuple):
    """Start points, their log densities, a square root of a covariance, and the calls made."""

    x: np.ndarray
    logp: np.ndarray
    factor: np.ndarray
    calls: int = 0
    #: Whether the user has said nothing of where the posterior is.
    is_blind: bool = False


def first_guess(chain: Chain, inits: Sequence[Init]) -> Guess:
    """One start for each distinct entry of `inits`, or from the options' earlier fit."""
    target, earlier = chain.target, chain.options.fit
    box = prior_box(target.draw_prior(_PRIOR_DRAWS, chain.rng))
    factor, distinct = np.diag(box.half_width), _distinct(inits)
    is_blind = distinct == [None] and earlier is None
    if earlier is not None:
        values, points = _within_support(target, earlier, box.centre)
        factor = _spread(points, factor)
        if distinct == [None]:
            distinct = _distinct(values[:: -(-len(values) // _STARTS_FROM_FIT)])
    if chain.options.covariance is not None:
        _check_suits(target, chain.options.covariance)
    starts = [find_start(chain, "logp", init, StartPlan(box)) for init in distinct]
    for start in starts:
        if is_floor(start.out[0]):
            raise ModelError(
                f"No start point was found: the log density is {start.out[0]:g} at each one that "
                "was tried, which leaves no slope to climb. Give a better one with init=."
            )
    x, logp = np.array([s.x for s in starts]), np.array([s.out[0] for s in starts])
    if chain.options.covariance is not None:
        slopes = _slopes(target, x[logp.argmax()])
        factor = np.linalg.cholesky(chain.options.covariance) / slopes[:, None]
    return Guess(x, logp, factor, sum(start.calls for start in starts), is_blind)


def _distinct(inits: Sequence[Init]) -> list[Init]:
    def key(init: Init) -> object:
        return tuple((name, np.asarray(x).tobytes()) for name, x in (init or {}).items())

    return list({key(init): init for init in inits}.values())


def _latent_draws(fit: Fit) -> dict[str, np.ndarray]:
    if not all(fit.shape):
        raise ModelError("fit= has no draws to start from. Leave it out, or give init=.")
    count = fit.shape[0] * fit.shape[1]
    rows = np.unravel_index(np.arange(0, count, -(-count // _MOST_DRAWS)), fit.shape)
    return {name: np.asarray(fit[name])[rows] for name in fit.description.latents if name in fit}


def _within_support(
    target: Target, draws: Mapping[str, np.ndarray], fill: np.ndarray
) -> tuple[list[Init], np.ndarray]:
    """The draws that this model allows, as values and as points. Other variables get `fill`."""
    names = [name for name in target.latents if name in draws]
    values: list[Init] = []
    points, reason = [], f"It has none of the variables {', '.join(target.latents)}."
    for row in zip(*(draws[name] for name in names)):
        try:
            points.append(target.unconstrain(dict(zip(names, row)), fill=fill))
        except ModelError as error:
            reason = str(error)
        else:
            values.append(dict(zip(names, row)))
    if not points:
        raise ModelError(f"No draw of fit= suits this model. {reason} Leave fit= out.")
    return values, np.array(points)


def _spread(points: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """A root of the points' covariance, with `otherwise` for coordinates that do not vary."""
    varies, factor = np.ptp(points, axis=0) > 0, otherwise.copy()
    if len(points) > varies.sum() > 0:
        with contextlib.suppress(np.linalg.LinAlgError):  # the climb learns the scales anyway
            covariance = np.atleast_2d(np.cov(points[:, varies].T))
            factor[np.ix_(varies, varies)] = np.linalg.cholesky(covariance)
    return factor


def _checked(covariance: Any) -> np.ndarray:
    matrix = np.atleast_2d(np.array(covariance, dtype=float))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(
            f"covariance= must be a square matrix, not of shape {matrix.shape}. For variances "
            "alone, pass np.diag(variances)."
        )
    with np.errstate(all="ignore"):
        correlation = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    is_symmetric = np.isfinite(correlation).all() and np.allclose(correlation, correlation.T)
    if not (is_symmetric and np.linalg.eigvalsh(correlation)[0] > 0):
        raise ModelError("covariance= must be finite, symmetric and positive definite.")
    return matrix


def _check_suits(target: Target, covariance: np.ndarray) -> None:
    for coordinate in target.coordinates:
        if coordinate.kind not in _SIMPLE_KINDS or np.isnan(coordinate.high - coordinate.low):
            raise ModelError(
                f"covariance= cannot describe {coordinate.variable!r}, which is no plain number "
                "between fixed bounds. Pass an earlier fit as fit= instead."
            )
    if len(covariance) != target.dim:
        raise ModelError(
            f"covariance= has {len(covariance)} rows, but needs one for each of the model's "
            f"{target.dim} parameters, in the order in which they are sampled."
        )


def _slopes(target: Target, x: np.ndarray) -> np.ndarray:
    """The derivative of each variable in its coordinate."""
    slopes = np.ones(x.size)
    for i, coordinate in enumerate(target.coordinates):
        if coordinate.kind == "interval":
            slopes[i] = (coordinate.high - coordinate.low) / (2 + 2 * np.cosh(x[i]))
        elif coordinate.kind != "real":
            slopes[i] = np.exp(x[i] if coordinate.kind == "lower" else -x[i])
    return slopes

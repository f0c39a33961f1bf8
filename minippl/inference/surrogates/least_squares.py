"""Weighted least squares for a surrogate's coefficients, scored by leave-one-out error."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from minippl.inference.surrogates.surrogate import Surrogate, squared_distances

# Above this dimension the quadratic is diagonal: a full one would have over 1,300 terms.
_MAX_DENSE_DIM = 50
_RIDGES = 10.0 ** np.arange(-15, 0)


class Validated(NamedTuple):
    """A surrogate of the whitened point, and its typical error at a point that was left out."""

    surrogate: Surrogate
    error: float


def quadratic_terms(dim: int) -> int:
    """The number of coefficients in the fullest quadratic that is ever fitted."""
    return (dim + 1) * (dim + 2) // 2 if dim <= _MAX_DENSE_DIM else 2 * dim + 1


class LeastSquares:
    """The fit of a polynomial to the values `logp`, in whitened coordinates `z`.

    The polynomial is a quadratic with any number of bends. It is projected out once, and then
    serves for every kernel that is tried. `squashed` and `tail` are as in `Surrogate`.
    """

    def __init__(
        self,
        x: np.ndarray,
        logp: np.ndarray,
        weights: np.ndarray,
        squashed: np.ndarray,
        tail: float = 0.0,
    ):
        count, dim = x.shape
        self.squashed, self.tail, self._mass = squashed, tail, np.sqrt(weights).sum()
        x, logits = x.copy(), x[:, squashed]
        log_shares = -np.logaddexp(0, -logits)
        x[:, squashed] = np.exp(log_shares)
        values = logp - np.sum(2 * log_shares - logits, axis=1)
        values -= values.max()
        dense = dim <= _MAX_DENSE_DIM and count >= 1.2 * quadratic_terms(dim)
        self.origin, self.whiten = _whitening(x, weights, dense)
        self.z = z = (x - self.origin) @ self.whiten.T
        if tail:
            # The weights take the link's slope, so that errors remain errors in the log density.
            values = np.maximum(tail * values, -50)
            weights, values = weights * np.exp(values), -np.expm1(-values) / tail
        self._weights, self._values = weights[:, None], weights * values
        self._pairs = rows, columns = np.triu_indices(dim) if dense else np.diag_indices(dim)
        self.directions = np.empty((0, dim))
        self._solve(
            np.column_stack([np.ones(count), z, z[:, rows] * z[:, columns]]) * self._weights
        )

    @property
    def spare(self) -> int:
        """How many more points there are than coefficients."""
        return len(self._design) - self._design.shape[1]

    def with_bend(self, guesses: np.ndarray) -> LeastSquares:
        """This problem with one more bend, whose direction starts from the best of `guesses`."""
        guesses = guesses / np.linalg.norm(guesses, axis=1, keepdims=True)
        fits = [(*self._ridge(self._bend_features(w)), w) for w in guesses]
        loss, theta, w = min(fits, key=lambda fit: fit[0])
        for _ in range(15):  # Gauss-Newton steps that turn w
            s = self.z @ w
            slope = 2 * s * (self.z @ theta[:-1] + 2 * theta[-1] * s**2)
            turning = (self.z - np.outer(s, w)) * slope[:, None] * self._weights
            turned = w + self._ridge(np.hstack([self._bend_features(w), turning]))[1][-w.size :]
            turned /= np.linalg.norm(turned)
            previous, (loss, theta) = loss, self._ridge(self._bend_features(turned))
            w = turned if loss < previous else w
            if not loss < 0.97 * previous:
                break
        bent = copy.copy(self)
        bent.directions = np.vstack([self.directions, w])
        bent._solve(np.hstack([self._design, self._bend_features(w)]))
        return bent

    def with_kernel(self, projection: np.ndarray, centres: np.ndarray) -> Validated:
        """The joint fit of polynomial and kernel, with the best ridge on the kernel's weights."""
        centres = centres @ projection.T
        features = np.sqrt(1 + squared_distances(self.z @ projection.T, centres)) * self._weights
        free = self._unexplained(features)
        spectrum, axes = np.linalg.eigh(free.T @ free)
        rotated = free @ axes
        shrink = 1 / (np.maximum(spectrum, 0)[:, None] + _RIDGES * spectrum[-1] + 1e-100)
        solutions = (self._residual @ rotated)[:, None] * shrink
        errors = self._errors(
            self._residual[:, None] - rotated @ solutions,
            self._leverage[:, None] + rotated**2 @ shrink,
        )
        weights = axes @ solutions[:, errors.argmin()]
        surrogate = self._polynomial(self._values - features @ weights)._replace(
            projection=projection, centres=centres.T.copy(), weights=weights
        )
        return Validated(surrogate, errors.min())

    def _solve(self, design: np.ndarray) -> None:
        spectrum, axes = np.linalg.eigh(design.T @ design)
        seen = spectrum > 1e-12 * spectrum[-1]
        self._design, self._to_coefficients = design, axes[:, seen] / np.sqrt(spectrum[seen])
        self._span = design @ self._to_coefficients
        self._residual = self._unexplained(self._values)
        self._leverage = np.sum(self._span**2, axis=1)
        self.error = self._errors(self._residual[:, None], self._leverage[:, None])[0]
        self.plain = Validated(self._polynomial(self._values), self.error)

    def _unexplained(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._span @ (self._span.T @ columns)

    def _bend_features(self, direction: np.ndarray) -> np.ndarray:
        squares = (self.z @ direction)[:, None] ** 2
        return np.hstack([self.z, squares]) * (squares * self._weights)

    def _ridge(self, features: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of squares that is left after adding these features, and their coefficients."""
        free = self._unexplained(features)
        gram = free.T @ free
        gram += (1e-11 * np.trace(gram) + 1e-100) * np.eye(len(gram))
        theta = np.linalg.solve(gram, self._residual @ free)
        return np.sum((self._residual - free @ theta) ** 2), theta

    def _polynomial(self, values: np.ndarray) -> Surrogate:
        dim = self.z.shape[1]
        constant, linear, products, bends = np.split(
            self._to_coefficients @ (values @ self._span), np.cumsum([1, dim, self._pairs[0].size])
        )
        upper = np.zeros((dim, dim))
        upper[self._pairs] = products
        return Surrogate.quadratic(linear, upper + upper.T)._replace(
            bends=np.hstack([self.directions, bends.reshape(-1, dim + 1)]),
            link=np.append(constant, self.tail),
        )

    def _errors(self, residuals: np.ndarray, leverages: np.ndarray) -> np.ndarray:
        """For each column, a mean of the left-out residuals that one wild point cannot rule."""
        left_out = np.abs(residuals) / np.maximum(1 - leverages, 1e-9)
        return (np.sqrt(left_out).sum(axis=0) / self._mass) ** 2 + 1e-100


def _whitening(x: np.ndarray, weights: np.ndarray, dense: bool) -> tuple[np.ndarray, np.ndarray]:
    origin = np.average(x, axis=0, weights=weights)
    scaled = (x - origin) * np.sqrt(weights / weights.sum())[:, None]
    sd = np.linalg.norm(scaled, axis=0) + 1e-100
    if not dense:
        return origin, np.diag(1 / sd)
    variances, axes = np.linalg.eigh((scaled / sd).T @ (scaled / sd))
    return origin, (axes / np.sqrt(np.maximum(variances, 1e-14))).T / sd

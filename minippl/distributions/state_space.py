"""The linear Gaussian state-space model, by the Kalman filter.

The elements of an observation are taken one at a time, so that a gap is skipped and no matrix is
inverted (Durbin and Koopman 2012, "Time Series Analysis by State Space Methods", section 6.4).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from minippl.distributions.arrays import (
    Operand,
    Shape,
    Value,
    diagonal,
    outer,
    transposed,
    with_axes,
)
from minippl.distributions.constraints import Constraint, Elements, nonnegative, real
from minippl.distributions.constraints.matrix import positive_semidefinite
from minippl.distributions.process import Past, Prediction, Series, at_least, left_out
from minippl.distributions.recursions import Arrays, check_moves, moves_of, sweep
from minippl.distributions.vectors import FromStandardNormal
from minippl.errors import ModelError, warn
from minippl.graph import as_value, is_traced
from minippl.graph import special as sp

_VECTORS, _MATRICES = Elements(real, 2), Elements(real, 3)
#: The filter subtracts variances, so a start this many times wider than the noise leaves 3 digits.
_WIDEST_START = 3e6


class _Filtered(NamedTuple):
    """What the filter finds for each element. The axes are time, element, batch and state."""

    #: The value less its forecast from all that came before, and the variance of that.
    surprise: Value
    variance: Value
    #: What a unit of surprise adds to the state. It is 0 at a gap.
    gain: Value


class StateSpace(Series, FromStandardNormal):
    """A series that is linear in hidden normal states, which a Kalman filter integrates out.

    ``state[t] = transition @ state[t - 1] + Normal(0, state_scale)`` and
    ``y[t] = mean[t] + design @ state[t] + Normal(0, noise)``, and the first state is
    ``Normal(initial_mean, initial_scale)``. Either scale may be given as a covariance instead.

    With one row in `design`, y has the shape ``(time,)``, and otherwise ``(time, rows)``. `mean`
    and `noise` broadcast to that. To vary in time, the others get an axis of time in front.
    """

    params = {
        "transition": _MATRICES,
        "design": _MATRICES,
        "state_scale": Elements(nonnegative, 2),
        "noise": Elements(nonnegative, 2),
        "initial_scale": Elements(nonnegative),
        "initial_mean": Elements(real),
        "mean": _VECTORS,
        "state_covariance": Elements(positive_semidefinite),
        "initial_covariance": positive_semidefinite,
    }
    hidden = "state"

    def __init__(
        self,
        transition: Operand,
        design: Operand,
        state_scale: Operand | None = None,
        noise: Operand = 0.0,
        initial_scale: Operand | None = None,
        initial_mean: Operand = 0.0,
        mean: Operand = 0.0,
        *,
        state_covariance: Operand | None = None,
        initial_covariance: Operand | None = None,
        num_steps: int | None = None,
    ):
        given = [transition, design, state_scale, noise, initial_scale, initial_mean, mean]
        values = dict(zip(self.params, [*given, state_covariance, initial_covariance]))
        for kind in "state", "initial":
            if (values[f"{kind}_scale"] is None) == (values[f"{kind}_covariance"] is None):
                raise ModelError(
                    f"StateSpace needs exactly one of {kind}_scale= or {kind}_covariance=."
                )
        if as_value(design, "StateSpace's design").shape[-2:-1] in ((), (1,)):
            for name in "mean", "noise":
                values[name] = with_axes(as_value(values[name], f"StateSpace's {name}"))
        super().__init__(num_steps=num_steps, **values)

    @classmethod
    def unchecked(cls, **values: Value) -> StateSpace:
        """A system whose parameters come from those of another family, which has checked them."""
        system = cls(1.0, 1.0, 1.0, initial_scale=1.0)
        system._bind((), values)
        return system

    def _bind(self, args: tuple[Operand | None, ...], kwargs: dict[str, Operand | None]) -> None:
        for name, value in kwargs.items():
            label = f"StateSpace's {name}"
            if value is None and not name.endswith(("_scale", "_covariance")):
                raise ModelError(f"{label} is missing.")
            whole = at_least(value, self.params[name].event_dim, label)
            setattr(self, name, None if whole is None else as_value(whole, label))

    @property
    def _is_scalar(self) -> bool:
        return self.design.shape[-2] == 1

    @property
    def support(self) -> Constraint:
        return Elements(real, 1 if self._is_scalar else 2)

    def step_shape(self) -> Shape:
        return () if self._is_scalar else self.design.shape[-2:-1]

    def hidden_shape(self, shape: Shape) -> Shape:
        return (*shape[: len(shape) - len(self.step_shape())], self.transition.shape[-1])

    def lengths(self) -> dict[str, int]:
        return {
            "design": self.design.shape[-3],
            "mean": self.mean.shape[-2],
            "noise": self.noise.shape[-2],
        }

    def check_sizes(self) -> None:
        states, rows = self.transition.shape[-1], self.design.shape[-2]
        wanted: dict[str, list[Shape]] = {
            "transition": [(states, states)],
            "design": [(rows, states)],
            "state_covariance": [(states, states)],
            "initial_covariance": [(states, states)],
            "noise": [(rows,), (1,)],
            "mean": [(rows,), (1,)],
        }
        for name, value, _ in self.given():
            allowed = wanted.get(name, [(states,), (1,)])
            if (own := value.shape[-len(allowed[0]) :]) not in allowed:
                raise ModelError(
                    f"StateSpace has {states} states and {rows} rows in its design, so its {name} "
                    f"must end in the shape {allowed[0]}, not {own}."
                )
        self.fixed_event_shape()

    def _split(self, shape: Shape) -> tuple[Shape, Shape]:
        if not self._is_scalar and shape == self.step_shape():
            raise ModelError(
                f"StateSpace's design has {shape[0]} rows, which makes as many series. For one "
                "series with a row for each time, write design[:, None, :]."
            )
        return super()._split(shape)

    def check_length(self, steps: int) -> None:
        for name, value, allowed in self.given():
            if name == "transition" or name.startswith("state_"):
                check_moves(f"StateSpace's {name}", value.shape[-allowed.event_dim], steps)

    def check_data(self, x: np.ndarray) -> None:
        super().check_data(x)
        initial = self._initial_covariance()
        changes = np.abs(np.diff(self._columns(x), axis=-2))
        if is_traced([initial, self.design]) or not np.any(changes > 0):
            return
        width = np.sqrt(np.max(diagonal(initial)[..., None, None, :] * self.design**2))
        change = np.median(changes[changes > 0])
        if width > _WIDEST_START * change:
            warn(
                f"StateSpace's first state has a spread of {width:.2g}, and its data change by "
                f"about {change:.2g} in a step. Rounding then spoils the Kalman filter. Give it an "
                "initial_mean near the data, and an initial_scale that is at most a million times "
                "those changes."
            )

    def working_size(self, fitted: int) -> int:
        states = self.transition.shape[-1]
        varies = self._state_covariance().shape[-3] > 1 or self.transition.shape[-3] > 1
        return super().working_size(fitted) * states * (4 + 2 * states * varies)

    def _covariance(self, scale: Value, covariance: Value) -> Value:
        if scale is None:
            return covariance
        return with_axes(scale**2) * np.eye(self.transition.shape[-1])

    def _state_covariance(self) -> Value:
        return self._covariance(self.state_scale, self.state_covariance)

    def _initial_covariance(self) -> Value:
        return self._covariance(self.initial_scale, self.initial_covariance)

    def _by_element(self, x: Value, batch: Shape | None = None) -> Value:
        """An array that ends in the axes of time and element, with these moved to the front."""
        x = x if batch is None else np.broadcast_to(x, batch + x.shape[-2:])
        x = np.broadcast_to(x, (*x.shape[:-1], self.design.shape[-2]))
        return np.moveaxis(x, (-2, -1), (0, 1))

    def _columns(self, x: Value) -> Value:
        return with_axes(x) if self._is_scalar else x

    def _as_value(self, by_element: Value) -> Value:
        x = np.moveaxis(by_element, (0, 1), (-2, -1))
        return x[..., 0] if self._is_scalar else x

    def _laid_out(self, x: Value, seen: np.ndarray) -> tuple[Value, np.ndarray]:
        """The value less its mean, with 0 at the gaps, and 1 for each element that was seen."""
        x = x if seen.all() else np.where(seen, x, 0.0)
        centred = self._columns(x) - self.mean
        batch = np.broadcast_shapes(centred.shape[:-2], self.batch_shape)
        return self._by_element(centred, batch), self._by_element(self._columns(1.0 * seen), batch)

    def _designs(self) -> Value:
        return np.moveaxis(self.design, (-3, -2), (0, 1))

    def _filter(self, x: Value, seen: np.ndarray, is_standard: bool = False) -> _Filtered:
        """`x` and `seen` are laid out. If `is_standard`, `x` has the standardised surprises.

        The surprise of each element is then replaced by the value that it stands for.
        """
        is_whole = seen.all()

        def absorb(belief: Arrays, element: Arrays) -> tuple[Arrays, Arrays]:
            (mean, covariance), (value, counts, design, noise) = belief, element
            shared = _times(covariance, design)
            variance = _dot(design, shared) + noise**2
            variance = variance if is_whole else np.where(counts > 0, variance, 1.0)
            forecast = _dot(design, mean)
            surprise = value * np.sqrt(variance) if is_standard else value - forecast
            gain = shared * with_axes(counts / variance)
            belief = mean + gain * with_axes(surprise), covariance - outer(gain, shared)
            return belief, (forecast + surprise if is_standard else surprise, variance, gain)

        def step(belief: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            transition, added, *elements = row
            (mean, covariance), found = sweep(absorb, belief, tuple(elements))
            moved = transition @ covariance @ transposed(transition)
            # Rounding would otherwise leave a skew part, which some transitions amplify.
            return (_times(transition, mean), (moved + transposed(moved)) / 2 + added), found

        shape = (*x.shape[2:], self.transition.shape[-1])
        start = (
            np.broadcast_to(self.initial_mean, shape),
            np.broadcast_to(self._initial_covariance(), shape + shape[-1:]),
        )
        moves = [moves_of(own, len(x), 2) for own in (self.transition, self._state_covariance())]
        counts = seen[:1] if is_whole else seen
        rows = *moves, x, counts, self._designs(), self._by_element(self.noise)
        return _Filtered(*sweep(step, start, rows)[1])

    def _smoothed(self, filtered: _Filtered, seen: np.ndarray, variances: bool) -> Arrays:
        """The slope of the log density in the state at each time, as it was forecast.

        With `variances`, each element's score and its precision given all others come instead.
        """

        def absorb(later: Arrays, element: Arrays) -> tuple[Arrays, Arrays]:
            surprise, variance, gain, counts, design = element
            score = counts * surprise / variance - _dot(gain, later[0])
            slope = later[0] + design * with_axes(score)
            if not variances:
                return (slope,), ()
            pulled = _times(later[1], gain)
            precision = counts / variance + _dot(gain, pulled)
            cross = outer(design, pulled)
            own = outer(design, design) * with_axes(precision, 2)
            return (slope, later[1] - cross - transposed(cross) + own), (score, precision)

        def step(later: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            transition, *elements = row
            back = transposed(transition)
            moved = _times(back, later[0]), *(back @ x @ transition for x in later[1:])
            earlier, found = sweep(absorb, moved, tuple(elements), reverse=True)
            return earlier, found if variances else earlier

        shape = filtered.gain.shape[2:]
        start = (np.zeros(shape), np.zeros(shape + shape[-1:]))[: 1 + variances]
        rows = moves_of(self.transition, len(seen), 2), *filtered, seen, self._designs()
        return sweep(step, start, rows, reverse=True)[1]

    def marginal_logp(self, x: Value, seen: np.ndarray) -> Value:
        centred, seen = self._laid_out(x, seen)
        surprise, variance, _ = self._filter(centred, seen)
        each = -0.5 * (surprise**2 / variance + np.log(variance)) - sp.HALF_LOG_TWO_PI
        return np.sum(each * seen, axis=(0, 1))

    def pointwise(self, x: Value, seen: np.ndarray) -> Value:
        centred, seen = self._laid_out(x, seen)
        score, precision = self._smoothed(self._filter(centred, seen), seen, variances=True)
        return self._as_value(seen * left_out(score, precision + (1 - seen)))

    def from_normal(self, z: Value, shape: Shape) -> Value:
        columns = self._columns(z)
        standard = self._by_element(columns, columns.shape[:-2])
        centred = self._filter(standard, np.ones(standard.shape), is_standard=True).surprise
        return self._as_value(centred) + (self.mean[..., 0] if self._is_scalar else self.mean)

    def _path(self, first: np.ndarray, pushes: np.ndarray) -> np.ndarray:
        """The states, with time first, if ``pushes[t]`` is added in the move out of time `t`."""

        def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            return (_times(row[0], carry[0]) + row[1],), carry

        return sweep(step, (first,), (moves_of(self.transition, len(pushes), 2), pushes))[1][0]

    def _measured(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Noisy observations of states that have time first."""
        signal = _times(self.design, np.moveaxis(states, 0, -2)) + self.mean
        values = signal + self.noise * rng.standard_normal(signal.shape)
        return values[..., 0] if self._is_scalar else values

    def predict(self, rng: np.random.Generator, shape: Shape, past: Past | None) -> Prediction:
        *batch, steps, size = self.hidden_shape(shape)
        z = rng.standard_normal((steps + 1, *batch, size))
        initial = self._initial_covariance()
        added = moves_of(at_least(self._state_covariance(), z.ndim + 1, "A covariance"), steps, 2)
        first = self.initial_mean + _times(_root(initial), z[0])
        states = self._path(first, _times(_root(added), z[1:]))
        if past is not None:
            # A draw from the prior, moved by the smoothed mean of what it misses the data by, is a
            # draw from the posterior (Durbin and Koopman 2002).
            centred = self.replace(mean=0 * self.mean, initial_mean=0 * self.initial_mean)
            misses = past.values - self._measured(states, rng)
            x, seen = centred._laid_out(misses, ~np.isnan(past.values))
            (slopes,) = centred._smoothed(centred._filter(x, seen), seen, variances=False)
            pushes = _times(added, np.roll(slopes, -1, axis=0))
            states = states + self._path(_times(initial, slopes[0]), pushes)
        values = self._measured(states, rng)
        return Prediction(past.kept_in(values) if past else values, np.moveaxis(states, 0, -2))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.predict(rng, shape, None).values


def _dot(a: Value, b: Value) -> Value:
    return np.sum(a * b, axis=-1)


def _times(matrix: Value, vector: Value) -> Value:
    return _dot(matrix, vector[..., None, :])


def _root(covariance: np.ndarray) -> np.ndarray:
    """A matrix whose product with its transpose is `covariance`, which may be singular."""
    widths = np.sqrt(diagonal(covariance))
    units = np.where(widths > 0, widths, 1.0)
    spectrum, modes = np.linalg.eigh(covariance / outer(units, units))
    return with_axes(widths) * modes * np.sqrt(np.maximum(spectrum, 0))[..., None, :]

"""Series in which each value is linear in those before it: autoregressions, and the random walk."""

from __future__ import annotations

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from minippl.distributions.arrays import Operand, Shape, Value, pad_last, stack_last, with_axes
from minippl.distributions.constraints import Elements, Interval, positive, real_vector
from minippl.distributions.formulas import log_normals
from minippl.distributions.parameters import Requirement
from minippl.distributions.process import Past, Prediction, Series, at_least
from minippl.distributions.recursions import Arrays, sweep
from minippl.distributions.state_space import StateSpace
from minippl.distributions.vectors import FromStandardNormal
from minippl.errors import ModelError
from minippl.graph import as_value


class _Partials(Elements):
    """The partial autocorrelations of a stationary series."""

    def __init__(self) -> None:
        super().__init__(Interval(-1, 1, (False, False)))

    def describe(self) -> str:
        return (
            "between -1 and 1 (a series that is not stationary needs initial_scale=, and "
            "Autoregressive.from_partial makes one that always is)"
        )


_STATIONARY = _Partials()


class Autoregressive(Series, FromStandardNormal):
    """``x[t] - mean = Σₖ coefficients[k] (x[t - 1 - k] - mean) + Normal(0, scale)``.

    The series is stationary from its first value on, and other coefficients have no density. With
    `initial_scale` any are allowed, and the first values, one for each coefficient, are
    independent ``Normal(mean, initial_scale)``. `mean` may vary along the series.
    """

    params = {
        "coefficients": real_vector,
        "scale": positive,
        "mean": real_vector,
        "initial_scale": positive,
    }
    defaults = {"scale": 1.0, "mean": 0.0, "initial_scale": 1.0}
    support = real_vector
    in_time = ("mean",)

    def __init__(
        self,
        coefficients: Operand,
        scale: Operand = 1.0,
        mean: Operand = 0.0,
        initial_scale: Operand | None = None,
        num_steps: int | None = None,
        **others: Operand | None,
    ):
        self.is_stationary = initial_scale is None
        coefficients = at_least(coefficients, 1, "Autoregressive's coefficients")
        mean = at_least(mean, 1, "Autoregressive's mean")
        super().__init__(coefficients, scale, mean, initial_scale, num_steps=num_steps, **others)

    @classmethod
    def from_partial(
        cls,
        partial: Operand,
        scale: Operand = 1.0,
        mean: Operand = 0.0,
        num_steps: int | None = None,
    ) -> Autoregressive:
        """The series with these partial autocorrelations. Any between -1 and 1 are stationary."""
        partials = as_value(at_least(partial, 1, "Autoregressive's partial"))
        own = partials[..., :0]
        for lag in range(partials.shape[-1]):  # the recursion of Durbin and Levinson
            latest = partials[..., lag : lag + 1]
            own = np.concatenate([own - latest * own[..., ::-1], latest], axis=-1)
        return cls(own, scale, mean, num_steps=num_steps)

    @property
    def order(self) -> int:
        return self.coefficients.shape[-1]

    def lengths(self) -> dict[str, int]:
        return {"mean": self.mean.shape[-1]}

    def check_sizes(self) -> None:
        if not self.order:
            raise ModelError("Autoregressive needs at least one coefficient.")
        self.fixed_event_shape()

    def relations(self) -> list[Requirement]:
        if not self.is_stationary:
            return []
        with np.errstate(all="ignore"):
            partials = stack_last([own[..., -1] for own, _ in self._rules()[1:]])
        return [("partial autocorrelations, by its coefficients,", partials, _STATIONARY)]

    def working_size(self, fitted: int) -> int:
        return super().working_size(fitted) * 3 * (self.order + 1) ** 2

    def _rules(self) -> list[tuple[Value, Value]]:
        """The coefficients and the scale of a value with 0, 1, ..., `order` values before it."""
        own, scale = self.coefficients, self.scale
        if not self.is_stationary:
            return [(own[..., :0], self.initial_scale)] * self.order + [(own, scale)]
        rules = [(own, scale)]
        for _ in range(self.order):  # the recursion of Durbin and Levinson, backwards
            partial, rest = own[..., -1:], own[..., :-1]
            room = (1 - partial) * (1 + partial)
            own, scale = (rest + partial * rest[..., ::-1]) / room, scale / np.sqrt(room[..., 0])
            rules.append((own, scale))
        return rules[::-1]

    def _innovations(self, x: Value) -> list[tuple[Value, Value]]:
        """Each value less its forecast, and the scale of that, in runs that share a rule."""
        centred, steps, runs = x - self.mean, np.shape(x)[-1], []
        rules = self._rules()
        starts = range(self.order + 1) if self.is_stationary else (0, self.order)
        for start, end in itertools.pairwise([*(k for k in starts if k < steps), steps]):
            own, scale = rules[start]
            surprise = centred[..., start:end]
            if lags := own.shape[-1]:
                earlier = sliding_window_view(centred[..., start - lags : end - 1], lags, axis=-1)
                surprise = surprise - np.sum(earlier * own[..., None, ::-1], axis=-1)
            runs.append((surprise, scale))
        return runs

    def one_step_ahead(self, values: Operand) -> tuple[Value, Value]:
        """The mean and the standard deviation of each of `values`, given those before it."""
        x = as_value(values, "The values of the series")
        runs = self._innovations(x)
        surprises = np.concatenate([surprise for surprise, _ in runs], axis=-1)
        scales = [with_axes(scale) * np.ones(np.shape(surprise)) for surprise, scale in runs]
        return x - surprises, np.concatenate(scales, axis=-1)

    def logp(self, x: Value) -> Value:
        return sum(
            log_normals(np.sum(surprises**2, axis=-1), np.shape(surprises)[-1], scale)
            for surprises, scale in self._innovations(x)
        )

    def marginal_logp(self, x: Value, seen: np.ndarray) -> Value:
        return self._state_space(np.shape(x)[-1]).marginal_logp(x, seen)

    def pointwise(self, x: Value, seen: np.ndarray) -> Value:
        return self._state_space(np.shape(x)[-1]).pointwise(x, seen)

    def _by_time(self, steps: int) -> tuple[Value, Value]:
        """The coefficients and the scale of each value, with time as the first axis."""
        batch, rules = self.batch_shape, self._rules()
        padded = [
            np.concatenate([own, np.zeros((*own.shape[:-1], self.order - own.shape[-1]))], axis=-1)
            for own, _ in rules
        ]
        coefficients = np.stack([np.broadcast_to(own, (*batch, self.order)) for own in padded])
        scales = np.stack([np.broadcast_to(scale, batch) for _, scale in rules])
        rule = np.minimum(np.arange(steps), self.order)
        return coefficients[rule], scales[rule]

    def _state_space(self, steps: int) -> StateSpace:
        """The same series, with its latest values as the state."""
        coefficients, scales = self._by_time(steps)
        latest = np.eye(self.order)[0]
        rows = np.moveaxis(coefficients, 0, -2)[..., None, :]
        return StateSpace.unchecked(
            transition=np.eye(self.order, k=-1) + with_axes(latest) * rows,
            design=latest,
            state_scale=with_axes(np.moveaxis(scales, 0, -1)) * latest,
            initial_scale=with_axes(scales[0]) * latest,
            mean=with_axes(self.mean),
        )

    def from_normal(self, z: Value, shape: Shape) -> Value:
        return self._continued(z, np.full(shape[-1], np.nan))

    def _continued(self, z: Value, known: np.ndarray) -> Value:
        """The series that has the values `known` at its start, and the innovations `z` after."""

        def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            coefficients, scale, z_t, is_known, given = row
            value = np.sum(coefficients * carry[0], axis=-1) + scale * z_t
            value = np.where(is_known > 0, given, value)
            return (pad_last(carry[0][..., :-1], before=with_axes(value)),), (value,)

        series = z, 1.0 * ~np.isnan(known), np.nan_to_num(known) - self.mean
        rows = *self._by_time(z.shape[-1]), *(np.moveaxis(x, -1, 0) for x in series)
        _, (values,) = sweep(step, (np.zeros((*z.shape[:-1], self.order)),), rows)
        return self.mean + np.moveaxis(values, 0, -1)

    def predict(self, rng: np.random.Generator, shape: Shape, past: Past | None) -> Prediction:
        if past is None:
            return Prediction(self.draw(rng, shape))
        unknown = np.isnan(past.values)
        if np.any(unknown[..., :-1] > unknown[..., 1:]):  # a gap, of which later values tell too
            values = self._state_space(shape[-1]).predict(rng, shape, past).values
        else:
            values = self._continued(rng.standard_normal(shape), past.values)
        return Prediction(np.where(unknown, values, past.values))


class GaussianRandomWalk(Series, FromStandardNormal):
    """The running sums of `num_steps` independent ``Normal(0, scale)`` steps."""

    params = {"scale": positive}
    defaults = {"scale": 1.0}
    support = real_vector

    def __init__(
        self, scale: Operand | None = None, num_steps: int | None = None, **others: Operand | None
    ):
        super().__init__(scale, num_steps=num_steps, **others)

    def _autoregression(self) -> Autoregressive:
        same = Autoregressive(1.0, initial_scale=1.0)
        return same.replace(scale=self.scale, initial_scale=self.scale)

    def working_size(self, fitted: int) -> int:
        return super().working_size(fitted) * 12

    def logp(self, x: Value) -> Value:
        squares = x[..., 0] ** 2 + np.sum((x[..., 1:] - x[..., :-1]) ** 2, axis=-1)
        return log_normals(squares, np.shape(x)[-1], self.scale)

    def marginal_logp(self, x: Value, seen: np.ndarray) -> Value:
        return self._autoregression().marginal_logp(x, seen)

    def from_normal(self, z: Value, shape: Shape) -> Value:
        return with_axes(self.scale) * np.cumsum(z, axis=-1)

    def predict(self, rng: np.random.Generator, shape: Shape, past: Past | None) -> Prediction:
        return self._autoregression().predict(rng, shape, past)

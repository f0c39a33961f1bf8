"""`Process` and `Series`: families whose new elements are predicted from the fitted ones."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from minippl.distributions.arrays import Operand, Shape, Value
from minippl.distributions.base import Distribution
from minippl.distributions.parameters import as_size
from minippl.errors import ModelError, warn
from minippl.graph import as_value
from minippl.graph import special as sp
from minippl.graph.axes import Labels, label_array, labels_of_value
from minippl.graph.traced import labels_on

#: Dates are regular if this share of their steps is within the slack of the usual one, which
#: allows for months. A step of this many usual ones then leaves a date out.
_REGULAR_SHARE, _CALENDAR_SLACK, _SKIP = 0.75, 0.15, 1.5


class Past(NamedTuple):
    """What a fit knows of a process. Each array may have a first axis of draws."""

    #: The fitted values, with NaN for those that are unknown.
    values: np.ndarray
    #: What `Process.anchors` gave when it was fitted.
    anchors: dict[str, np.ndarray]
    #: Whether the values are data, of which a prediction repeats the noise afresh.
    observed: bool = False

    def kept_in(self, drawn: np.ndarray) -> np.ndarray:
        """Draws of a series, with the values of a latent where they were fitted."""
        return drawn if self.observed else np.where(np.isnan(self.values), drawn, self.values)


class Prediction(NamedTuple):
    """Draws of a process, and of what is hidden behind them."""

    values: np.ndarray
    hidden: np.ndarray | None = None


class Process(Distribution):
    """Values that depend on one another along the first axis of an event: times, or inputs."""

    #: What an observed one integrates out, if anything: a prediction has it as "<name>_<hidden>".
    hidden: str | None = None

    def logp(self, x: Value) -> Value:
        return self.marginal_logp(x, np.ones(np.shape(x), bool))

    def pointwise(self, x: Value, seen: np.ndarray) -> Value | None:
        """The log density at each point given all the others that were `seen`, and 0 at a gap.

        None stands for one term for each whole value.
        """
        return None

    def hidden_shape(self, shape: Shape) -> Shape:
        """The shape of what is `hidden` behind a value of this shape."""
        return shape

    def check_data(self, x: np.ndarray) -> None:
        """Refuse, or warn of, data that it would misread. They have NaN for their gaps."""

    def anchors(self) -> dict[str, Value]:
        """What belongs to the fitted points, and cannot be had from a model at other points."""
        return {}

    def predict(self, rng: np.random.Generator, shape: Shape, past: Past | None) -> Prediction:
        """Random values of this whole shape, given the `past` if there is one."""
        raise NotImplementedError

    def draw_gaps(
        self, rng: np.random.Generator, x: np.ndarray, seen: np.ndarray, shape: Shape
    ) -> np.ndarray:
        past = Past(np.where(seen, x, np.nan), self.anchors())
        return np.where(seen, x, self.predict(rng, shape, past).values)

    def working_size(self, fitted: int) -> int:
        """About how many numbers `predict` holds for each value, if its past has so many."""
        return math.prod(self.event_shape)


class Series(Process):
    """A process in equal steps of time. Its past has its own shape, with NaN for the future."""

    #: The parameters that have a last axis of time, which gives the value its labels.
    in_time: tuple[str, ...] = ()

    def __init__(
        self, *args: Operand | None, num_steps: int | None = None, **others: Operand | None
    ):
        label = f"{self.family}'s num_steps"
        self.num_steps = None if num_steps is None else as_size(num_steps, label)
        super().__init__(*args, **others)

    def lengths(self) -> dict[str, int]:
        """The number of steps by each parameter that has an entry for each time."""
        return {}

    def step_shape(self) -> Shape:
        """The shape of the value at one time."""
        return ()

    def fixed_event_shape(self) -> Shape | None:
        given = self.lengths() | {"num_steps": self.num_steps or 0}
        found = {name: n for name, n in given.items() if n > (name != "num_steps")}
        if len(set(found.values())) > 1:
            listed = ", ".join(f"{n} by its {name}" for name, n in found.items())
            raise ModelError(f"{self.family}'s parameters disagree on its length: {listed}.")
        return (*set(found.values()), *self.step_shape()) if found else None

    def _split(self, shape: Shape) -> tuple[Shape, Shape]:
        batch, event = super()._split(shape)
        if event[1:] != self.step_shape():
            raise ModelError(
                f"At each time {self.family} has a value of shape {self.step_shape()}, with time "
                f"on the axis before that, but the whole shape is {shape}."
            )
        self.check_length(event[0])
        return batch, event

    @property
    def shape(self) -> Shape:
        if self._is_open():
            raise ModelError(
                f"The parameters of {self.family} do not say how long its value is. Give it "
                f'num_steps=, or give the shape, as in mp.sample("name", mp.{self.family}(...), '
                "shape=100)."
            )
        return super().shape

    def check_length(self, steps: int) -> None:
        """Raise `ModelError` if a parameter does not suit a series of this length."""

    def check_data(self, x: np.ndarray) -> None:
        is_one_step = self.event_shape[0] == 1 and self.num_steps is None
        if is_one_step and math.prod(self.batch_shape) > 1:
            warn(
                f"Time runs along the last axis, so data of shape {x.shape} are many series "
                "of one step each. .ravel() flattens a column. If you mean it, give num_steps=1."
            )

    def check_labels(self, labels: Labels | None) -> None:
        super().check_labels(labels)
        axes = [label_array(axis) for axis in labels or ()]
        if (time := len(axes) - self.support.event_dim) < 0 or (own := axes[time]) is None:
            return
        if own.dtype.kind == "M" and (fault := _fault_in(own)):
            warn(f"{self.family} takes its values as equal steps in the order given, but {fault}")
        dates = [x for x in axes[:time] if x is not None and x.dtype.kind == "M"]
        if own.dtype.kind == "U" and any(len(x) > len(own) for x in dates):
            warn(
                f"{self.family} takes the last axis for time, so each date has a series of its "
                "own. For a table with a series in each column, pass table.T."
            )

    def value_labels(self) -> Labels | None:
        # The other parameters' last axes run over lags or states, and say nothing of the value.
        own = [labels_on(getattr(self, name)) for name in self.in_time]
        return next(filter(None, own), labels_of_value(self._labels, 0, self.support.event_dim))


def _fault_in(dates: np.ndarray) -> str | None:
    """Words for dates that are out of order, or regular but for some that are left out."""
    if len(dates) < 2:
        return None
    days = np.diff(dates) / np.timedelta64(1, "D")
    usual, names = np.median(days), np.datetime_as_string(dates, "auto")
    if (days < 0).any():
        k = np.argmax(days < 0)
        return f"{names[k + 1]} comes after {names[k]}. Sort them by date, with the earliest first."
    is_regular = np.mean(np.abs(days - usual) <= _CALENDAR_SLACK * usual) >= _REGULAR_SHARE
    are_working_days = usual <= 1 and np.is_busday(dates.astype("datetime64[D]")).all()
    if is_regular and not are_working_days and (skips := days > _SKIP * usual).any():
        k = np.argmax(skips)
        return (
            f"its dates skip from {names[k]} to {names[k + 1]}. Put in the dates between, with NaN "
            'for their data and missing="drop". If they do not count, pass it no dates.'
        )
    return None


def at_least(value: Operand | None, ndim: int, label: str) -> Value:
    """A parameter with axes of length 1 in front, so that it has at least `ndim`."""
    if value is None:
        return None
    array = as_value(value, label)
    missing = ndim - array.ndim
    return np.reshape(array, (1,) * missing + array.shape) if missing > 0 else value


def left_out(score: Value, precision: Value) -> Value:
    """The log density of an element of a normal vector, given the others.

    `precision` is its entry on the diagonal of the precision matrix, and `score` its entry in the
    product of that matrix with the residuals.
    """
    return 0.5 * (np.log(precision) - score**2 / precision) - sp.HALF_LOG_TWO_PI

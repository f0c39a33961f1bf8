"""The hidden Markov model, with its states summed out by the forward algorithm."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from minippl.distributions.arrays import Operand, Shape, Value, all_over, stack_last, with_axes
from minippl.distributions.base import Distribution
from minippl.distributions.combinator import Combinator
from minippl.distributions.constraints import Constraint, Elements, simplex
from minippl.distributions.mixtures import Mixture
from minippl.distributions.parameters import Parameterised
from minippl.distributions.process import (
    Arrays,
    Past,
    Prediction,
    Series,
    at_least,
    check_moves,
    moves_of,
    sweep,
)
from minippl.errors import ModelError
from minippl.graph import as_value, is_traced, softmax, stop_gradient
from minippl.graph.data import Labels, labels_of_value, merge_labels
from minippl.graph.elementwise import is_boolean
from minippl.graph.interpreter import evaluate
from minippl.graph.node import INPUT, topological

#: Stands for the log of 0. Unlike -inf, it can be subtracted from itself and has a derivative.
_IMPOSSIBLE = -1e200
#: Keeps a uniform number off the ends of its interval, which rounding may reach.
_LEAST_CHANCE = 1e-15
#: What underflow loses is less than the least float over the square of the least transition.
_LEAST_RESCALED_MOVE = 1e-100
_ANY_VALUE = 0.137


class _Emissions(Mixture):
    """The components of a mixture, whose terms are kept apart along a last axis."""

    def mix(self, term: Callable[[Distribution, Value], Value], x: Value) -> Value:
        if not self.stacked:
            return stack_last([term(dist, x) for dist in self.components])
        (dist,) = self.components
        return term(dist, np.expand_dims(x, -1 - dist.support.event_dim))

    @property
    def family(self) -> str:
        return "HiddenMarkov's emission"

    def check_sizes(self) -> None:
        first, states = self.components[0], self.weights.shape[-1]
        count = (first.batch_shape or (1,))[-1] if self.stacked else len(self.components)
        if count != states:
            raise ModelError(
                f"HiddenMarkov has {states} states, but its emission has {count}. Give a list of "
                "distributions, or one whose parameters run over the states on their last axis."
            )
        super().check_sizes()


class HiddenMarkov(Series, Combinator):
    """A series that `emission` gives in each state of a Markov chain. The states are summed out.

    `initial` has the chances of the first state, and ``transition[i, j]`` that of going from `i`
    to `j`. To vary in time it has a matrix for each move, or for each time with the first unused.
    `emission` is a list of distributions, or one whose last batch axis runs over the states. The
    axis before that is time. ``fit["<name>_state"]`` has draws of the states.
    """

    params = {"initial": simplex, "transition": Elements(simplex, 2)}
    hidden = "state"

    def __init__(
        self,
        initial: Operand,
        transition: Operand,
        emission: Distribution | Sequence[Distribution],
        num_steps: int | None = None,
    ):
        initial = at_least(initial, 1, "HiddenMarkov's initial")
        transition = at_least(transition, 3, "HiddenMarkov's transition")
        states, shape = as_value(initial).shape[-1], as_value(transition).shape
        if shape[-2:] != (states, states):
            raise ModelError(
                f"HiddenMarkov's initial has {states} states, so its transition must be {states} × "
                f"{states} on its last axes, not {shape[-2]} × {shape[-1]}."
            )
        self.emission = _Emissions(np.full(states, 1 / states), emission)
        super().__init__(initial, transition, num_steps=num_steps)

    def inner_axes(self, part: Parameterised) -> int:
        return 1

    @property
    def support(self) -> Constraint:
        return Elements(self.emission.support)

    def lengths(self) -> dict[str, int]:
        return {"emission": (self.emission.batch_shape or (1,))[-1]}

    def step_shape(self) -> Shape:
        return self.emission.event_shape

    def hidden_shape(self, shape: Shape) -> Shape:
        return shape[: len(shape) - len(self.step_shape())]

    def check_length(self, steps: int) -> None:
        check_moves("HiddenMarkov's transition", self.transition.shape[-3], steps)

    def value_labels(self) -> Labels | None:
        of_batch = labels_of_value(self._labels, 0, self.support.event_dim)
        return merge_labels(of_batch, self.emission.value_labels())

    def working_size(self, fitted: int) -> int:
        return super().working_size(fitted) * self.initial.shape[-1] ** 2 * 4

    def _evidence(self, x: Value, seen: np.ndarray) -> Value:
        """The log density of each value in each state, with time first. It is 0 at a gap."""
        axes = self.emission.support.event_dim
        whole = all_over(seen, axes)
        if np.any(with_axes(whole, axes) != seen):
            raise ModelError(
                "HiddenMarkov's emission is a vector, which must be given or missing as a whole."
            )
        if not seen.all():
            # Any value that can occur will do in a gap, where another might spoil the gradient.
            rows = np.reshape(x, (-1, *self.step_shape()))
            x = np.where(
                seen, x, rows[np.argmax(np.broadcast_to(whole, self.hidden_shape(x.shape)))]
            )
        each = self.emission.logp(x)
        each = np.where(each < _IMPOSSIBLE, _IMPOSSIBLE, each)
        each = each if seen.all() else np.where(with_axes(whole), each, 0.0)
        batch = np.broadcast_shapes(each.shape[:-2], self.batch_shape)
        return np.moveaxis(np.broadcast_to(each, batch + each.shape[-2:]), -2, 0)

    def _log_moves(self, steps: int) -> Value:
        return moves_of(_log(self.transition), steps, 2)

    def _forward(self, evidence: Value) -> tuple[Value, Value]:
        """The log chance of each state given the values before it, and the log density of all.

        The first is right only up to a constant for each time.
        """
        start = np.broadcast_to(_log(self.initial), evidence.shape[1:])
        if _allows_every_move(self.transition):
            return self._rescaled_forward(start, evidence)

        def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            own, log_move = row
            return (_log_sum(with_axes(carry[0] + own) + log_move, -2),), carry

        _, (found,) = sweep(step, (start,), (evidence, self._log_moves(len(evidence))))
        return found, _log_sum(found[-1] + evidence[-1], -1)

    def _rescaled_forward(self, start: Value, evidence: Value) -> tuple[Value, Value]:
        """The same with no logarithm in the loop. A state whose chance underflows is forgotten."""

        def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            weights = carry[0] * row[0]
            total = np.sum(weights, axis=-1)
            return (np.sum(with_axes(weights) * row[1], axis=-2) / with_axes(total),), (
                *carry,
                total,
            )

        is_first = with_axes(np.arange(len(evidence)) == 0, start.ndim)
        log_weights = evidence + np.where(is_first, start, 0.0)
        top = stop_gradient(np.max(log_weights, axis=-1, keepdims=True))
        rows = np.exp(log_weights - top), moves_of(self.transition, len(evidence), 2)
        _, (chances, totals) = sweep(step, (np.ones(start.shape),), rows)
        log_density = np.sum(np.log(totals) + top[..., 0], axis=0)
        return np.where(is_first, start, np.log(chances)), log_density

    def _backward(self, evidence: Value) -> Value:
        """For each time and state, the log density of the later values given that state."""

        def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            own, log_move = row
            later = _log_sum(carry[0][..., None, :] + log_move, -1)
            return (later + own,), (later,)

        rows = evidence, self._log_moves(len(evidence))
        _, (found,) = sweep(step, (np.zeros(evidence.shape[1:]),), rows, reverse=True)
        return found

    def marginal_logp(self, x: Value, seen: np.ndarray) -> Value:
        return _or_minus_infinity(self._forward(self._evidence(x, seen))[1])

    def pointwise(self, x: Value, seen: np.ndarray) -> Value:
        evidence = self._evidence(x, seen)
        others = self._forward(evidence)[0] + self._backward(evidence)
        with_all = _or_minus_infinity(_log_sum(others + evidence, -1))
        return np.moveaxis(with_all - _log_sum(others, -1), 0, -1)

    def _chosen(self, evidence: Value, uniform: Value, wanted: np.ndarray) -> Arrays:
        """The states at the `wanted` times, from their posterior. The others are summed out.

        Also returns what is left of each uniform number, which is uniform whatever the state.
        """
        states = np.arange(evidence.shape[-1], dtype=float)

        def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            earlier, own, log_move, u, is_wanted = row
            later = own + _log_sum(carry[0][..., None, :] + log_move, -1)
            chances = softmax(earlier + later, axis=-1)
            passed = np.cumsum(chances, axis=-1)[..., :-1] < with_axes(u)
            state = np.sum(passed, axis=-1)
            is_chosen = with_axes(state) == states
            rest = (u - np.sum(passed * chances[..., :-1], -1)) / np.sum(is_chosen * chances, -1)
            known = np.where(is_chosen, 0.0, _IMPOSSIBLE)
            return (np.where(with_axes(is_wanted) > 0, known, later),), (state, rest)

        by_time = [np.moveaxis(x, -1, 0) for x in (uniform, 1.0 * wanted)]
        rows = self._forward(evidence)[0], evidence, self._log_moves(len(evidence)), *by_time
        batch = np.broadcast_shapes(uniform.shape[:-1], evidence.shape[1:-1])
        _, found = sweep(step, (np.zeros((*batch, len(states))),), rows, reverse=True)
        return tuple(np.moveaxis(x, 0, -1) for x in found)

    def states_given(self, x: Value, seen: np.ndarray, uniform: Value) -> Value:
        """A path of states from its posterior, made from a uniform number for each time."""
        evidence = self._evidence(x, seen)
        states, steps = np.arange(evidence.shape[-1], dtype=float), len(evidence)
        # The state at each time is worked out for every next state at once, outside the loop.
        filtered = np.moveaxis(self._forward(evidence)[0] + evidence, 0, -2)
        log_moves = np.moveaxis(self._log_moves(steps), 0, -3)
        has_next = with_axes(np.arange(steps) < steps - 1, 2)
        log_weights = with_axes(filtered) + np.where(has_next, log_moves, 0.0)
        running = np.cumsum(np.exp(log_weights - np.max(log_weights, -2, keepdims=True)), axis=-2)
        table = np.sum(running[..., :-1, :] < with_axes(uniform, 2) * running[..., -1:, :], axis=-2)

        def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            state = np.sum(np.where(with_axes(carry[0]) == states, row[0], 0.0), axis=-1)
            return (state,), (state,)

        start = (np.zeros(table.shape[:-2]),)
        _, (path,) = sweep(step, start, (np.moveaxis(table, -2, 0),), reverse=True)
        return np.moveaxis(path, 0, -1)

    def defines(self, name: str) -> bool:
        return self.emission.has_cdf if name == "completed" else super().defines(name)

    def completed(self, x: Value, seen: np.ndarray, u: Value) -> Value:
        states, rest = self._chosen(self._evidence(x, seen), u, ~seen)
        inside = np.clip(rest, _LEAST_CHANCE, 1 - _LEAST_CHANCE)
        each = self.emission.mix(lambda dist, at: dist.icdf(at), inside)
        is_chosen = with_axes(states) == np.arange(each.shape[-1])
        return np.where(seen, x, np.sum(np.where(is_chosen, each, 0.0), axis=-1))

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        if not self.defines("completed"):
            return super().from_unit(u, shape)
        return self.completed(np.zeros(shape), np.zeros(shape, bool), u), 0.0

    def predict(self, rng: np.random.Generator, shape: Shape, past: Past | None) -> Prediction:
        axes = self.emission.support.event_dim
        known = np.full(shape, np.nan) if past is None else past.values
        states = self.states_given(
            np.nan_to_num(known), ~np.isnan(known), rng.random(self.hidden_shape(shape))
        )
        values, *others = self.emission.candidates(rng, shape)
        for state, other in enumerate(others, 1):
            values = np.where(with_axes(states == state, axes), other, values)
        return Prediction(past.kept_in(values) if past else values, states)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.predict(rng, shape, None).values

    def __repr__(self) -> str:
        return super().__repr__().replace(self.emission.family, "emission", 1)


def _allows_every_move(transition: Value) -> bool:
    """Whether no chance is 0, so that a state that was all but ruled out can come back at once."""
    if is_traced(transition):
        nodes = topological([transition.node])
        if any(node.op.has_items or is_boolean(node) for node in nodes if node.value is None):
            return False
        # With no choice in it, a formula that is 0 by design is 0 anywhere.
        inputs = {node: np.full(node.shape, _ANY_VALUE) for node in nodes if node.op is INPUT}
        (transition,) = evaluate([transition.node], inputs)
    return bool(np.all(np.abs(transition) > _LEAST_RESCALED_MOVE))


def _log(chances: Value) -> Value:
    possible = chances > 0
    return np.where(possible, np.log(np.where(possible, chances, 1.0)), _IMPOSSIBLE)


def _log_sum(terms: Value, axis: int) -> Value:
    """`mp.logsumexp` of finite terms."""
    if is_traced(terms) and terms.shape[axis] == 2:
        return np.logaddexp(*np.moveaxis(terms, axis, 0))
    top = stop_gradient(np.max(terms, axis=axis, keepdims=True))
    return np.log(np.sum(np.exp(terms - top), axis=axis)) + np.squeeze(top, axis)


def _or_minus_infinity(log_density: Value) -> Value:
    return np.where(log_density < _IMPOSSIBLE / 2, -np.inf, log_density)

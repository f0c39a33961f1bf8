"""The hidden Markov model, with its states summed out by the forward algorithm."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from minippl.distributions.arrays import (
    Operand,
    Shape,
    Value,
    all_over,
    stack_last,
    transposed,
    with_axes,
)
from minippl.distributions.base import Distribution
from minippl.distributions.combinator import Combinator
from minippl.distributions.constraints import Constraint, Elements, simplex
from minippl.distributions.formulas import inside_unit
from minippl.distributions.mixtures import Mixture
from minippl.distributions.parameters import Parameterised
from minippl.distributions.process import Past, Prediction, Series, at_least
from minippl.distributions.recursions import Arrays, check_moves, moves_of, sweep
from minippl.errors import ModelError
from minippl.graph import as_value, is_traced, softmax, stop_gradient
from minippl.graph.alike import formula_keys
from minippl.graph.axes import Labels, labels_of_value, merge_labels
from minippl.graph.elementwise import is_boolean
from minippl.graph.interpreter import evaluate
from minippl.graph.node import INPUT, topological
from minippl.graph.traced import as_node

#: Stands for the log of 0. Unlike -inf, it can be subtracted from itself and has a derivative.
_IMPOSSIBLE = -1e200
#: What underflow loses is less than the least float over the square of the least transition.
_LEAST_RESCALED_MOVE = 1e-100
#: Stands for every latent in the search for chances that are 0 by design.
_ANY_VALUE = 0.137
#: Among fewer sequences than these, looking for equal ones would save next to nothing.
_FEWEST_TO_MERGE = 32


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
        if (count := self.count) != (states := self.weights.shape[-1]):
            raise ModelError(
                f"HiddenMarkov has {states} states, but its emission has {count}. Give a list of "
                "distributions, or one whose parameters run over the states on their last axis."
            )
        super().check_sizes()


class HiddenMarkov(Series, Combinator):
    """A series that `emission` gives in each state of a Markov chain. The states are summed out.

    `initial` has the chances of the first state, or is None for the chain's stationary ones.
    ``transition[i, j]`` is the chance of going from `i` to `j`. To vary in time it has a matrix for
    each move, or for each time with the first unused.
    `emission` is a list of distributions, or one whose last batch axis runs over the states. The
    axis before that is time. ``fit["<name>_state"]`` has draws of the states. With
    ``keep_states=False`` only a prediction has them, which saves a fit time and memory.
    """

    params = {"initial": simplex, "transition": Elements(simplex, 2)}
    hidden = "state"

    def __init__(
        self,
        initial: Operand | None,
        transition: Operand,
        emission: Distribution | Sequence[Distribution],
        num_steps: int | None = None,
        *,
        keep_states: bool = True,
    ):
        self.keeps_states = bool(keep_states)
        transition = at_least(transition, 3, "HiddenMarkov's transition")
        if transition is None:
            raise ModelError("HiddenMarkov's transition is missing.")
        shape = as_value(transition).shape
        initial = _stationary(as_value(transition)) if initial is None else initial
        initial = at_least(initial, 1, "HiddenMarkov's initial")
        states = as_value(initial).shape[-1]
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
        whole = all_over(seen, self.emission.support.event_dim)
        if self._has_partial_gaps(seen):
            each = stack_last(self.emission.each_given(np.where(seen, x, 0.0), seen))
        elif seen.all():
            each = self.emission.logp(x)
        else:
            # Any value that can occur will do in a gap, where another might spoil the gradient.
            first_seen = np.argmax(np.broadcast_to(whole, self.hidden_shape(x.shape)))
            filler = np.reshape(x, (-1, *self.step_shape()))[first_seen]
            each = np.where(with_axes(whole), self.emission.logp(np.where(seen, x, filler)), 0.0)
        each = np.where(each < _IMPOSSIBLE, _IMPOSSIBLE, each)
        batch = np.broadcast_shapes(each.shape[:-2], self.batch_shape)
        return np.moveaxis(np.broadcast_to(each, batch + each.shape[-2:]), -2, 0)

    def _has_partial_gaps(self, seen: np.ndarray) -> bool:
        """Whether the vector of some time is seen in part, which the emission must allow."""
        axes = self.emission.support.event_dim
        if not axes or np.all(with_axes(all_over(seen, axes), axes) == seen):
            return False
        if not self.emission.splits():
            raise ModelError(
                "At each time, the value of this HiddenMarkov's emission can be missing as a "
                "whole, but not in part."
            )
        return True

    def _log_moves(self, steps: int) -> Value:
        return moves_of(_log(self.transition), steps, 2)

    def _forward(self, evidence: Value) -> tuple[Value, Value]:
        """The log chance of each state given the values before it, and the log density of all.

        The first is right only up to a constant for each time.
        """

        def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            own, log_move = row
            return (_log_sum(with_axes(carry[0] + own) + log_move, -2),), carry

        start = np.broadcast_to(_log(self.initial), evidence.shape[1:])
        _, (found,) = sweep(step, (start,), (evidence, self._log_moves(len(evidence))))
        return found, _log_sum(found[-1] + evidence[-1], -1)

    def _rescaled_forward(self, evidence: Value) -> tuple[Value, Value]:
        """Weights of the states given the values up to each time, and the log density of all.

        It has no logarithm in its loop, and forgets a state whose chance underflows.
        """

        def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            weights = carry[0] * row[0]
            total = np.sum(weights, axis=-1)
            moved = np.sum(with_axes(weights) * row[1], axis=-2) / with_axes(total)
            return (moved,), (weights, total)

        is_first = with_axes(np.arange(len(evidence)) == 0, evidence.ndim - 1)
        log_weights = evidence + np.where(is_first, _log(self.initial), 0.0)
        top = stop_gradient(np.max(log_weights, axis=-1, keepdims=True))
        rows = np.exp(log_weights - top), moves_of(self.transition, len(evidence), 2)
        _, (weights, totals) = sweep(step, (np.ones(evidence.shape[1:]),), rows)
        return weights, np.sum(np.log(totals) + top[..., 0], axis=0)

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
        evidence = self._evidence(x, seen)
        batch = evidence.shape[1:-1]
        if self.is_latent() and not is_traced(x) and math.prod(batch) >= _FEWEST_TO_MERGE:
            return self._once_for_each_kind(evidence, np.where(seen, x, np.inf))
        return self._log_density(evidence)

    def _log_density(self, evidence: Value) -> Value:
        forward = self._rescaled_forward if _allows_every_move(self.transition) else self._forward
        return _or_minus_infinity(forward(evidence)[1])

    def _once_for_each_kind(self, evidence: Value, data: np.ndarray) -> Value:
        """Sequences with the same data and parameters, as capture histories are, count as one."""
        batch = evidence.shape[1:-1]

        def by_sequence(x: Value, own_axes: int) -> Value:
            own = x.shape[x.ndim - own_axes :]
            return np.reshape(np.broadcast_to(x, batch + own), (-1, *own))

        count = math.prod(batch)
        histories = by_sequence(data, self.support.event_dim).reshape(count, -1)
        if len(np.unique(histories, axis=0)) > count / 2:
            return self._log_density(evidence)
        own = np.moveaxis(evidence, 0, -2), self.initial, self.transition
        rows = [by_sequence(x, axes) for x, axes in zip(own, (2, 1, 3))]
        keys = np.hstack([formula_keys(as_node(x)).reshape(count, -1) for x in rows])
        _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        if len(examples) > count / 2:
            return self._log_density(evidence)
        distinct = self.replace(
            initial=self.initial if self.initial.ndim == 1 else rows[1][examples],
            transition=self.transition if self.transition.ndim == 3 else rows[2][examples],
        )
        return distinct._log_density(np.moveaxis(rows[0][examples], 1, 0))[kinds.reshape(batch)]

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
        evidence, is_rescaled = self._evidence(x, seen), _allows_every_move(self.transition)
        states, steps = np.arange(evidence.shape[-1], dtype=float), len(evidence)
        if is_rescaled:
            rows = self._rescaled_forward(evidence)[0], moves_of(self.transition, steps, 2)
        else:
            rows = self._forward(evidence)[0] + evidence, self._log_moves(steps)

        def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            filtered, move, u = row
            is_next = with_axes(carry[0], 2) == states
            to_next = np.sum(np.where(is_next, move, 0.0), axis=-1)
            if is_rescaled:
                weights = filtered * np.where(with_axes(carry[0]) < 0, 1.0, to_next)
            else:
                weights = np.exp(filtered + to_next - np.max(filtered + to_next, -1, keepdims=True))
            running = np.cumsum(weights, axis=-1)
            state = np.sum(running[..., :-1] < with_axes(u) * running[..., -1:], axis=-1)
            return (state,), (state,)

        no_next = np.full(np.broadcast_shapes(uniform.shape[:-1], evidence.shape[1:-1]), -1.0)
        _, (path,) = sweep(step, (no_next,), (*rows, np.moveaxis(uniform, -1, 0)), reverse=True)
        return np.moveaxis(path, 0, -1)

    def defines(self, name: str) -> bool:
        return self.emission.has_cdf if name == "completed" else super().defines(name)

    def completed(self, x: Value, seen: np.ndarray, u: Value) -> Value:
        states, rest = self._chosen(self._evidence(x, seen), u, ~seen)
        inside = inside_unit(rest)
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
        if past is not None and not past.observed and self._has_partial_gaps(~np.isnan(known)):
            u = rng.random(shape)
            values, *others = self.emission.each_given(np.nan_to_num(known), ~np.isnan(known), u)
        else:
            values, *others = self.emission.candidates(rng, shape)
        for state, other in enumerate(others, 1):
            values = np.where(with_axes(states == state, axes), other, values)
        return Prediction(past.kept_in(values) if past else values, states)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.predict(rng, shape, None).values

    def __repr__(self) -> str:
        return super().__repr__().replace(self.emission.family, "emission", 1)


def _stationary(transition: Value) -> Value:
    """The chances that one move leaves as they are (Zucchini and MacDonald 2009, section 1.3)."""
    moves, rows, states = transition.shape[-3:]
    if moves > 1 or rows != states:
        raise ModelError(
            "With no initial, HiddenMarkov needs one square transition for all times, not one of "
            f"the shape {transition.shape}."
        )
    system = transposed(np.eye(states) - transition[..., 0, :, :] + 1)
    if not is_traced(system) and np.any(np.linalg.matrix_rank(system) < states):
        raise ModelError("This HiddenMarkov has no single stationary state. Give it initial.")
    chances = np.abs(np.linalg.solve(system, np.ones((states, 1)))[..., 0])
    return chances / np.sum(chances, axis=-1, keepdims=True)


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

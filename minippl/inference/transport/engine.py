"""A sampler that learns a transport in warm-up, and keeps it if it pays.

Warm-up becomes a few stages, each a fresh run of the wrapped sampler. The coordinates that are
likelier to win go first. A trial of the others follows only if they could do much better.
"""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from minippl.inference.blocks import joined
from minippl.inference.protocol import Block, Chain, Sampler, State
from minippl.inference.transport import centre, choice
from minippl.inference.transport.stage import Purpose, Stage, restored, saved
from minippl.target import BoundFunction, Target, Transport

#: The iterations before each refit, the last of them that it uses, and the draws of a trial.
_FIT_LENGTH, _FIT_POINTS, _TRIAL_DRAWS = 50, 25, 100
#: A warm-up of a given length is shared out: this much for each refit, for a trial's own warm-up
#: and for its draws. One that is shorter than `_FEWEST_FOR_TRIALS` has no trials.
_FIT_SHARE, _TRIAL_WARMUP_SHARE, _TRIAL_DRAWS_SHARE = 0.05, 0.25, 0.1
_FEWEST_FOR_TRIALS, _FEWEST_TO_FIT = 400, 10
#: A default warm-up is free to grow, unless a budget has cut its limit below this.
_UNHURRIED = 1000
#: A trial is looked at this often. The first may be given up from this iteration on.
_LOOK_EVERY, _EARLIEST_LOOK = 25, 75
#: The model's coordinates are given up once their trial takes this many times the transport's work.
_PATIENCE = 1.5
_FUNCTION = "transported"
_MOST_NAMES_SHOWN = 6

# A state may have been copied since its density was bound, or another stage may have begun.
_parameters_of: weakref.WeakKeyDictionary[BoundFunction, np.ndarray] = weakref.WeakKeyDictionary()

#: The stage that runs, and a finished trial that it is up against.
Pair = tuple[Stage, Stage | None]


def with_transport(engine: Sampler, is_wanted: Callable[[Any], bool]) -> Sampler:
    """`engine`, using the target's transport when its options satisfy `is_wanted`."""

    def init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
        transport = chain.target.transport() if chain.warmup and is_wanted(chain.options) else None
        if transport is None or not choice.is_candidate(chain.target, transport):
            return engine.init(chain, x, out)
        stage = _Stages(engine, chain).first(x)
        return engine.init(chain, x, out) if stage is None else saved(stage, None)

    def advance(chain: Chain, state: State, n: int) -> Block:
        stage, rival = restored(state)
        if stage is None:
            return engine.advance(chain, state, n) | {"transported": np.zeros(n, bool)}
        stages, blocks = _Stages(engine, chain), []
        if stages.is_stale(stage) or (rival is not None and stages.is_stale(rival)):
            _replace(state, init(chain, stage.x, chain.function(engine.needs)(stage.x)))
            return advance(chain, state, n)
        while n:
            blocks.append(stages.advance(stage, n))
            n -= len(blocks[-1]["x"])
            stage, rival = stages.following(stage, rival)
        _replace(state, saved(stage, rival))
        return blocks[0] if len(blocks) == 1 else joined(blocks)

    def relocate(chain: Chain, state: State, x: np.ndarray, out: np.ndarray) -> None:
        assert engine.relocate is not None
        stage, rival = restored(state)
        if stage is None:
            return engine.relocate(chain, state, x, out)
        inner, z, out = _Stages(engine, chain).located(stage, x)
        engine.relocate(inner, stage.inner, z, out)
        _replace(state, saved(dataclasses.replace(stage, x=x), rival))

    return dataclasses.replace(
        engine,
        init=init,
        advance=advance,
        relocate=relocate,
        max_cost=lambda chain: engine.max_cost(chain) + centre.MOST_CALLS + 3,
        extra_operations=_extra_operations,
        notes=lambda chain, states: [*engine.notes(chain, states), *_notes(chain, states)],
    )


def _replace(state: State, new: State) -> None:
    state.clear()
    state.update(new)


def _extra_operations(chain: Chain, state: State) -> float:
    stage = restored(state)[0]
    transport = chain.target.transport() if stage is not None and stage.transported else None
    return 0.0 if transport is None else transport.cost() - chain.target.cost


def _notes(chain: Chain, states: Sequence[State]) -> list[str]:
    stages = [restored(state)[0] for state in states]
    count = sum(stage is not None and stage.transported for stage in stages)
    transport = chain.target.transport() if count else None
    if transport is None:
        return []
    names = list(transport.variables)
    if len(names) > _MOST_NAMES_SHOWN:
        names[_MOST_NAMES_SHOWN - 1 :] = [f"{len(names) - _MOST_NAMES_SHOWN + 1} more"]
    chains = f" in {count} of {len(states)} chains" if count < len(states) else ""
    return [f"Transport{chains}: sampled {', '.join(names)} in standard normal coordinates."]


class _Transported:
    """A target as the wrapped sampler should see it: the same, but for the cost of a gradient."""

    def __init__(self, target: Target, cost: float):
        self._target, self.cost = target, round(cost)

    def __getattr__(self, name: str) -> object:
        return getattr(self._target, name)


class _Stages:
    """Begins, runs and ends the stages of one chain."""

    def __init__(self, engine: Sampler, chain: Chain):
        self._engine, self._chain, self._target = engine, chain, chain.target
        self._transport = cast(Transport, chain.target.transport())
        self._is_unhurried = chain.warmup_is_default and chain.warmup >= _UNHURRIED
        self._has_trials = chain.warmup >= _FEWEST_FOR_TRIALS
        self._fit_length, self._trial_draws = _FIT_LENGTH, _TRIAL_DRAWS
        if not self._is_unhurried:
            share = _FIT_SHARE if self._has_trials else 3 * _FIT_SHARE
            self._fit_length = min(_FIT_LENGTH, int(share * chain.warmup))
            self._trial_draws = min(_TRIAL_DRAWS, int(_TRIAL_DRAWS_SHARE * chain.warmup))

    def first(self, x: np.ndarray) -> Stage | None:
        """None if the chain simply runs in the model's coordinates."""
        if choice.starts_transported(self._target, self._transport, self._has_trials):
            return self._enter_transport(x, 0, is_contested=False)
        return self._begin(Purpose.TRIAL, None, x, 0) if self._has_trials else None

    def is_stale(self, stage: Stage) -> bool:
        """Whether a stage comes from a checkpoint, and its coordinates are no longer on offer."""
        transport = self._target.transport()
        if transport is None:
            return True
        return stage.transported and not choice.is_same(transport, stage.signature)

    def advance(self, stage: Stage, most: int) -> Block:
        """Up to `most` iterations, and none past the next point at which the stage may end."""
        if stage.purpose == Purpose.TRIAL:
            until_look = _LOOK_EVERY - stage.iterations % _LOOK_EVERY
            most = min(most, until_look, self._trial_draws - len(stage.points))
        elif stage.purpose != Purpose.FINAL:
            most = min(most, stage.warmup - stage.iterations)
        block = self._engine.advance(self._inner_chain(stage), stage.inner, most)
        if stage.transported:
            block["x"], log_jacobians = self._transport.forward(stage.parameters, block["x"])
            block["lp"] = block["lp"] - log_jacobians
        block["transported"] = np.full(most, stage.transported)
        gradients = int(block["n_evals"].sum())
        stage.x, stage.iterations = block["x"][-1].copy(), stage.iterations + most
        stage.gradients += gradients
        stage.recent_gradients += gradients
        if stage.purpose == Purpose.TRIAL:
            drawn = ~block["tune"]
            points = block["x"][:, choice.watched(self._target, self._transport)][drawn]
            stage.points = np.concatenate([stage.points.reshape(-1, points.shape[1]), points])
            stage.trial_gradients += int(block["n_evals"][drawn].sum())
        elif stage.purpose != Purpose.FINAL:
            kept = min(_FIT_POINTS, stage.warmup // 2)
            stage.points = np.concatenate([stage.points, block["x"]])[-kept:]
        block["tune"] = block["tune"] | (stage.purpose != Purpose.FINAL)
        block["n_evals"][0] += stage.unreported
        stage.unreported = 0
        return block

    def following(self, stage: Stage, rival: Stage | None) -> Pair:
        """The stage that makes the next iteration, and its rival."""
        done = stage.earlier + stage.iterations
        if stage.purpose == Purpose.TRIAL:
            is_over = len(stage.points) == self._trial_draws
            return (self._after_trial if is_over else self._during_trial)(stage, rival, done)
        if stage.purpose == Purpose.FINAL or stage.iterations < stage.warmup:
            return stage, rival
        purpose = Purpose(stage.purpose + 1)
        if purpose == Purpose.TRIAL and not self._has_trials:
            purpose = Purpose.FINAL
        parameters = self._transport.fit(stage.points, self._chain.rng)
        return self._begin(purpose, parameters, stage.x, done), rival

    def _during_trial(self, stage: Stage, rival: Stage | None, done: int) -> Pair:
        """Give up the model's coordinates as soon as they cannot win."""
        if stage.transported or stage.iterations % _LOOK_EVERY:
            return stage, rival
        steps, stage.recent_gradients = stage.recent_gradients / _LOOK_EVERY, 0
        least_effort = choice.LEAST_DRAWS * steps if stage.iterations >= _EARLIEST_LOOK else 0.0
        if rival is None:
            if least_effort and choice.could_beat(self._target, self._transport, least_effort):
                return self._enter_transport(stage.x, done, is_contested=False), None
            return stage, None
        is_slow = stage.gradients > _PATIENCE * rival.gradients * self._step_work(rival)
        if is_slow or least_effort * choice.handicap(self._transport) > self._effort(rival):
            return self._final(rival, done), None
        return stage, rival

    def _after_trial(self, stage: Stage, rival: Stage | None, done: int) -> Pair:
        target, transport = self._target, self._transport
        effort = self._effort(stage)
        if rival is not None:
            return self._final(stage if effort < self._effort(rival) else rival, done), None
        if stage.transported:
            # Own coordinates that came first have been given up already.
            came_first = choice.starts_transported(target, transport, True)
            if came_first and not choice.is_good_enough(effort):
                return self._begin(Purpose.TRIAL, None, stage.x, done), stage
        elif choice.could_beat(target, transport, effort / choice.handicap(transport)):
            return self._enter_transport(stage.x, done, is_contested=True), stage
        return self._final(stage, done), None

    def _step_work(self, stage: Stage) -> float:
        return choice.step_work(self._target, self._transport) if stage.transported else 1.0

    def _effort(self, stage: Stage) -> float:
        steps = choice.steps_per_effective_draw(stage.points, stage.trial_gradients)
        weight = self._step_work(stage) if stage.transported else choice.handicap(self._transport)
        return steps * weight

    def _enter_transport(self, x: np.ndarray, done: int, is_contested: bool) -> Stage:
        density = self._chain.function(self._engine.needs)
        x, parameters, calls = centre.centred(self._transport, density, x, self._chain.rng)
        if self._transport.learns() and self._fit_length >= _FEWEST_TO_FIT:
            purpose = Purpose.FIRST_FIT
        else:
            purpose = Purpose.TRIAL if is_contested else Purpose.FINAL
        stage = self._begin(purpose, parameters, x, done)
        stage.unreported += calls
        return stage

    def _final(self, trial: Stage, done: int) -> Stage:
        """A trial goes on as it is, unless a warm-up of a given length has iterations left."""
        if self._is_unhurried:
            return dataclasses.replace(trial, purpose=Purpose.FINAL, points=np.empty((0, 0)))
        parameters = trial.parameters if trial.transported else None
        return self._begin(Purpose.FINAL, parameters, trial.x, done)

    def _begin(
        self, purpose: Purpose, parameters: np.ndarray | None, x: np.ndarray, done: int
    ) -> Stage:
        """A new run from `x`. Without parameters it is in the model's coordinates."""
        whole, adapts = self._chain.warmup, purpose in (Purpose.TRIAL, Purpose.FINAL)
        if not adapts:
            warmup = self._fit_length
        elif self._is_unhurried:
            warmup = whole
        else:
            warmup = whole - done if purpose == Purpose.FINAL else int(_TRIAL_WARMUP_SHARE * whole)
        stage = Stage(
            purpose=purpose,
            transported=parameters is not None,
            inner={},
            warmup=warmup,
            warmup_is_default=adapts and self._is_unhurried,
            parameters=np.empty(0) if parameters is None else parameters,
            signature=0 if parameters is None else self._transport.signature(),
            x=x,
            points=np.empty((0, len(x))),
            earlier=done,
            unreported=1,
        )
        inner, z, out = self.located(stage, x)
        if stage.transported and not np.isfinite(out).all():
            # The map overflows here. A stage in the model's coordinates shows in the fit's note.
            return self._begin(Purpose.FINAL, None, x, done)
        stage.inner = self._engine.init(inner, z, out)
        return stage

    def located(self, stage: Stage, x: np.ndarray) -> tuple[Chain, np.ndarray, np.ndarray]:
        """The stage's surroundings, the point in its coordinates, and the density there."""
        inner = self._inner_chain(stage)
        z = self._transport.inverse(stage.parameters, x[None])[0] if stage.transported else x
        return inner, z, inner.function(self._engine.needs)(z)

    def _inner_chain(self, stage: Stage) -> Chain:
        chain, target, needs = self._chain, self._target, self._engine.needs
        function = self._bound(stage.parameters) if stage.transported else chain.function(needs)
        if stage.transported:
            target = cast(Target, _Transported(target, self._transport.cost()))
        lengths = stage.warmup, stage.warmup_is_default
        return Chain(target, chain.rng, chain.options, *lengths, functions={needs: function})

    def _bound(self, parameters: np.ndarray) -> BoundFunction:
        """It goes through the chain, so that the runner can count its calls and break them off."""
        functions = self._chain.functions
        old = functions.get(_FUNCTION)
        if old is None or _parameters_of[old] is not parameters:
            bound = functions[_FUNCTION] = self._transport.bind(parameters)
            bound.events.update(old.events if old else {})
            _parameters_of[bound] = parameters
        return self._chain.function(_FUNCTION)

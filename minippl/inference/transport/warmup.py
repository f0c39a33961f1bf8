"""A warm-up of a few stages, each a fresh run of the wrapped sampler.

The coordinates that are likeliest to win go first. Others get a trial only if they could do better.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from minippl.inference.protocol import Block, Chain, Sampler
from minippl.inference.transport import centre
from minippl.inference.transport.choice import Choice, Frame, is_same
from minippl.inference.transport.stage import Purpose, Stage
from minippl.target import BoundFunction

#: The iterations before each refit, the last of them that it uses, and the draws of a trial.
_FIT_LENGTH, _FIT_POINTS, _TRIAL_DRAWS = 50, 25, 100
#: A warm-up of a given length is shared out: this much for each refit, for a trial's own warm-up
#: and for its draws. Three trials and four refits leave a sixth of it for the last stage.
_FIT_SHARE, _TRIAL_WARMUP_SHARE, _TRIAL_DRAWS_SHARE = 0.04, 0.15, 0.07
#: A warm-up that is too short for trials has more for its refits, if they get this many iterations.
_FEWEST_FOR_TRIALS, _UNTRIED_FIT_SHARE, _FEWEST_TO_FIT = 500, 0.15, 10
#: A default warm-up is free to grow, unless a budget has cut its limit below this.
_UNHURRIED = 1000
#: A trial is looked at this often, and its trajectories are judged from this iteration on.
_LOOK_EVERY, _EARLIEST_LOOK = 25, 75
#: The map is fitted again, up to this often, while a refit moves the points by more than this in
#: mean square. That happens when the chain was still on its way to the posterior.
_MOST_REFITS, _SETTLED_SHIFT = 6, 1.0
_FUNCTION = "transported"
#: The most calls that the beginning of a stage adds to an iteration.
CALLS_TO_BEGIN = centre.MOST_CALLS + 2 * _FIT_POINTS + 3

#: The stage that runs, and the best finished trial, which it is up against.
Pair = tuple[Stage, Stage | None]


class Warmup:
    """Begins, runs and ends the stages of one chain."""

    def __init__(self, engine: Sampler, chain: Chain):
        self._engine, self._chain, self._choice = engine, chain, Choice(chain.target)
        self._is_unhurried = chain.warmup_is_default and chain.warmup >= _UNHURRIED
        self._has_trials = chain.warmup >= _FEWEST_FOR_TRIALS
        self._fit_length, self._trial_draws = _FIT_LENGTH, _TRIAL_DRAWS
        if not self._is_unhurried:
            share = _FIT_SHARE if self._has_trials else _UNTRIED_FIT_SHARE
            self._fit_length = min(_FIT_LENGTH, int(share * chain.warmup))
            self._trial_draws = min(_TRIAL_DRAWS, int(_TRIAL_DRAWS_SHARE * chain.warmup))

    def first(self, x: np.ndarray) -> Stage | None:
        """None if the chain simply runs in the model's coordinates."""
        if self._has_trials:
            return self._enter(self._choice.first(), x, 0, None)
        return self._enter(Frame.JOINT, x, 0, None) if self._choice.adopts_untried() else None

    def is_stale(self, stage: Stage) -> bool:
        """Whether a stage comes from a checkpoint, and its coordinates are no longer on offer."""
        if self._chain.target.transport() is None:
            return True
        is_own = stage.frame == Frame.OWN
        return not is_own and not is_same(self._choice.transport(stage.frame), stage.signature)

    def advance(self, stage: Stage, most: int) -> Block:
        """Up to `most` iterations, and none past the next point at which the stage may end."""
        if stage.purpose == Purpose.TRIAL:
            until_look = _LOOK_EVERY - stage.iterations % _LOOK_EVERY
            most = min(most, until_look, self._trial_draws - len(stage.points))
        elif stage.purpose == Purpose.FIT:
            most = min(most, stage.warmup - stage.iterations)
        block = self._engine.advance(self._inner_chain(stage), stage.inner, most)
        if stage.frame != Frame.OWN:
            transport = self._choice.transport(stage.frame)
            block["x"], log_jacobians = transport.forward(stage.parameters, block["x"])
            block["lp"] = block["lp"] - log_jacobians
        self._record(stage, block)
        block["transported"] = np.full(most, stage.frame != Frame.OWN)
        block["tune"] = block["tune"] | (stage.purpose != Purpose.FINAL)
        block["n_evals"][0] += stage.unreported
        stage.unreported = 0
        return block

    def _record(self, stage: Stage, block: Block) -> None:
        x, gradients = block["x"], int(block["n_evals"].sum())
        stage.x, stage.iterations = x[-1].copy(), stage.iterations + len(x)
        stage.recent_gradients += gradients
        if stage.purpose == Purpose.TRIAL:
            drawn = ~block["tune"]
            if drawn.any():
                points = x[:, self._choice.watched()][drawn]
                stage.points = np.concatenate([stage.points.reshape(-1, points.shape[1]), points])
                stage.trial_gradients += int(block["n_evals"][drawn].sum())
        elif stage.purpose == Purpose.FIT:
            kept = min(_FIT_POINTS, stage.warmup // 2)
            stage.points = np.concatenate([stage.points, x])[-kept:]

    def following(self, stage: Stage, rival: Stage | None) -> Pair:
        """The stage that makes the next iteration, and its rival."""
        done = stage.earlier + stage.iterations
        if stage.purpose == Purpose.TRIAL:
            is_over = len(stage.points) == self._trial_draws
            return (self._after_trial if is_over else self._during_trial)(stage, rival, done)
        if stage.purpose == Purpose.FINAL or stage.iterations < stage.warmup:
            return stage, rival
        return self._after_fit(stage, rival, done)

    def _after_fit(self, stage: Stage, rival: Stage | None, done: int) -> Pair:
        transport, points = self._choice.transport(stage.frame), stage.points
        parameters = transport.fit(points, self._chain.rng)
        before, after = (transport.inverse(own, points) for own in (stage.parameters, parameters))
        has_moved = np.mean(np.square(after - before)) > _SETTLED_SHIFT
        # A chain that has finished a trial has reached the posterior.
        may_repeat = self._is_unhurried and rival is None and stage.refits < _MOST_REFITS
        if not stage.refits or (has_moved and may_repeat):
            following = self._begin(Purpose.FIT, stage.frame, parameters, stage.x, done)
            return dataclasses.replace(following, refits=stage.refits + 1), rival
        purpose = Purpose.FINAL if rival is None else Purpose.TRIAL
        following = self._begin(purpose, stage.frame, parameters, stage.x, done)
        is_unproven = stage.frame in (self._choice.first(), Frame.ROUGH)
        if not is_unproven or following.frame != stage.frame:
            return following, rival
        # The same points can now be scored in both coordinates.
        mapped = self._density(following).batch(after)[:, 1:]
        own = self._chain.function(self._engine.needs).batch(points)[:, 1:]
        calls = following.unreported + 2 * len(points)
        if self._choice.repays(stage.frame, (after, mapped), (points, own)):
            following.unreported = 0
        elif rival is None:
            following = self._begin(Purpose.FINAL, Frame.OWN, np.empty(0), stage.x, done)
        else:
            following, rival = self._move_on(stage.frame, rival, done)
        following.unreported += calls
        return following, rival

    def _during_trial(self, stage: Stage, rival: Stage | None, done: int) -> Pair:
        """Give up coordinates as soon as they cannot win."""
        if stage.iterations % _LOOK_EVERY:
            return stage, rival
        choice = self._choice
        steps, stage.recent_gradients = stage.recent_gradients / _LOOK_EVERY, 0
        is_early = stage.iterations < _EARLIEST_LOOK
        least = 0.0 if is_early else choice.least_effort(stage.frame, steps)
        if rival is None:
            if choice.could_beat(Frame.JOINT, least):
                return self._enter(Frame.JOINT, stage.x, done, None), None
            return stage, None
        if least > self._effort(rival):
            return self._move_on(stage.frame, rival, done)
        return stage, rival

    def _after_trial(self, stage: Stage, rival: Stage | None, done: int) -> Pair:
        best = stage if rival is None else min(rival, stage, key=self._effort)
        return self._move_on(stage.frame, best, done)

    def _move_on(self, tried: int, best: Stage, done: int) -> Pair:
        """Try the next coordinates that could beat the best so far, or settle for those."""
        frame = self._choice.challenger(tried, self._effort(best))
        if frame is not None:
            return self._enter(frame, best.x, done, best), best
        # A trial goes on as it is, unless a warm-up of a given length has iterations left.
        if self._is_unhurried:
            return dataclasses.replace(best, purpose=Purpose.FINAL, points=np.empty((0, 0))), None
        return self._begin(Purpose.FINAL, best.frame, best.parameters, best.x, done), None

    def _effort(self, trial: Stage) -> float:
        return self._choice.effort(trial.frame, trial.points, trial.trial_gradients)

    def _enter(self, frame: int, x: np.ndarray, done: int, rival: Stage | None) -> Stage:
        """The first stage in these coordinates."""
        if frame == Frame.OWN:
            return self._begin(Purpose.TRIAL, frame, np.empty(0), x, done)
        transport, density = self._choice.transport(frame), self._chain.function(self._engine.needs)
        x, parameters, calls = centre.centred(transport, density, x, self._chain.rng)
        if transport.learns() and self._fit_length >= _FEWEST_TO_FIT:
            purpose = Purpose.FIT
        else:
            purpose = Purpose.FINAL if rival is None else Purpose.TRIAL
        stage = self._begin(purpose, frame, parameters, x, done)
        stage.unreported += calls
        return stage

    def _begin(
        self, purpose: Purpose, frame: int, parameters: np.ndarray, x: np.ndarray, done: int
    ) -> Stage:
        """A new run of the wrapped sampler from `x`."""
        whole, adapts = self._chain.warmup, purpose != Purpose.FIT
        if not adapts:
            warmup = self._fit_length
        elif self._is_unhurried:
            warmup = whole
        else:
            warmup = whole - done if purpose == Purpose.FINAL else int(_TRIAL_WARMUP_SHARE * whole)
        stage = Stage(
            purpose=purpose,
            frame=frame,
            inner={},
            warmup=warmup,
            warmup_is_default=adapts and self._is_unhurried,
            parameters=parameters,
            signature=0 if frame == Frame.OWN else self._choice.transport(frame).signature(),
            x=x,
            points=np.empty((0, len(x))),
            earlier=done,
            unreported=1,
        )
        inner, z, out = self.located(stage, x)
        if frame != Frame.OWN and not np.isfinite(out).all():
            # The map overflows here. The fit's note says which chains were transported.
            stage = self._begin(Purpose.FINAL, Frame.OWN, np.empty(0), x, done)
            stage.unreported += 1
        else:
            stage.inner = self._engine.init(inner, z, out)
        return stage

    def located(self, stage: Stage, x: np.ndarray) -> tuple[Chain, np.ndarray, np.ndarray]:
        """The stage's surroundings, the point in its coordinates, and the density there."""
        inner = self._inner_chain(stage)
        if stage.frame != Frame.OWN:
            x = self._choice.transport(stage.frame).inverse(stage.parameters, x[None])[0]
        return inner, x, inner.function(self._engine.needs)(x)

    def _inner_chain(self, stage: Stage) -> Chain:
        chain, needs = self._chain, self._engine.needs
        function = chain.function(needs) if stage.frame == Frame.OWN else self._density(stage)
        return Chain(
            chain.target,
            chain.rng,
            chain.options,
            stage.warmup,
            stage.warmup_is_default,
            functions={needs: function},
            extra_operations=self._choice.extra_operations(stage.frame),
        )

    def _density(self, stage: Stage) -> BoundFunction:
        """It goes through the chain, so that the runner can count its calls and break them off."""
        chain, old = self._chain, self._chain.functions.get(_FUNCTION)
        # The state may have been copied since its density was bound, or another stage begun.
        if old is None or chain.cache[_FUNCTION] is not stage.parameters:
            bound = self._choice.transport(stage.frame).bind(stage.parameters)
            bound.events.update(old.events if old else {})
            chain.functions[_FUNCTION], chain.cache[_FUNCTION] = bound, stage.parameters
        return chain.function(_FUNCTION)

"""A sampler that learns a transport in warm-up, and keeps it if it pays."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.inference.blocks import joined
from minippl.inference.protocol import Block, Chain, Sampler, State
from minippl.inference.transport.choice import Choice, Frame, is_candidate
from minippl.inference.transport.stage import restored, saved
from minippl.inference.transport.warmup import CALLS_TO_BEGIN, Warmup
from minippl.target import Transport

_MOST_NAMES_SHOWN = 6


def with_transport(engine: Sampler, is_wanted: Callable[[Any], bool]) -> Sampler:
    """`engine`, using the target's transport when its options satisfy `is_wanted`."""

    def init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
        transport = chain.target.transport() if chain.warmup and is_wanted(chain.options) else None
        if transport is None or not is_candidate(chain.target, transport):
            return engine.init(chain, x, out)
        stage = Warmup(engine, chain).first(x)
        return engine.init(chain, x, out) if stage is None else saved(stage, None)

    def advance(chain: Chain, state: State, n: int) -> Block:
        stage, rival = restored(state)
        if stage is None:
            return engine.advance(chain, state, n) | {"transported": np.zeros(n, bool)}
        warmup, blocks = Warmup(engine, chain), []
        if warmup.is_stale(stage) or (rival is not None and warmup.is_stale(rival)):
            _replace(state, init(chain, stage.x, chain.function(engine.needs)(stage.x)))
            return advance(chain, state, n)
        while n:
            blocks.append(warmup.advance(stage, n))
            n -= len(blocks[-1]["x"])
            stage, rival = warmup.following(stage, rival)
        _replace(state, saved(stage, rival))
        return blocks[0] if len(blocks) == 1 else joined(blocks)

    def relocate(chain: Chain, state: State, x: np.ndarray, out: np.ndarray) -> None:
        assert engine.relocate is not None
        stage, rival = restored(state)
        if stage is None:
            return engine.relocate(chain, state, x, out)
        inner, z, out = Warmup(engine, chain).located(stage, x)
        engine.relocate(inner, stage.inner, z, out)
        _replace(state, saved(dataclasses.replace(stage, x=x), rival))

    return dataclasses.replace(
        engine,
        init=init,
        advance=advance,
        relocate=relocate,
        max_cost=lambda chain: engine.max_cost(chain) + CALLS_TO_BEGIN,
        extra_operations=_extra_operations,
        notes=lambda chain, states: [*engine.notes(chain, states), *_notes(chain, states)],
    )


def check_transport(value: object) -> None:
    """Refuse what the option `transport` cannot be. True is taken for ``"auto"``."""
    if value not in ("auto", True, False):
        raise ModelError(f"transport must be 'auto' or False, not {value!r}.")


def _replace(state: State, new: State) -> None:
    state.clear()
    state.update(new)


def _extra_operations(chain: Chain, state: State) -> float:
    stage = restored(state)[0]
    return 0.0 if stage is None else Choice(chain.target).extra_operations(stage.frame)


def _notes(chain: Chain, states: Sequence[State]) -> list[str]:
    stages = [restored(state)[0] for state in states]
    count = sum(stage is not None and stage.frame != Frame.OWN for stage in stages)
    transport = chain.target.transport() if count else None
    if transport is None:
        return []
    chains = f" in {count} of {len(states)} chains" if count < len(states) else ""
    return [transport_note(transport, chains)]


def transport_note(transport: Transport, where: str = "") -> str:
    """The line of a fit that says which variables were transported."""
    names = list(transport.variables)
    if len(names) > _MOST_NAMES_SHOWN:
        names[_MOST_NAMES_SHOWN - 1 :] = [f"{len(names) - _MOST_NAMES_SHOWN + 1} more"]
    return f"Transport{where}: sampled {', '.join(names)} in {transport.coordinates}."

"""What is known while a model is being traced."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from minippl.graph.node import Node


@dataclass
class Tracing:
    """One run of a model's function."""

    #: Gives the outcome of a Python branch on a traced value.
    decide: Callable[[Node], bool]
    #: Whoever is recording the model; the graph never looks inside.
    recorder: Any = None
    #: By the `id` of an array, the array itself (which keeps the id taken) and our copy of it.
    copies: dict[int, tuple[np.ndarray, Node]] = field(default_factory=dict)
    #: By the `id` of an array made from labelled data, that array and its labels.
    labels: dict[int, tuple[np.ndarray, Any]] = field(default_factory=dict)
    #: By a node and a test of it, the outcome, which a long loop asks for at every step.
    tested: dict[tuple[Node, Any], Any] = field(default_factory=dict)
    #: The lines of the user's code at which NumPy put a traced value into an array of objects.
    boxed_at: set[tuple[str, int]] = field(default_factory=set)
    #: What was picked with codes that seem to mark a missing category; see `graph.codes`.
    suspect_picks: list[Any] = field(default_factory=list)
    #: How many `scan` steps or ODE functions deep the trace is.
    depth: int = 0
    #: The tick of `clock` at which the innermost of them began.
    loop_began: int = -1


#: Tells the traced arrays that a loop's function made from those that it found.
clock = itertools.count()
current: ContextVar[Tracing | None] = ContextVar("minippl_tracing", default=None)


def is_tracing() -> bool:
    """Whether a model's function is running."""
    return current.get() is not None


@contextmanager
def tracing_as(tracing: Tracing | None) -> Iterator[None]:
    token = current.set(tracing)
    try:
        yield
    finally:
        current.reset(token)


@contextmanager
def inside_loop() -> Iterator[None]:
    """Marks a function that is traced once and run many times."""
    tracing = current.get()
    with tracing_as(tracing and replace(tracing, depth=tracing.depth + 1, loop_began=next(clock))):
        yield

"""The order of work: which operations share a loop, and which values must be kept in memory."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from minippl.backends.native.recipes import needs_call
from minippl.graph.indexing import VIEW, is_reshape
from minippl.graph.node import Node, Shape


class Domain(NamedTuple):
    """What one loop nest runs over. Calls to C functions cannot share a loop with vectors."""

    shape: Shape
    calls: bool = False


@dataclass(eq=False)
class Sink:
    """A loop's reason to exist: to store `node`, to reduce into it, or to add a part into it."""

    node: Node
    #: The values that it takes in, element by element.
    operands: tuple[Node, ...]
    part: int = 0
    waiting: int = 0


@dataclass
class Fusion:
    """One loop nest. It computes `nodes` in order, keeps `stored`, and feeds `sinks`."""

    domain: Domain
    nodes: list[Node]
    stored: list[Node]
    sinks: list[Sink]


def in_pieces(fusion: Fusion, longest: int) -> list[Fusion]:
    """The same work in nests of at most `longest` nodes, with unrelated work kept apart."""
    if len(fusion.nodes) + len(fusion.sinks) <= longest:
        return [fusion]
    pieces = [
        Fusion(fusion.domain, related[start : start + longest], [], [])
        for related in _related(fusion.nodes)
        for start in range(0, len(related), longest)
    ]
    homes = {node: k for k, piece in enumerate(pieces) for node in piece.nodes}
    stored = set(fusion.stored)
    for node, home in homes.items():
        stored.update(x for x in node.args if homes.get(x, home) != home)
    for sink in fusion.sinks:
        home = max([homes[x] for x in sink.operands if x in homes], default=-1)
        if home < 0 or len(pieces[home].sinks) == longest:
            home = len(pieces)
            pieces.append(Fusion(fusion.domain, [], [], []))
        pieces[home].sinks.append(sink)
        stored.update(x for x in sink.operands if homes.get(x, home) != home)
    for piece in pieces:
        piece.stored = [node for node in piece.nodes if node in stored]
    return pieces


def _related(nodes: Sequence[Node]) -> list[list[Node]]:
    """The groups of `nodes` that no argument links to another group, each in the given order."""
    parents = {node: node for node in nodes}

    def root(node: Node) -> Node:
        while parents[node] is not node:
            parents[node] = parents[parents[node]]
            node = parents[node]
        return node

    for node in nodes:
        for arg in node.args:
            if arg in parents:
                parents[root(node)] = root(arg)
    groups: dict[Node, list[Node]] = {}
    for node in nodes:
        groups.setdefault(root(node), []).append(node)
    return list(groups.values())


def squeezed(shape: Shape) -> Shape:
    return tuple([n for n in shape if n != 1])


class WorkOrder:
    """Steps that compute `outputs`: each is a `Fusion`, or a node to be computed on its own.

    Arrays of at most `small` elements are unrolled into scalars. Small loops go first, so that by
    the time a large one runs, all that it could include is ready: a likelihood's forward and
    reverse passes then share one loop.
    """

    def __init__(
        self, order: Sequence[Node], outputs: Sequence[Node], given: Iterable[Node], small: int
    ):
        self._rank = {node: k for k, node in enumerate(order)}
        self._small = small
        self._domains: dict[Node, Domain] = {}
        self._waiting: dict[Node, int] = {}
        # Those who can take a value as it is computed, and those who need all of it first.
        self._fused: dict[Node, list[Node | Sink]] = {}
        self._later: dict[Node, list[Node | Sink]] = {}
        self._ready: deque[Node] = deque()
        self._sinks: dict[Domain, list[Sink]] = {}
        self._done: set[Node] = set()
        self._outputs = set(outputs)
        self._order = order
        self._any_loop = any(x.size > small for x in (*order, *given))

    def __iter__(self) -> Iterator[Node | Fusion]:
        if not self._any_loop:
            yield from self._order
            return
        for node in self._order:
            self._connect(node)
        for node in [node for node in self._order if not self._waiting[node]]:
            self._release(node)
        while self._ready or self._sinks:
            if self._ready:
                node = self._ready.popleft()
                yield node
                self._finish(node)
            else:
                domain = min(self._sinks, key=lambda d: (not d.calls, math.prod(d.shape)))
                yield from self._run(domain, self._sinks.pop(domain))

    def _connect(self, node: Node) -> None:
        op = node.op
        self._waiting[node] = 0
        if node.size > self._small and (in_step := self._read_in_step(node)) is not None:
            own = self._domains[node.args[0]] if op is VIEW else None
            domain = self._domains[node] = own or Domain(squeezed(node.shape), needs_call(op))
            for arg, fuses in zip(node.args, in_step):
                self._wait(node, arg, domain if fuses else None)
        elif (groups := op.accumulated(node)) is not None:
            for k, operands in enumerate(groups):
                if operands[0].size > self._small:
                    self._add_sink(Sink(node, operands, k))
                else:
                    for operand in operands:
                        self._wait(node, operand, None)
        else:
            for arg in node.args:
                self._wait(node, arg, None)

    def _read_in_step(self, node: Node) -> Sequence[bool] | None:
        if node.op is not VIEW:
            return node.op.read_in_step(node)
        # A view is free in memory. One that only adds or drops axes of length 1 stays in the loop.
        domain = self._domains.get(node.args[0])
        stays = domain is not None and is_reshape(node) and domain.shape == squeezed(node.shape)
        return [True] if stays else None

    def _add_sink(self, sink: Sink) -> None:
        self._waiting[sink.node] += 1
        for operand in sink.operands:
            self._wait(sink, operand, self._domain_of(sink))
        if not sink.waiting:
            self._release(sink)

    def _domain_of(self, sink: Sink) -> Domain:
        return Domain(squeezed(sink.operands[0].shape))

    def _wait(self, user: Node | Sink, arg: Node, domain: Domain | None) -> None:
        if arg not in self._rank or arg.value is not None:
            return
        fuses = domain is not None and self._domains.get(arg) == domain
        (self._fused if fuses else self._later).setdefault(arg, []).append(user)
        if isinstance(user, Sink):
            user.waiting += 1
        else:
            self._waiting[user] += 1

    def _satisfy(self, users: Sequence[Node | Sink]) -> list[Node | Sink]:
        """Count one wait as over for each of `users`, and return those that wait no more."""
        free: list[Node | Sink] = []
        for user in users:
            if isinstance(user, Sink):
                user.waiting = left = user.waiting - 1
            else:
                self._waiting[user] = left = self._waiting[user] - 1
            if not left:
                free.append(user)
        return free

    def _release(self, first: Node | Sink) -> None:
        pending = [first]
        while pending:
            task = pending.pop()
            if isinstance(task, Sink):
                self._sinks.setdefault(self._domain_of(task), []).append(task)
            elif task not in self._domains:
                self._ready.append(task)
            else:
                if task in self._later or task in self._outputs:
                    self._sinks.setdefault(self._domains[task], []).append(Sink(task, (task,)))
                pending += self._satisfy(self._fused.get(task, ()))

    def _finish(self, node: Node) -> None:
        self._done.add(node)
        for task in self._satisfy(self._later.get(node, ())):
            self._release(task)

    def _run(self, domain: Domain, sinks: list[Sink]) -> Iterator[Fusion]:
        inside: set[Node] = set()
        pending = [operand for sink in sinks for operand in sink.operands]
        while pending:
            node = pending.pop()
            if self._domains.get(node) == domain and node not in inside and node not in self._done:
                inside.add(node)
                pending += node.args
        nodes, served = sorted(inside, key=self._rank.__getitem__), {*inside, *sinks}
        stored = [
            node
            for node in nodes
            if node in self._later
            or node in self._outputs
            or not served.issuperset(self._fused.get(node, ()))
        ]
        accumulating = [sink for sink in sinks if sink.node not in self._domains]
        yield Fusion(domain, nodes, stored, accumulating)
        for node in nodes:
            self._finish(node)
        for task in self._satisfy([sink.node for sink in accumulating]):
            self._release(task)

"""Loops that stay loops: `scan`, whose derivative is a second scan, and `repeat`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.gradient import pull_back
from minippl.graph.indexing import SCATTER, Part, broadcast_to, scatter
from minippl.graph.node import (
    ITEM,
    ONE,
    ZERO,
    Evaluator,
    Key,
    Node,
    NoDerivative,
    Op,
    Share,
    apply,
    cost,
    dependents,
    everything,
    full,
    item,
    placeholder,
    substitute,
    topological,
)


@dataclass(frozen=True)
class Body:
    """One step of a loop, closed over its inputs.

    A loop node's arguments match `inputs`: first values, arrays to step through, and values from
    outside. Its item `k` is the last value of carry `k`, and its item under any expression of the
    inputs is that expression's value at every step.
    """

    carries: tuple[Node, ...]
    rows: tuple[Node, ...]
    captures: tuple[Node, ...]
    updates: tuple[Node, ...]
    #: The number of steps, or None to go on for as long as the first carry is not zero.
    length: int | None
    backwards: bool = False
    #: For a loop with no length, a guess at the number of steps, which only `cost` uses.
    usual_length: float = 1

    @property
    def inputs(self) -> tuple[Node, ...]:
        return self.carries + self.rows + self.captures


def close(
    outputs: Sequence[Node], inputs: Sequence[Node], began: Node | None = None
) -> tuple[list[Node], dict[Node, Node]]:
    """Cut off all that does not depend on `inputs`, so that it is computed once, outside.

    A random value that was made after the node `began` stays inside all the same. Returns the new
    outputs, and a new input for each outside value.
    """
    order = topological(outputs)
    inside = dependents(order, [*inputs, *(random_since(began, order) if began else ())])
    used = [arg for node in order if node in inside for arg in node.args]
    outside = [node for node in (*used, *outputs) if node not in inside and node.value is None]
    captured = {node: placeholder(node.shape) for node in dict.fromkeys(outside)}
    return substitute(outputs, captured), captured


def random_since(began: Node, order: Sequence[Node]) -> list[Node]:
    """The nodes made after `began` that are random, or are loops with something random inside."""
    found = []
    for node in order:
        parts = [node, *everything(node.op.inner(node.attrs))] if node.attrs is not None else []
        if any(x.serial > began.serial and x.op.is_random(x) for x in parts):
            found.append(node.args[0] if node.op is ITEM else node)
    return found


class Loop(Op):
    has_items = True

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        body: Body = node.attrs
        recorded = [wanted.attrs for wanted in items if isinstance(wanted.attrs, Node)]
        return (body.length or body.usual_length) * cost([*body.updates, *recorded])

    def inner(self, attrs: Body) -> Sequence[Node]:
        return attrs.updates

    def with_inner(self, attrs: Body, inner: Sequence[Node]) -> Body:
        return replace(attrs, updates=tuple(inner))

    def evaluate_items(
        self, node: Node, items: Sequence[Node], values: Sequence[np.ndarray], run: Evaluator
    ) -> dict[Key, np.ndarray]:
        body: Body = node.attrs
        count = len(body.carries)
        recorded = [wanted.attrs for wanted in items if isinstance(wanted.attrs, Node)]
        bindings = dict(zip(body.inputs, values))
        carried = values[:count]
        records: list[list[np.ndarray]] = []
        while carried[0] if body.length is None else len(records) < body.length:
            step = -1 - len(records) if body.backwards else len(records)
            bindings.update(zip(body.carries, carried))
            bindings.update((row, array[step]) for row, array in zip(body.rows, values[count:]))
            results = run.run([*body.updates, *recorded], bindings)
            carried = results[:count]
            records.append(results[count:])
        columns = zip(*(records[::-1] if body.backwards else records))
        histories = {key: run.stack(list(rows)) for key, rows in zip(recorded, columns)}
        return dict([*enumerate(carried), *histories.items()])

    def ignores_some(self, node: Node) -> bool:
        return True

    def vjp_items(
        self, node: Node, g: Mapping[Key, Node], needed: Sequence[bool]
    ) -> Sequence[Share]:
        body: Body = node.attrs
        if body.length is None:
            raise NoDerivative("A loop of no fixed length has no derivative.")
        outer, is_needed = dict(zip(body.inputs, node.args)), dict(zip(body.inputs, needed))
        rows = [x for x in body.rows if is_needed[x]]
        captures = [x for x in body.captures if is_needed[x]]
        recorded = [key for key in g if isinstance(key, Node)]

        carry_seeds = [placeholder(x.shape) for x in body.carries]
        record_seeds = [placeholder(x.shape) for x in recorded]
        seeds = list(zip([*body.updates, *recorded], carry_seeds + record_seeds))
        shares = pull_back(seeds, [*body.carries, *captures, *rows], sparse=True)

        saved = _worth_saving(shares, carry_seeds + record_seeds, body)
        reread = {x: placeholder(x.shape) for x in saved}
        shares = substitute(shares, {**{x: outer[x] for x in body.captures}, **reread})
        arrays = [
            outer[x] if x in body.rows else item(node, x, (body.length, *x.shape)) for x in saved
        ]

        count, sums = len(body.carries), [placeholder(x.shape) for x in captures]
        split = [_without_picks(share) for share in shares[count : count + len(sums)]]
        picks = [x for _, parts in split for part in parts for x in part]
        firsts = [g.get(k, full(x.shape, 0)) for k, x in enumerate(body.carries)]
        finals, histories = make_scan(
            dict(zip(carry_seeds + sums, firsts + [full(x.shape, 0) for x in sums])),
            dict(zip([*reread.values(), *record_seeds], arrays + [g[key] for key in recorded])),
            shares[:count] + [so_far + dense for so_far, (dense, _) in zip(sums, split)],
            shares[count + len(sums) :] + picks,
            body.length,
            not body.backwards,
        )
        found = dict(zip([*body.carries, *captures, *rows], finals + histories))
        picked = iter(histories[len(rows) :])
        for x, (_, parts) in zip(captures, split):
            if parts:
                found[x] += scatter(x.shape, [Part(next(picked), next(picked)) for _ in parts])
        return [found.get(x) for x in body.inputs]


LOOP = Loop("loop")


def _without_picks(share: Node) -> tuple[Node, list[tuple[Node, Node]]]:
    """Split off the values and positions that come from indexing an outside array in each step.

    They are added up after the loop. Inside it, every step would cost the length of the array.
    """
    if share.op is ew.add and share.args[1].shape == share.shape:
        dense, picks = _without_picks(share.args[1])
        return share.args[0] + dense, picks
    if share.op is not SCATTER or not all(stride is None for stride in share.attrs):
        return share, []
    return ZERO, list(zip(share.args, share.args[len(share.attrs) :]))


def _worth_saving(shares: list[Node], seeds: list[Node], body: Body) -> list[Node]:
    """The forward values that the reverse loop reads back instead of computing again."""
    order = topological(shares)
    reverse_only, per_step = dependents(order, seeds), dependents(order, body.carries + body.rows)
    stops = {
        node
        for node in order
        if node in per_step and node not in reverse_only and (node.op.costly or not node.args)
    }
    used = [arg for node in topological(shares, stops) for arg in node.args]
    return [node for node in dict.fromkeys([*used, *shares]) if node in stops]


def make_scan(
    carries: dict[Node, Node],
    rows: dict[Node, Node],
    updates: Sequence[Node],
    records: Sequence[Node],
    length: int | None,
    backwards: bool = False,
    *,
    began: Node | None = None,
    usual_length: float = 1,
) -> tuple[list[Node], list[Node]]:
    """The last carries and the histories of `records`.

    `carries` and `rows` map placeholders to first values and to arrays. `updates` and `records`
    are expressions of those placeholders, and of anything from outside. `began` is as in `close`.
    """
    if length == 0:
        return list(carries.values()), [full((0, *x.shape), 0) for x in records]
    inputs = [x for x in (*carries, *rows) if x.size]
    closed, captured = close([*updates, *records], inputs, began)
    count = len(carries)
    body = Body(
        tuple(carries),
        tuple(rows),
        tuple(captured.values()),
        tuple(closed[:count]),
        length,
        backwards,
        usual_length,
    )
    loop = apply(LOOP, (*carries.values(), *rows.values(), *captured), body, ())
    finals = [item(loop, k, x.shape) for k, x in enumerate(carries)]
    return finals, [item(loop, x, (length or 0, *x.shape)) for x in closed[count:]]


Step = Callable[[list[Node], list[Node]], tuple[Sequence[Node], Sequence[Node]]]


def scan(
    step: Step, firsts: Sequence[Node], arrays: Sequence[Node]
) -> tuple[list[Node], list[Node]]:
    """Run ``step(carries, rows) -> (carries, records)`` along the first axis of `arrays`."""
    carries = [placeholder(x.shape, "a loop's carry") for x in firsts]
    rows = [placeholder(x.shape[1:], "a loop's row") for x in arrays]
    updates, records = step(carries, rows)
    updates = [broadcast_to(new, old.shape) for new, old in zip(updates, carries)]
    return make_scan(
        dict(zip(carries, firsts)), dict(zip(rows, arrays)), updates, records, arrays[0].shape[0]
    )


def repeat(
    step: Callable[[list[Node]], tuple[Node, Sequence[Node]]],
    firsts: Sequence[Node],
    usual_length: float = 1,
    only_if: Node = ONE,
) -> list[Node]:
    """Run ``step(carries) -> (go on, carries)`` until it says to stop, and `only_if` that holds.

    No derivative passes through.
    """
    going, carries = placeholder(()), [placeholder(x.shape) for x in firsts]
    go_on, updates = step(carries)
    starts = dict(zip([going, *carries], [only_if, *firsts]))
    finals, _ = make_scan(starts, {}, [go_on, *updates], [], None, usual_length=usual_length)
    return [ew.stop_gradient(final) for final in finals[1:]]

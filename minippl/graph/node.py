"""Immutable expression nodes. Equal expressions are the same object, so nothing is computed twice.

Every value is a float64 array of known shape: truth values are 0 and 1, and indices are whole
numbers. An operation on constants is carried out at once, which hoists all work on the data alone.
"""

from __future__ import annotations

import gc
import itertools
import math
import struct
import weakref
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError
from minippl.graph.calls import CallContext

Shape = tuple[int, ...]
#: Names one of several results: a number, a string or, in a loop, the expression that is recorded.
Key: TypeAlias = "int | str | Node"
#: An argument's part of a cotangent, if it has one: an array, or an `indexing.Part` of one.
Share: TypeAlias = "Node | tuple[Node, object] | None"
Result = TypeVar("Result")

OPS: dict[str, Op] = {}
_LARGEST_INTERNED_CONSTANT = 64
_FEWEST_SWEPT = 2048
_DOUBLE = struct.Struct("d")


class NoDerivative(ModelError):
    """A derivative, or one of a higher order, that an operation does not have."""


class Evaluator(Protocol):
    """What an interpreter offers to the operations that hold graphs, or that call Python."""

    context: CallContext

    def run(
        self, outputs: Sequence[Node], bindings: Mapping[Node, np.ndarray]
    ) -> list[np.ndarray]: ...

    def stack(self, rows: list[np.ndarray]) -> np.ndarray: ...

    def remembered(self, function: Callable[..., Result], *args: Hashable) -> Result: ...


class Op:
    """A primitive operation, with all that is known of it apart from a back end's code for it.

    There is one instance of each, found by name in `OPS`. A new one must define `evaluate`. Every
    other default either refuses or assumes the worst.
    """

    #: Whether saving its result is cheaper than computing it again.
    costly = False
    differentiable = True
    #: Whether it has several results, which are read through `item`.
    has_items = False
    #: Whether each element of the result is a copy of one of the first argument.
    picks = False
    #: Whether it is linear in each argument, so that its slopes are the other arguments.
    multilinear = False
    #: Whether the result holds truth values.
    boolean = False

    def __init__(self, name: str):
        self.name = name
        OPS[name] = self

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        """The value of `node`, by NumPy, given those of its arguments."""
        raise NotImplementedError(self.name)

    def vjp(self, node: Node, g: Node, needed: Sequence[bool]) -> Sequence[Share]:
        """For each needed argument, its share of the cotangent `g` of `node`."""
        raise NoDerivative(f"The operation {self.name} has no derivative.")

    def evaluate_items(
        self, node: Node, items: Sequence[Node], values: Sequence[np.ndarray], run: Evaluator
    ) -> dict[Key, np.ndarray]:
        """`evaluate` for an operation that `has_items`: at least `items`, each under its key."""
        raise NotImplementedError(self.name)

    def vjp_items(
        self, node: Node, g: Mapping[Key, Node], needed: Sequence[bool]
    ) -> Sequence[Share]:
        """`vjp` for an operation that `has_items`, given the cotangents of those that matter."""
        raise NoDerivative(f"The operation {self.name} has no derivative.")

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        """The work of computing `node`, or these `items` of it, in the unit of `cost`."""
        return node.size

    def highest_marks(self, node: Node, marks: Sequence[np.ndarray]) -> np.ndarray:
        """For each element, the highest of the marks on the arguments' elements that it may read.

        The result need only broadcast to the shape of `node`.
        """
        return np.asarray(max([np.max(own, initial=-np.inf) for own in marks], default=-np.inf))

    def picked_positions(self, node: Node) -> np.ndarray | None:
        """If it `picks`, the position of each element in the first argument, if known."""
        return None

    def uniform_if(self, node: Node, axis: int) -> Sequence[Node] | None:
        """`node` is the same all along an axis (from the end) if these are. None: it may differ."""
        return None

    def read_in_step(self, node: Node) -> Sequence[bool] | None:
        """If each element can be computed alone, which arguments it needs just one element of."""
        return None

    def accumulated(self, node: Node) -> Sequence[tuple[Node, ...]] | None:
        """If it takes in its arguments element by element, the groups that are read together."""
        return None

    def is_random(self, node: Node) -> bool:
        """Whether computing it again may give another value."""
        return False

    def ignores_some(self, node: Node) -> bool:
        """Whether an element of an argument can have no effect, so that its NaN is harmless."""
        return False

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        """The same operation on other arguments of the same shapes."""
        return apply(self, tuple(args), node.attrs, node.shape)

    def inner(self, attrs: Any) -> Sequence[Node]:
        """The expressions held in `attrs`, such as a loop's body."""
        return ()

    def with_inner(self, attrs: Any, inner: Sequence[Node]) -> Any:
        """`attrs` with its expressions replaced."""
        return attrs

    def __reduce__(self) -> tuple[object, ...]:
        return _op_named, (self.name,)


def _op_named(name: str) -> Op:
    return OPS[name]


class Leaf(Op):
    """A value that is given."""

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return 0


INPUT, CONSTANT = Leaf("input"), Leaf("constant")


def _operator(name: str, reflected: bool = False) -> Callable[[Node, Node | ArrayLike], Node]:
    def method(self: Node, other: Node | ArrayLike) -> Node:
        op: Any = OPS[name]
        return op(other, self) if reflected else op(self, other)

    return method


class Node:
    """One value in a graph. `==` is identity; the other operators build expressions."""

    __slots__ = ("__weakref__", "args", "attrs", "op", "serial", "shape", "size", "value")
    __array_ufunc__ = None

    def __init__(self, op: Op, args: tuple[Node, ...], attrs: Any, shape: Shape, value: Any = None):
        self.op, self.args, self.attrs, self.shape = op, args, attrs, shape
        self.size: int = math.prod(shape) if shape else 1
        #: The array, if this is a constant, and otherwise None.
        self.value = value
        self.serial = next(_serials)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __lt__, __gt__ = _operator("less"), _operator("less", True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", True)
    __and__, __or__ = _operator("logical_and"), _operator("logical_or")

    def __neg__(self) -> Node:
        negative: Any = OPS["negative"]
        return negative(self)

    def __repr__(self) -> str:
        return f"<{self.op.name} {self.shape}>"

    def __reduce__(self) -> tuple[object, ...]:
        # Pickle `topological(...)` ahead of the nodes themselves, or a long chain recurses.
        if self.op is CONSTANT:
            return constant, (self.value,)
        if self.op is INPUT:
            return placeholder, (self.shape, self.attrs)
        return apply, (self.op, self.args, self.attrs, self.shape)


_serials = itertools.count()
# Weak references without callbacks, swept now and then: a WeakValueDictionary would double the
# cost of making a node.
_interned: dict[Hashable, weakref.ref[Node]] = {}
_sweep_at = _FEWEST_SWEPT


def _intern(key: Hashable, node: Node) -> Node:
    global _sweep_at
    _interned[key] = weakref.ref(node)
    if len(_interned) > _sweep_at:
        for old, reference in _interned.copy().items():
            if reference() is None:
                _interned.pop(old, None)
        _sweep_at = 3 * len(_interned) + _FEWEST_SWEPT
    return node


@contextmanager
def building() -> Iterator[None]:
    """Pause the cycle collector, which would walk a growing graph again and again in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def placeholder(shape: Shape, name: str = "") -> Node:
    """A new input. One with no elements is a constant, so that no loop is ever empty."""
    return Node(INPUT, (), name, shape) if math.prod(shape) else constant(np.empty(shape))


def constant(value: ArrayLike) -> Node:
    """A node for numbers. The caller must not change `value` afterwards."""
    if isinstance(value, float | int):
        key: tuple[Shape, bytes] = (), _DOUBLE.pack(value)
    else:
        value = np.asarray(value, dtype=np.float64)
        if value.size > _LARGEST_INTERNED_CONSTANT:
            return Node(CONSTANT, (), None, value.shape, value)
        key = value.shape, value.tobytes()
    if (known := _interned.get(key)) and (node := known()):
        return node
    return _intern(key, Node(CONSTANT, (), None, key[0], np.asarray(value, dtype=np.float64)))


def full(shape: Shape, value: float) -> Node:
    """A constant with one value throughout, which takes no memory."""
    return constant(np.broadcast_to(np.float64(value), shape))


ZERO, ONE = constant(0.0), constant(1.0)


def apply(op: Op, args: tuple[Node, ...], attrs: Any, shape: Shape) -> Node:
    """The node for an operation whose arguments have been checked."""
    if len(args) == 2:
        key: Hashable = op, attrs, shape, args[0].serial, args[1].serial
    else:
        key = op, attrs, shape, *[arg.serial for arg in args]
    if (known := _interned.get(key)) and (node := known()):
        return node
    node = Node(op, args, attrs, shape)
    if not node.size:
        return constant(np.empty(shape))
    for arg in args:
        if arg.value is None:
            return _intern(key, node)
    if not op.has_items:
        with np.errstate(all="ignore"):
            node = constant(op.evaluate(node, *[arg.value for arg in args]))
    return _intern(key, node)


def topological(outputs: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """Every node that `outputs` need, arguments first, without those in `known` or behind them.

    The order depends on the structure alone, so equal models get equal code in any process.
    """
    order: list[Node] = []
    seen: set[Node] = set()
    nodes: list[Node] = []
    pending = [iter(outputs)]
    while pending:
        for node in pending[-1]:
            if node not in seen and node not in known:
                seen.add(node)
                if node.args:
                    nodes.append(node)
                    pending.append(iter(node.args))
                    break
                order.append(node)
        else:
            pending.pop()
            if nodes:
                order.append(nodes.pop())
    return order


def everything(outputs: Iterable[Node]) -> list[Node]:
    """Like `topological`, with the insides of loops too."""
    found: dict[Node, None] = {}

    def visit(nodes: Iterable[Node]) -> None:
        for node in topological(nodes, found):
            if inner := node.op.inner(node.attrs):
                visit(inner)
            found[node] = None

    visit(outputs)
    return list(found)


def dependents(order: Iterable[Node], sources: Iterable[Node]) -> set[Node]:
    """`sources`, and the nodes of a topological order that are computed from them."""
    found = set(sources)
    for node in order:
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def substitute(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """`outputs` with some nodes replaced by others of the same shape."""
    return substitute_more(outputs, dict(replacements))


def substitute_more(outputs: Sequence[Node], new: dict[Node, Node]) -> list[Node]:
    """Like `substitute`, but `new` gains every node met, so that later calls do not repeat work."""
    for node in topological(outputs, new):
        new[node] = with_args(node, tuple(map(new.__getitem__, node.args)))
    return [new[node] for node in outputs]


def with_args(node: Node, args: tuple[Node, ...]) -> Node:
    """`node` on these arguments, and itself if they are its own."""
    return node if args == node.args else node.op.rebuild(node, args)


def transform(outputs: Sequence[Node], rules: Mapping[Op, Callable[[Node], Node]]) -> list[Node]:
    """Pass each node, arguments first and inside loops too, through the rule for its operation."""
    new: dict[Node, Node] = {}

    def visit(nodes: Sequence[Node]) -> list[Node]:
        for node in topological(nodes, new):
            op, result = node.op, node
            if node.args:
                args = tuple(map(new.__getitem__, node.args))
                if node.attrs is not None and (inner := op.inner(node.attrs)):
                    result = apply(op, args, op.with_inner(node.attrs, visit(inner)), node.shape)
                elif args != node.args:
                    result = op.rebuild(node, args)
            new[node] = rules[result.op](result) if result.op in rules else result
        return [new[node] for node in nodes]

    return visit(outputs)


class Item(Op):
    """One result of an operation that has several. Only those that are read get computed.

    The key is a number, a string or, for a loop, an expression whose history is wanted.
    """

    costly = True

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        return values[0][node.attrs]

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return 0

    def inner(self, attrs: Any) -> Sequence[Node]:
        return (attrs,) if isinstance(attrs, Node) else ()

    def with_inner(self, attrs: Any, inner: Sequence[Node]) -> Any:
        return inner[0]


ITEM = Item("item")


def item(source: Node, key: Key, shape: Shape) -> Node:
    """The result of `source` that goes by `key`."""
    return apply(ITEM, (source,), key, shape)


def items_read(order: Iterable[Node]) -> dict[Node, list[Node]]:
    """For each node with several results, those of its items that appear in `order`."""
    found: dict[Node, list[Node]] = {}
    for node in order:
        if node.op is ITEM:
            found.setdefault(node.args[0], []).append(node)
    return found


def cost(outputs: Iterable[Node]) -> float:
    """The arithmetic of computing `outputs`, counting 1 for a sum or a product of two numbers."""
    order = topological(outputs)
    items = items_read(order)
    return sum(node.op.arithmetic(node, items.get(node, ())) for node in order)

"""`Traced`: what a model's code holds in place of an array. NumPy hands its calls to us."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from minippl.errors import ModelError, user_frame
from minippl.graph import elementwise as ew
from minippl.graph.axes import (
    Labels,
    labels_after_index,
    labels_of,
    labels_of_product,
    merge_labels,
)
from minippl.graph.context import clock, current
from minippl.graph.data import library_of, to_floats, unwrap
from minippl.graph.dispatch import (
    FUNCTIONS,
    KEEP_TRUTHS,
    METHODS,
    NOT_AN_INDEX,
    ON_TRUTHS,
    TESTS,
    UFUNCS,
    kind_of,
    refuse,
)
from minippl.graph.indexing import (
    Part,
    Stride,
    broadcast_to,
    is_basic,
    positions_in,
    reshape,
    scatter,
    select,
    slice_of,
    stack,
    view,
)
from minippl.graph.node import Node, Shape, constant
from minippl.graph.sparse import ScaledSparse, is_sparse, is_sparse_operator

#: A traced or a plain array, or what NumPy would make one of. No narrower type can be written:
#: NumPy's annotations know nothing of `Traced`, though its functions take and return it.
Tensor: TypeAlias = Any

_LARGEST_UNSHARED_COPY = 64
_BITS_NEVER_EXCEEDED = 32


def _operator(name: str, reflected: bool = False) -> Callable[[Traced, object], Any]:
    def method(self: Traced, other: object) -> Any:
        # As in NumPy, a class that sets `__array_ufunc__` to None has its own operators.
        if other is None or isinstance(other, str) or not getattr(other, "__array_ufunc__", True):
            return NotImplemented
        own = "matmul" if name == "multiply" and _is_matrix_product(self, other) else name
        return call_ufunc(own, (other, self) if reflected else (self, other))

    return method


def _is_matrix_product(a: Traced, b: Any) -> bool:
    """Whether ``*`` between them means ``@``."""
    return (multiplies_as_matrix(a) or multiplies_as_matrix(b)) and bool(a.shape and np.shape(b))


def _operators(name: str) -> tuple[Callable[[Traced, object], Any], ...]:
    def in_place(self: Traced, other: object) -> Traced:
        result = call_ufunc(name, (self, other))
        if not self.shape:  # like a NumPy scalar, which its aliases do not follow
            return result
        self._whole = False  # NumPy refuses a result that would have to be cut short
        self[...], self.labels = result, result.labels
        return self

    return _operator(name), _operator(name, True), in_place


class Traced:
    """An array whose values depend on latent variables. Use it as you would a NumPy array."""

    __slots__ = (
        "_base",
        "_made",
        "_move",
        "_node",
        "_seen",
        "_whole",
        "_written",
        "boolean",
        "labels",
        "sparse",
    )
    __array_priority__ = 1000
    __pandas_priority__ = 10_000

    def __init__(self, node: Node, labels: Labels | None = None, boolean: bool = False):
        # The node cannot tell the type: `1 * (x > 0)` has that of `x > 0`, but adds as a number.
        self._node, self.labels, self.boolean = node, labels, boolean
        # Whether it was given an integer type, so that what is written into it is cut short.
        self._whole = False
        self._made = next(clock)
        # Elements assigned one by one wait here, so that filling an array costs linear time.
        self._written: dict[int, Node] | None = None
        # A sparse matrix that latents scale waits here, until something needs all its elements.
        self.sparse: ScaledSparse | None = None
        # A view: the array that it came from, that array's node then, and how NumPy makes it.
        self._base: Traced | None = None
        self._seen: Node
        self._move: Callable[[np.ndarray], np.ndarray]

    @property
    def node(self) -> Node:
        """The current value, as an expression."""
        if self.sparse is not None:
            self._node, self.sparse = self.sparse.dense(), None
        elif self._base is not None:
            if (source := self._base.node) is not self._seen:
                self._node, self._seen = select(source, self._move(positions_in(source))), source
        elif self._written:
            old, written, self._written = self._node, self._written, None
            new = scatter(old.shape, [Part(x, Stride(at, ())) for at, x in written.items()])
            mask = np.zeros(old.size)
            mask[list(written)] = 1
            self._node = ew.where(mask.reshape(old.shape), new, old)
        return self._node

    def viewed(self, node: Node, move: Callable[[np.ndarray], np.ndarray]) -> Traced:
        """`node`, which is ``move(self)``, as a view: a write to either shows in the other."""
        result = Traced(node, None, self.boolean)
        if node.shape:
            result._base, result._seen, result._move = self, self.node, move
            result._made, result._whole = self._made, self._whole
        return result

    @property
    def shape(self) -> Shape:
        return self._node.shape

    @property
    def ndim(self) -> int:
        return len(self._node.shape)

    @property
    def size(self) -> int:
        return self._node.size

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(bool if self.boolean else np.int64 if self._whole else np.float64)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of a scalar")
        return self.shape[0]

    def __iter__(self) -> Iterator[Traced]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __format__(self, spec: str) -> str:
        return repr(self)

    def __getitem__(self, key: Any) -> Traced:
        if self.labels and self.ndim == 1 and isinstance(key, np.signedinteger) and key == -1:
            return FUNCTIONS["getitem"](self, np.asarray(key))  # it may be the code of a gap
        if self._base is None and (at := self._position(key)) is not None:
            node = (self._written or {}).get(at) or view(self._node, (), Stride(at, ()))
            return Traced(node, None, self.boolean)
        key = int(key) if isinstance(key, np.integer) else key
        parts = key if isinstance(key, tuple) else (key,)
        if all(map(is_basic, parts)):
            result = self.viewed(slice_of(self.node, key), lambda array: array[key])
            result.labels = labels_after_index(self.labels, self.ndim, parts)
            return result
        return FUNCTIONS["getitem"](self, key)

    def __setitem__(self, key: Any, value: object) -> None:
        if (tracing := current.get()) and self._made < tracing.loop_began:
            raise ModelError(
                "An mp.scan step or an mp.odeint function is traced only once, so it cannot change "
                "an array from outside. Make the array part of the carry, or change a .copy()."
            )
        new = ew.truth(as_node(value)) if self.boolean else as_node(value)
        new = ew.trunc(new) if self._whole else new
        if self._base is None and (at := self._position(key)) is not None and new.size == 1:
            self._written = self._written or {}
            self._written[at] = reshape(new, ())
            return
        if key is Ellipsis or (type(key) is slice and key == slice(None)):
            merge_labels(self.labels, labels_on(value))
        if self._base is None and key is Ellipsis and new.shape == self.shape:
            self._node, self._written, self.sparse = new, None, None
            return
        is_mask = isinstance(key, Traced) and key.boolean and key.shape == self.shape
        if is_mask and new.size == 1:
            self[...] = Traced(ew.where(key.node, reshape(new, ()), self.node))
            return
        root, places = self.places()
        root._node = FUNCTIONS["assigned"](root.node, places, key, new)

    def _position(self, key: object) -> int | None:
        """The position of the one element that `key` picks, if it is whole numbers in range."""
        key = key if type(key) is tuple else (key,)
        if len(key) != len(self.shape) or self.sparse is not None:
            return None
        at = 0
        for k, length in zip(key, self.shape):
            if not (type(k) is int or isinstance(k, np.integer)) or not -length <= k < length:
                return None
            at = at * length + int(k) % length
        return at

    def places(self) -> tuple[Traced, np.ndarray]:
        """The array that owns the elements, and their positions in it."""
        if self._base is None:
            return self, positions_in(self._node)
        root, places = self._base.places()
        return root, self._move(places)

    def __bool__(self) -> bool:
        node, tracing = self.node, current.get()
        if node.value is not None:
            return bool(node.value)
        if node.size != 1:
            raise ModelError(
                "The truth of a traced array is ambiguous. Use np.where(condition, a, b) for "
                "`if`, & and | for `and` and `or`, and np.maximum and np.minimum for max and min."
            )
        if tracing is None or tracing.depth:
            raise ModelError(
                "A Python branch (if, while, and, or, max, min) on a traced value cannot be "
                "followed inside an mp.scan step or an mp.odeint function, or outside a model. "
                "Use np.where, np.maximum or np.minimum."
            )
        return tracing.decide(reshape(node, ()))

    def _number(self, advice: str) -> float:
        if self.node.value is None:
            raise ModelError(advice)
        return self.node.value.item()

    def __float__(self) -> float:
        return self._number(
            "A traced value cannot become a Python float, which would cut it off from the model. "
            "Use NumPy's functions, not math's (np.exp for math.exp). To fill an array, append "
            "to a list and call np.stack, or start from np.zeros_like of a traced array. For "
            "code that needs real numbers, use mp.blackbox."
        )

    def __index__(self) -> int:
        return int(self._number(NOT_AN_INDEX))

    __int__ = __index__

    item = __float__

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if self.sparse is None and self.node.value is not None:
            return np.array(self.node.value, dtype=self.dtype if dtype is None else dtype)
        is_refused = self.shape or (dtype is not None and dtype != np.dtype(object))
        in_operator = is_sparse_operator(sys._getframe(1))
        if is_refused and not in_operator:
            raise ModelError(
                "A traced value cannot become a plain NumPy array. Write np.stack([a, b]) for "
                "np.array([a, b]), X @ t for X.dot(t) and mp.take(data, t) for data[t], and "
                "leave out np.asarray. For code that needs real numbers, use mp.blackbox."
            )
        if not in_operator and (tracing := current.get()):
            tracing.boxed_at.add(user_frame()[:2])
        holder = np.empty((), dtype=object)
        holder[()] = self
        return holder

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Any:
        return FUNCTIONS["__array_ufunc__"](ufunc, method, inputs, options)

    def __array_function__(
        self, function: Callable[..., object], types: object, args: object, options: object
    ) -> Any:
        return FUNCTIONS["__array_function__"](function, args, options)

    def __getattr__(self, name: str) -> Any:
        # NumPy applies a ufunc to an object array by calling the method of that name.
        if name in METHODS or (name in UFUNCS and hasattr(np, name)):
            # NumPy 2.0's own clip lacks the method's min= and max=.
            return partial(FUNCTIONS[np.clip] if name == "clip" else getattr(np, name), self)
        raise AttributeError(f"A traced array has no attribute {name!r}.")

    @property
    def T(self) -> Any:
        return self.transpose()

    @property
    def mT(self) -> Any:
        return FUNCTIONS[np.swapaxes](self, -1, -2)

    @property
    def real(self) -> Traced:
        return self

    def transpose(self, *axes: Any) -> Any:
        function = FUNCTIONS[np.transpose if self.sparse is None else ("sparse", np.transpose)]
        return function(self, axes[0] if len(axes) == 1 else axes or None)

    def reshape(self, *shape: Any, order: str = "C") -> Any:
        return FUNCTIONS[np.reshape](self, shape[0] if len(shape) == 1 else shape, order)

    def fill(self, value: object) -> None:
        self[...] = value

    def sort(self, axis: int = -1) -> None:
        self[...] = FUNCTIONS[np.sort](self, axis)

    def flatten(self, order: str = "C") -> Any:
        return self.reshape(-1, order=order).copy()

    def copy(self, *_: object) -> Traced:
        result = Traced(self._node if self.sparse else self.node, self.labels, self.boolean)
        result._whole, result.sparse = self._whole, self.sparse
        return result

    __copy__ = __deepcopy__ = __pos__ = copy

    def __reduce__(self) -> tuple[object, ...]:
        return Traced, (self.node, None, self.boolean)

    def toarray(self) -> Traced:
        """As for SciPy's sparse matrices: the dense array, with no warning."""
        return self.copy() if self.sparse is None else Traced(self.sparse.dense(is_asked_for=True))

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.shape else self

    def astype(self, dtype: DTypeLike, copy: bool = True) -> Traced:
        kind, node = kind_of(dtype), self.node
        if kind == "b":
            return Traced(ew.truth(node), self.labels, True)
        result = Traced(
            _as_integers(node, np.dtype(dtype)) if kind == "i" and not self.boolean else node,
            self.labels,
        )
        result._whole = kind == "i"
        return result

    __add__, __radd__, __iadd__ = _operators("add")
    __sub__, __rsub__, __isub__ = _operators("subtract")
    __mul__, __rmul__, __imul__ = _operators("multiply")
    __truediv__, __rtruediv__, __itruediv__ = _operators("divide")
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators("floor_divide")
    __mod__, __rmod__, __imod__ = _operators("remainder")
    __pow__, __rpow__, __ipow__ = _operators("power")
    __and__, __rand__, __iand__ = _operators("bitwise_and")
    __or__, __ror__, __ior__ = _operators("bitwise_or")
    __xor__, __rxor__, __ixor__ = _operators("bitwise_xor")
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", True)
    __divmod__, __rdivmod__ = _operator("divmod"), _operator("divmod", True)
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]

    def __neg__(self) -> Traced:
        return call_ufunc("negative", (self,))

    def __abs__(self) -> Traced:
        return call_ufunc("absolute", (self,))

    def __invert__(self) -> Traced:
        return call_ufunc("invert", (self,))

    def __round__(self, digits: int = 0) -> Traced:
        return FUNCTIONS[np.round](self, digits)


def _as_integers(node: Node, dtype: np.dtype) -> Node:
    """Cut short, and wrapped around where the type has a range that a model might leave."""
    whole, limits = ew.trunc(node), np.iinfo(dtype)
    if dtype.kind == "i" and limits.bits >= _BITS_NEVER_EXCEEDED:
        return whole
    return UFUNCS["remainder"](whole - limits.min, constant(2.0**limits.bits)) + limits.min


def stays_sparse(x: object) -> bool:
    """Whether `x` is one of SciPy's sparse matrices, or was made of some without being dense."""
    return x.sparse is not None if type(x) is Traced else is_sparse(x)


def multiplies_as_matrix(x: object) -> bool:
    """Whether `x` is, or stands for, a SciPy matrix for which ``*`` is the matrix product."""
    if type(x) is Traced:
        return x.sparse is not None and x.sparse.is_matrix
    return is_sparse(x) and sys.modules["scipy.sparse"].isspmatrix(x)


def call_ufunc(name: str, operands: tuple[Tensor, ...]) -> Any:
    if name not in UFUNCS:
        refuse(f"The ufunc {name}")
    if any(map(stays_sparse, operands)):
        kept = FUNCTIONS["sparse_ufunc"](name, operands)
        if kept is not None:
            return kept
    nodes, labels = [], None
    for x in operands:
        if type(x) in (float, int, np.float64):
            nodes.append(constant(x))
            continue
        nodes.append(as_node(x))
        if (own := labels_on(x)) is not None:
            labels = None if name == "matmul" else merge_labels(labels, own)
    if name == "matmul":
        first, second = map(labels_on, operands)
        labels = labels_of_product(first, second, nodes[0].ndim, nodes[1].ndim)
    boolean = name in TESTS
    if name in ON_TRUTHS and all(map(is_truth, operands)):
        name, boolean = ON_TRUTHS[name], True
    result = UFUNCS[name](*nodes)
    if name in KEEP_TRUTHS and all(map(is_truth, operands)):
        result, boolean = ew.truth(result), True
    if isinstance(result, tuple):
        return tuple(Traced(x) for x in result)
    return Traced(result, labels if labels and len(labels) <= result.ndim else None, boolean)


def is_truth(x: Any) -> bool:
    """Whether NumPy would give `x` the type bool."""
    if type(x) is Traced:
        return x.boolean
    if isinstance(x, list | tuple) or getattr(x, "dtype", None) == np.dtype(object):
        return all(map(is_truth, getattr(x, "flat", x)))
    return type(x) is bool or getattr(getattr(x, "dtype", None), "kind", "") == "b"


def labels_on(x: Any) -> Labels | None:
    """The labels that `x` has, or had before it was converted."""
    if type(x) is Traced:
        return x.labels
    if type(x) is not np.ndarray:
        return labels_of(x)
    tracing = current.get()
    return tracing.labels[id(x)][1] if tracing and id(x) in tracing.labels else None


def is_traced(x: object) -> bool:
    """Whether `x` is traced, or is a list, tuple or object array that holds a traced value."""
    if type(x) is Traced:
        return True
    if isinstance(x, list | tuple):
        return any(type(part) is not float and is_traced(part) for part in x)
    if isinstance(x, np.ndarray):
        return x.dtype == object and any(type(part) is Traced for part in np.asarray(x).flat)
    return library_of(x) == "xarray" and is_traced(getattr(x, "data", None))


def as_value(x: Any, label: str = "A value") -> Any:
    """A `Traced` if `x` depends on a latent value, and otherwise a private float64 array."""
    if type(x) is Traced:
        return x.copy()
    if isinstance(x, float):
        return np.array(x)
    if is_traced(x):
        if isinstance(x, list | tuple | np.ndarray):
            return Traced(_lift(x, label), None, is_truth(x))
        return Traced(_lift(x.data, label), labels_of(x))
    try:
        unwrapped = unwrap(x)
    except ModelError:
        raise
    except ValueError as error:
        raise ModelError(
            f"{label} is not a rectangular array: its rows differ in length."
        ) from error
    return with_labels(to_floats(unwrapped, label), labels_on(x))


def with_labels(array: np.ndarray, labels: Labels | None) -> np.ndarray:
    """`array`, whose labels are remembered for as long as a model is being traced."""
    if labels and (tracing := current.get()):
        tracing.labels[id(array)] = array, labels
    return array


def _lift(x: Any, label: str) -> Node:
    if type(x) is Traced:
        return x.node
    if hasattr(x, "mask") and np.any(x.mask):
        raise ModelError(f"{label} has masked entries. Drop them, or call .filled on the data.")
    pieces = [as_node(part, label) for part in (x.flat if isinstance(x, np.ndarray) else x)]
    if len({piece.shape for piece in pieces}) > 1:
        shapes = " and ".join(dict.fromkeys(str(piece.shape) for piece in pieces))
        raise ModelError(f"{label} is not a rectangular array: it has parts of shapes {shapes}.")
    joined = stack(pieces)
    return reshape(joined, x.shape + pieces[0].shape) if isinstance(x, np.ndarray) else joined


def as_node(x: object, label: str = "A value") -> Node:
    """The expression for anything that a user may pass as an array."""
    if type(x) is Traced:
        return x.node
    if isinstance(x, float):
        return constant(x)
    if type(x) is np.ndarray and not x.shape and x.dtype == np.float64:
        return constant(float(x))
    tracing = current.get()
    if tracing is None or type(x) is not np.ndarray or x.size <= _LARGEST_UNSHARED_COPY:
        value = as_value(x, label)
        return value.node if type(value) is Traced else constant(value)
    if x.dtype == np.float64 and not any(x.strides):
        return broadcast_to(constant(x.flat[0]), x.shape)
    # One copy serves every use, unless the model's own code has changed the array in between.
    known = tracing.copies.get(id(x))
    if known is None or not np.array_equal(known[1].value, x):
        value = as_value(x, label)
        if type(value) is Traced:
            return value.node
        known = tracing.copies[id(x)] = x, constant(value)
    return known[1]


def as_traced(x: object) -> Any:
    """`x` as a `Traced`, typed loosely because NumPy's annotations do not know of it."""
    return x if type(x) is Traced else Traced(as_node(x), labels_on(x), is_truth(x))

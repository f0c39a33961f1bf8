"""One-to-one functions of a number, for `Transformed`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from minippl.distributions.arrays import Operand, Value, is_fixed_at
from minippl.distributions.constraints import nonzero, real
from minippl.distributions.parameters import Parameterised
from minippl.errors import ModelError
from minippl.graph import Traced, as_value, is_traced
from minippl.graph import special as sp
from minippl.graph.node import Node, dependents, placeholder, topological

__all__ = [
    "AffineTransform",
    "ExpTransform",
    "PowerTransform",
    "SigmoidTransform",
    "SinhTransform",
    "SoftplusTransform",
    "TanhTransform",
    "Transform",
]


class Transform(Parameterised):
    """A monotone function of each element. Define `forward`, `inverse` and `log_slope`."""

    #: The least and the greatest argument.
    domain = (-np.inf, np.inf)

    def forward(self, x: Value) -> Value:
        """The function's value at `x`."""
        raise NotImplementedError

    def inverse(self, y: Value) -> Value:
        """The `x` at which `forward` gives `y`."""
        raise NotImplementedError

    def log_slope(self, x: Value) -> Value:
        """The log of the size of the derivative of `forward`."""
        raise NotImplementedError

    def increases(self) -> Value:
        """Whether `forward` increases. A decreasing function must define this to return False."""
        return True

    def limit(self, end: Value) -> Value:
        """`forward` at an end of a support, which may be infinite."""
        with np.errstate(all="ignore"):
            return self.forward(as_value(end))

    def __call__(self, x: Operand) -> Value:
        return self.forward(as_value(x))

    @property
    def inv(self) -> Transform:
        """The inverse function."""
        return _Inverse(self)


#: A transform, a NumPy function that can be inverted step by step, or a list of either.
TransformLike: TypeAlias = "Callable[[Value], Value] | Sequence[TransformLike]"


class _Inverse(Transform):
    def __init__(self, original: Transform):
        self.original = original
        ends = [original.limit(end) for end in original.domain]
        if not is_traced(ends):
            self.domain = np.max(np.minimum(*ends)), np.min(np.maximum(*ends))
        super().__init__()

    def forward(self, x: Value) -> Value:
        return self.original.inverse(x)

    def inverse(self, y: Value) -> Value:
        return self.original.forward(y)

    def log_slope(self, x: Value) -> Value:
        return -self.original.log_slope(self.forward(x))

    def increases(self) -> Value:
        return self.original.increases()


class AffineTransform(Transform):
    """``loc + scale * x``."""

    params = {"loc": real, "scale": nonzero}
    defaults = {"loc": 0.0, "scale": 1.0}

    def forward(self, x: Value) -> Value:
        return self.loc + self.scale * x

    def inverse(self, y: Value) -> Value:
        return (y - self.loc) / self.scale

    def log_slope(self, x: Value) -> Value:
        return np.log(np.abs(self.scale))

    def increases(self) -> Value:
        return self.scale > 0

    def limit(self, end: Value) -> Value:
        if is_fixed_at(np.abs(end), np.inf):  # it must stay a known infinity, not a traced one
            return np.where(self.increases(), end, -end)
        return self.forward(end)


class PowerTransform(Transform):
    """``x ** exponent``, for `x` that is not negative."""

    params = {"exponent": nonzero}
    domain = (0.0, np.inf)

    def forward(self, x: Value) -> Value:
        return x**self.exponent

    def inverse(self, y: Value) -> Value:
        return y ** (1 / self.exponent)

    def log_slope(self, x: Value) -> Value:
        return np.log(np.abs(self.exponent)) + sp.xlogy(self.exponent - 1, x)

    def increases(self) -> Value:
        return self.exponent > 0

    def limit(self, end: Value) -> Value:
        if is_fixed_at(end, 0) or is_fixed_at(end, np.inf):
            return np.where(self.increases(), end, np.where(end == 0, np.inf, 0.0))
        return super().limit(end)


class ExpTransform(Transform):
    """``exp(x)``."""

    def forward(self, x: Value) -> Value:
        return np.exp(x)

    def inverse(self, y: Value) -> Value:
        return np.log(y)

    def log_slope(self, x: Value) -> Value:
        return x


class SigmoidTransform(Transform):
    """``1 / (1 + exp(-x))``."""

    def forward(self, x: Value) -> Value:
        return sp.expit(x)

    def inverse(self, y: Value) -> Value:
        return np.log(y) - sp.log1m(y)

    def log_slope(self, x: Value) -> Value:
        return sp.log_expit(x) + sp.log_expit(-x)


class SoftplusTransform(Transform):
    """``log(1 + exp(x))``."""

    def forward(self, x: Value) -> Value:
        return sp.softplus(x)

    def inverse(self, y: Value) -> Value:
        return y + sp.log1mexp(-y)

    def log_slope(self, x: Value) -> Value:
        return sp.log_expit(x)


class TanhTransform(Transform):
    """``tanh(x)``."""

    def forward(self, x: Value) -> Value:
        return np.tanh(x)

    def inverse(self, y: Value) -> Value:
        return np.arctanh(y)

    def log_slope(self, x: Value) -> Value:
        return np.log(4) + sp.log_expit(2 * x) + sp.log_expit(-2 * x)


class SinhTransform(Transform):
    """``sinh(x)``."""

    def forward(self, x: Value) -> Value:
        return np.sinh(x)

    def inverse(self, y: Value) -> Value:
        return np.arcsinh(y)

    def log_slope(self, x: Value) -> Value:
        return np.logaddexp(x, -x) - np.log(2)


def _scaled(scale: Value) -> Transform:
    return AffineTransform(0.0, scale)


#: By the name of an operation: its transforms, given its other argument and whether that is first.
_STEPS: dict[str, Callable[[Value, bool], list[Transform]]] = {
    "add": lambda c, _: [AffineTransform(c)],
    "subtract": lambda c, first: [AffineTransform(c, -1.0) if first else AffineTransform(-c)],
    "multiply": lambda c, _: [_scaled(c)],
    "divide": lambda c, first: [PowerTransform(-1), _scaled(c)] if first else [_scaled(1 / c)],
    "power": lambda c, first: (
        [_scaled(np.log(c)), ExpTransform()] if first else [PowerTransform(c)]
    ),
    "negative": lambda *_: [_scaled(-1.0)],
    "square": lambda *_: [PowerTransform(2)],
    "sqrt": lambda *_: [PowerTransform(0.5)],
    "cbrt": lambda *_: [PowerTransform(1 / 3)],
    "exp": lambda *_: [ExpTransform()],
    "expm1": lambda *_: [ExpTransform(), AffineTransform(-1.0)],
    "log": lambda *_: [ExpTransform().inv],
    "log1p": lambda *_: [AffineTransform(1.0), ExpTransform().inv],
    "log2": lambda *_: [ExpTransform().inv, _scaled(1 / np.log(2))],
    "log10": lambda *_: [ExpTransform().inv, _scaled(1 / np.log(10))],
    "expit": lambda *_: [SigmoidTransform()],
    "logit": lambda *_: [SigmoidTransform().inv],
    "softplus": lambda *_: [SoftplusTransform()],
    "tanh": lambda *_: [TanhTransform()],
    "arctanh": lambda *_: [TanhTransform().inv],
    "sinh": lambda *_: [SinhTransform()],
    "arcsinh": lambda *_: [SinhTransform().inv],
}


def steps_of(transform: TransformLike) -> list[Transform]:
    """The transforms, in order, that make up a `Transform`, a list or a NumPy function."""
    if isinstance(transform, Transform):
        return [transform]
    if isinstance(transform, list | tuple):
        return [step for part in transform for step in steps_of(part)]
    if not callable(transform) or isinstance(transform, type):
        raise ModelError(
            f"Transformed takes a function such as np.exp, or a Transform, not {transform!r}."
        )
    if isinstance(transform, np.ufunc) and transform.nin == 1 and transform.__name__ in _STEPS:
        return _STEPS[transform.__name__](None, False)
    start = placeholder((), "the argument of a transform")
    result = transform(Traced(start))
    node = result.node if isinstance(result, Traced) else None
    moving, steps = dependents(topological([node] if node else []), [start]), list[Transform]()
    while node is not start:
        inputs = [arg for arg in node.args if arg in moving] if node else []
        if node is None or len(inputs) != 1 or node.op.name not in _STEPS:
            raise ModelError(
                "Transformed cannot invert this function. It may use its argument once, in a chain "
                f"of: {', '.join(_STEPS)}. For any other, subclass mp.transforms.Transform."
            )
        other = [_as_value(arg) for arg in node.args if arg not in moving]
        steps = (
            _STEPS[node.op.name](other[0] if other else None, node.args[0] not in moving) + steps
        )
        (node,) = inputs
    return steps


def _as_value(node: Node) -> Value:
    return Traced(node) if node.value is None else node.value

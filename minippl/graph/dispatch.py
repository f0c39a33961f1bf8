"""The tables by which a NumPy call on a traced value finds our version of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike

from minippl.errors import ModelError, warn

#: By the name of a NumPy or SciPy ufunc, a function of nodes.
UFUNCS: dict[str, Callable[..., Any]] = {}
#: By a NumPy function, or by a name such as ``"add.reduce"``, our version of it.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}

#: The methods of an array that are the NumPy function of the same name.
METHODS = frozenset(
    "all any argmax argmin argsort clip cumprod cumsum diagonal dot max mean min prod ravel "
    "repeat round conj searchsorted squeeze std sum swapaxes take trace var".split()
)
#: The ufuncs that give truth values.
TESTS = frozenset(
    "equal greater greater_equal isfinite isinf isnan less less_equal logical_and logical_not "
    "logical_or logical_xor not_equal signbit".split()
)
#: The ufuncs that keep truth values as truth values, and what they mean for them.
ON_TRUTHS = {
    **dict.fromkeys(("add", "maximum", "bitwise_or"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum", "bitwise_and"), "logical_and"),
    **{"bitwise_xor": "logical_xor", "invert": "logical_not"},
}
#: Others that NumPy gives truth values for, which are true where the numbers would not be 0.
KEEP_TRUTHS = frozenset(
    name
    for name in "absolute ceil clip floor fmax fmin matmul matvec trunc vecdot".split()
    if "?" in "".join(getattr(getattr(np, name, None), "types", "?"))
)


NOT_AN_INDEX = (
    "A traced value cannot become a Python integer, size a slice or index a plain array or list. "
    "Write mp.take(data, t) for data[t], and np.where(np.arange(n) < t, a, b) for a slice that "
    "ends at t."
)


def kind_of(dtype: DTypeLike) -> str:
    """``"b"``, ``"i"`` or ``"f"``, for a type that a traced value is asked to take."""
    own = np.dtype(dtype)
    if own.kind not in "biufO":
        refuse(f"The type {own}")
    if own.kind == "f" and own.itemsize < 8:
        warn(f"Traced values are float64, so they are not rounded to {own}. Leave that type out.")
    return {"u": "i", "O": "f"}.get(own.kind, own.kind)


def refuse(call: str) -> NoReturn:
    raise ModelError(
        f"{call} cannot be applied to a traced value. Write it with the supported operations "
        "(see 'Writing models' in the manual), or wrap the function in mp.blackbox."
    )

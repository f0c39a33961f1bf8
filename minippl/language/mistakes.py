"""Turning what goes wrong in a model's function into an error that points the way."""

from __future__ import annotations

import traceback
from collections.abc import Container
from types import FrameType

import numpy as np

from minippl.errors import ModelError, is_user_file, quote_line
from minippl.graph.axes import LabelClash
from minippl.graph.dispatch import NOT_AN_INDEX
from minippl.graph.traced import Traced, is_traced
from minippl.language.trace import Place

_OUR_VERSIONS = {
    "multiply": "np.multiply(t, X)",
    "logsumexp": "mp.logsumexp",
    "softmax": "mp.softmax",
    "log_softmax": "x - mp.logsumexp(x)",
    "expm": "mp.expm",
    "solve_triangular": "mp.solve_triangular",
    "cho_solve": "mp.solve_triangular, twice",
    "cho_factor": "np.linalg.cholesky",
    "odeint": "mp.odeint",
    "solve_ivp": "mp.odeint",
    **dict.fromkeys(("quad", "simpson", "trapezoid"), "np.trapezoid on a grid"),
    "cumulative_trapezoid": "np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2)",
    "lfilter": "mp.scan",
    **dict.fromkeys(("convolve", "fftconvolve"), "np.convolve"),
    "block_diag": "np.block",
    **{name: f"np.linalg.{name}" for name in ("cholesky", "solve", "inv", "det", "norm", "eigh")},
    **dict.fromkeys(
        ("logpdf", "logpmf", "pdf", "pmf"), "mp.Normal(loc, scale).log_prob(x) and its kin"
    ),
    **dict.fromkeys(
        ("cdf", "logcdf", "sf", "logsf"), "mp.Normal(loc, scale).log_cdf(x) and its kin"
    ),
    "ppf": "mp.Normal(loc, scale).icdf(u) and its kin",
}

#: For the parts of NumPy that convert their arguments without asking.
_NUMPY_ADVICE = {
    "numpy.lib._index_tricks": (
        "np.r_ and np.c_ cannot take a traced array. Write np.hstack or np.column_stack."
    ),
    "numpy.ma.": "A masked array cannot take a traced value. Call its .filled(np.nan) first.",
    "numpy.polynomial": (
        "np.polynomial cannot take traced coefficients c. Multiply by its matrix of basis "
        "functions, as in legvander(x, len(c) - 1) @ c."
    ),
}


def explain(error: Exception, boxed_at: Container[Place]) -> str | None:
    """A message with the user's line, or None for an error that has nothing to do with us.

    `boxed_at` has the lines at which NumPy put a traced value into an array of objects.
    """
    if isinstance(error, Warning):  # the user has asked for it to be raised
        return None
    frames = list(traceback.walk_tb(error.__traceback__))
    own = [k for k, (frame, _) in enumerate(frames) if is_user_file(frame.f_code.co_filename)]
    last = max(own, default=0)
    frame, line = frames[last]
    is_boxed = (frame.f_code.co_filename, line) in boxed_at or _holds_boxed(frame)
    text = _advice(error, [called for called, _ in frames[last + 1 :]], is_boxed)
    return text and f"{text}\n  at {quote_line(frame.f_code.co_filename, line)}"


def _holds_traced(frame: FrameType) -> bool:
    return any(type(x) is Traced for x in frame.f_locals.values())


def _holds_boxed(frame: FrameType) -> bool:
    return any(isinstance(x, np.ndarray) and is_traced(x) for x in frame.f_locals.values())


def _is_refused_index(error: Exception) -> bool:
    """Whether NumPy refused the type of an index. One out of range raises the same class."""
    for index in 0.5, np.array([0.5]):
        try:
            np.zeros(1)[index]  # type: ignore[index]
        except IndexError as example:
            if isinstance(error, IndexError) and error.args == example.args:
                return True
    return False


def _advice(error: Exception, below: list[FrameType], is_boxed: bool) -> str | None:
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in below]
    # NumPy buries what we raise while it converts a value.
    cause = error if isinstance(error, ModelError) else error.__cause__
    about_tracing = "minippl" in packages or any(map(_holds_traced, below))
    entered, text = packages[0] if packages else "", str(error)

    if entered == "scipy" and about_tracing:
        names = [frame.f_code.co_name for frame in below]
        names += [getattr(below[0].f_locals.get("f"), "__name__", "")]
        for name in names:
            if name in _OUR_VERSIONS:
                return f"SciPy's {name} cannot take a traced value. Write {_OUR_VERSIONS[name]}."
        return "This SciPy function cannot take a traced value. Wrap the call in mp.blackbox."
    if (
        entered in ("pandas", "polars", "xarray")
        and about_tracing
        and not isinstance(cause, LabelClash)
    ):
        return f"{entered} cannot take a traced value here. Call .to_numpy() on the data first."
    modules = [frame.f_globals.get("__name__", "") for frame in below[:1]]
    for module, advice in _NUMPY_ADVICE.items():
        if about_tracing and modules and modules[0].startswith(module):
            return advice
    if isinstance(cause, ModelError):
        return str(cause)
    if isinstance(error, MemoryError):
        return f"The model is too large for this machine's memory. {text}"
    if _is_refused_index(error) and "minippl" not in packages:
        return f"{text}. Data indices must be integers (.astype(int)). {NOT_AN_INDEX}"
    if is_boxed and isinstance(error, TypeError | AttributeError) and "minippl" not in packages:
        return f"{text}\nWrite np.stack([a, b]), not np.array([a, b]), for traced values."
    if about_tracing or Traced.__name__ in text:
        return f"{type(error).__name__}: {text}"
    return None

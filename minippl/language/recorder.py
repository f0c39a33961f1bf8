"""Running a model's function, and turning what goes wrong in it into errors that point the way."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from minippl.errors import ModelError, is_user_file, quote_line, user_frame
from minippl.graph.context import Tracing, current, tracing_as
from minippl.graph.interpreter import Interpreter
from minippl.graph.node import Node, topological
from minippl.graph.traced import NOT_AN_INDEX, Traced
from minippl.language.sites import Branch, Site, Trace
from minippl.limits import check_memory

Evaluate = Callable[[Node], np.ndarray]
#: Gives a latent its value, when a Python branch needs one. It may evaluate earlier expressions.
Chooser = Callable[[Site, Evaluate], np.ndarray]

_MOST_BRANCHES = 100_000
_OUR_VERSIONS = {
    "logsumexp": "mp.logsumexp",
    "softmax": "mp.softmax",
    "log_softmax": "x - mp.logsumexp(x)",
    "solve_triangular": "mp.solve_triangular",
    "cho_solve": "mp.solve_triangular, twice",
    "cho_factor": "np.linalg.cholesky",
    "odeint": "mp.odeint",
    "solve_ivp": "mp.odeint",
    "quad": "np.trapezoid on a grid",
    **{name: f"np.linalg.{name}" for name in ("cholesky", "solve", "inv", "det", "norm")},
    **dict.fromkeys(
        ("logpdf", "logpmf", "pdf", "pmf"), "mp.Normal(loc, scale).log_prob(x) and its kin"
    ),
    **dict.fromkeys(
        ("cdf", "logcdf", "sf", "logsf"), "mp.Normal(loc, scale).log_cdf(x) and its kin"
    ),
    "ppf": "mp.Normal(loc, scale).icdf(u) and its kin",
}


class Recorder:
    """Collects the sites of one run."""

    def __init__(self, name: str, choose: Chooser):
        self.trace, self._choose = Trace(name), choose
        self.values: dict[Node, Any] = {self.trace.gate: np.ones(())}
        self._interpreter = Interpreter()
        self._measured: set[Node] = set()

    def add(self, site: Site) -> None:
        new = topological([site.value, site.log_density], self._measured)
        self._measured.update(new)
        largest = max(new, key=lambda node: node.size, default=site.value)
        # The array, its derivative, and a copy of each for a second chain.
        check_memory(4 * 8 * largest.size, f"It needs an array of shape {largest.shape}, which")
        self.trace.sites[site.name] = site

    def evaluate(self, node: Node) -> np.ndarray:
        return self._interpreter.extend([node], self.values)[0]

    def decide(self, condition: Node) -> bool:
        if len(self.trace.branches) >= _MOST_BRANCHES:
            raise ModelError(
                f"A loop on a latent value has not ended after {_MOST_BRANCHES} turns."
            )
        with tracing_as(None):
            for site in self.trace.sites.values():
                if (site.kind == "latent" or site.unobserved) and site.value not in self.values:
                    self.values[site.value] = self._choose(site, self.evaluate)
            outcome = bool(self.evaluate(condition))
        self.trace.branches.append(Branch(condition, outcome, user_frame()[:2]))
        return outcome


def active_recorder(caller: str) -> Recorder:
    """The recorder of the model that is running."""
    tracing = current.get()
    if tracing is None:
        raise ModelError(
            f"mp.{caller} was called outside a model. Put it in a function marked @mp.model, and "
            "call that function to get a Model."
        )
    if tracing.depth:
        raise ModelError(
            f"mp.{caller} cannot be used inside an mp.scan step or an mp.odeint function. Sample "
            "an array beforehand and pass it in as xs; return values as y and observe them after."
        )
    return tracing.recorder


def record(function: Callable[[], Any], name: str, choose: Chooser) -> Recorder:
    """Run `function`, which has all of its arguments."""
    recorder = Recorder(name, choose)
    try:
        with tracing_as(Tracing(recorder.decide, recorder)):
            function()
    except Exception as error:
        message = _explain(error)
        if message is None:
            raise
        raise ModelError(message).with_traceback(error.__traceback__) from None
    return recorder


def _explain(error: Exception) -> str | None:
    """A message with the user's line, or None for an error that has nothing to do with us."""
    frames = list(traceback.walk_tb(error.__traceback__))
    last = max(
        (k for k, (frame, _) in enumerate(frames) if is_user_file(frame.f_code.co_filename)),
        default=0,
    )
    frame, line = frames[last]
    below = [own.f_code for own, _ in frames[last + 1 :]]
    in_ours = any(
        own.f_globals.get("__name__", "").startswith("minippl.") for own, _ in frames[last + 1 :]
    )
    holds_traced = any(
        type(x) is Traced for own, _ in frames[last + 1 :] for x in own.f_locals.values()
    )
    # NumPy buries what we raise while it converts a value.
    cause = error if isinstance(error, ModelError) else error.__cause__
    in_scipy = [
        code.co_name for code in below if "scipy" in code.co_filename and code.co_name[0] != "_"
    ]

    if in_scipy and (holds_traced or isinstance(cause, ModelError)):
        known = [name for name in in_scipy if name in _OUR_VERSIONS]
        instead = f"Write {_OUR_VERSIONS[known[0]]}" if known else "Wrap the call in mp.blackbox"
        text = f"SciPy's {(known or in_scipy)[0]} cannot take a traced value. {instead}."
    elif isinstance(cause, ModelError):
        text = str(cause)
    elif isinstance(error, MemoryError):
        text = f"The model is too large for this machine's memory. {error}"
    elif isinstance(error, IndexError) and "integer" in str(error) and not in_ours:
        text = f"{error}. Data indices must be integers (.astype(int)). {NOT_AN_INDEX}"
    elif in_ours or holds_traced or "Traced" in str(error):
        text = f"{type(error).__name__}: {error}"
    elif "loop of ufunc" in str(error) or "not supported for the input types" in str(error):
        text = f"{error}\nAn array of traced values is made with np.stack([a, b]), not np.array."
    elif "dtype('O')" in str(error):
        text = f"{error}\nWrite np.stack([a, b]) for np.array([a, b]) of traced values."
    else:
        return None
    return f"{text}\n  at {quote_line(frame.f_code.co_filename, line)}"

"""Python functions that a model calls without looking inside."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from minippl.errors import ModelError, user_frame
from minippl.graph import elementwise as ew
from minippl.graph import is_traced
from minippl.graph.context import current, tracing_as
from minippl.graph.external import call
from minippl.graph.node import ONE
from minippl.graph.traced import Traced, as_node
from minippl.graph.trees import leaves
from minippl.language.box_calling import BoxFunction, Gradient, Rejected
from minippl.language.box_memory import BlackBoxCall
from minippl.language.box_results import Shapes
from minippl.language.copies import private_copy


class BlackBox(BoxFunction):
    """What `blackbox` returns. Outside a model it is the plain function."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        tracing = current.get()
        for x in (*args, *kwargs.values()):
            if isinstance(x, dict) and is_traced(leaves(x)):
                raise ModelError(f"Pass latents to {self.name} as arguments, not inside a dict.")
        if tracing is None or not (self.noisy or is_traced([*args, *kwargs.values()])):
            noise = {"rng": np.random.default_rng()} if self.noisy else {}
            if tracing is not None:
                args, kwargs = private_copy((args, kwargs))
            with tracing_as(None):
                result = self.fn(*args, **{**noise, **kwargs})
            return result[0] if tracing is not None and self.grad is True else result
        recorder = tracing.recorder
        given: dict[int | str, Any] = dict([*enumerate(args), *kwargs.items()])
        use = BlackBoxCall(self, given, user_frame()[:2], recorder.sites.values())
        latents = [as_node(given[key]) for key in use.traced]
        value, rejected = call(use, recorder.gate, latents, self.shape)
        # Inside a loop a rejection cannot be seen from outside, but its NaN has the same effect.
        recorder.accepted.append(ONE if tracing.depth else ew.logical_not(rejected))
        return self.layout.unpacked(Traced(value))

    def __repr__(self) -> str:
        return f"<black box {self.name}>"


def blackbox(
    fn: Callable[..., Any] | None = None,
    shape: Shapes = (),
    grad: Gradient = None,
    noisy: bool = False,
    reject: Rejected = (),
    version: object = None,
    vectorized: bool = False,
) -> Any:
    """Wrap any Python function of arrays, so that a model can call it. It is also a decorator.

    - `shape`: that of the result of `fn`, or a dict or a tuple of shapes if it returns several.
    - `grad`: None for no gradient; ``"autograd"``; True, if `fn` returns ``(value, jacobian)``; or
      a function of the same arguments that returns the Jacobian. There is one Jacobian for each
      latent argument (a tuple, if there are several), of shape ``shape + argument.shape``.
    - `vectorized`: the latent arguments and the results have a first axis that runs over points.
    - `noisy`: `fn` takes ``rng=`` and returns the log of an unbiased estimate.
    - `reject`: exceptions that mean zero likelihood, as does NaN in a result that the density uses.
      Both are counted and reported.
    - `version`: change it when the function changes, so that an old checkpoint is refused.
    """
    if fn is None:
        return lambda own: BlackBox(own, shape, grad, noisy, reject, version, vectorized)
    return BlackBox(fn, shape, grad, noisy, reject, version, vectorized)

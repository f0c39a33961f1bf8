"""`Target`: all that an inference engine sees of a model."""

from __future__ import annotations

import ctypes
import math
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError

#: ``status f(data, workspace, x, out)``. A status other than 0 means: stop at once, and call
#: `BoundFunction.raise_failure`. Zero density is no failure: it is ``out[0] = -inf``.
C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 4)


def doubles_at(address: int, size: int) -> np.ndarray:
    """A view of `size` float64 values in foreign memory."""
    if not size:
        return np.empty(0)
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address)))


class BoundFunction:
    """One function of a target together with a private workspace: use one per thread.

    Compiled code calls ``address(data, workspace, x, out)``, where `x` holds `in_size` doubles
    and `out` has room for `out_size`. ``out[0]`` is the log density; the gradient, if the function
    has one, follows it. `events` counts what the user should hear about after the run, such as
    rejected black-box calls, by a phrase that reads well after a number.
    """

    def __init__(self, address: int, data: int, workspace: int, in_size: int, out_size: int):
        self.address, self.data, self.workspace = address, data, workspace
        self.in_size, self.out_size = in_size, out_size
        self.events: Counter[str] = Counter()
        self.failure: BaseException | None = None
        self._call = C_FUNCTION(address)
        self._x, self._out = np.empty(in_size), np.empty(out_size)
        self._arguments = data, workspace, self._x.ctypes.data, self._out.ctypes.data

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """A fresh copy of `out` at the point `x`."""
        if np.shape(x) != self._x.shape:
            raise ModelError(f"Expected a point of shape {self._x.shape}, not {np.shape(x)}.")
        self._x[:] = x
        if self._call(*self._arguments):
            self.raise_failure()
        return self._out.copy()

    def batch(self, points: np.ndarray) -> np.ndarray:
        """One row of `out` for each row of `points`."""
        return np.array([self(x) for x in points]).reshape(len(points), self.out_size)

    def raise_failure(self) -> None:
        """Raise the exception behind a non-zero status; it cannot unwind through native code."""
        failure, self.failure = self.failure, None
        raise failure or RuntimeError("A compiled function failed without giving a reason.")


class PythonFunction(BoundFunction):
    """A Python callable from `x` to `out`, behind the C signature."""

    def __init__(self, function: Callable[[np.ndarray], ArrayLike], in_size: int, out_size: int):
        def call(_data: int, _workspace: int, x: int, out: int) -> int:
            try:
                doubles_at(out, out_size)[:] = function(doubles_at(x, in_size).copy())
            except BaseException as failure:  # ctypes would swallow it, Ctrl-C included
                self.failure = failure
                return 1
            return 0

        self._callback = C_FUNCTION(call)
        address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        super().__init__(address, 0, 0, in_size, out_size)


class Coordinate(NamedTuple):
    """What one unconstrained number `x` stands for."""

    #: The latent variable that it belongs to.
    variable: str
    #: ``"real"``: an element is `x` itself. ``"lower"``: it is ``low + exp(x)``. ``"upper"``:
    #: ``high - exp(-x)``. ``"interval"``: ``low + (high - low) * expit(x)``. ``"discrete"``: the
    #: density jumps along `x`. ``"angle"``: one of two that make a point of the plane.
    #: ``"joint"``: any other map, such as that to a simplex. ``"spare"``: one of a joint map that
    #: can be held still, since the others reach every value without it.
    kind: str = "real"
    #: The lower bound, for the first four kinds. One that depends on another latent is NaN.
    low: float = -math.inf
    #: The upper bound, likewise.
    high: float = math.inf


class LogParts(NamedTuple):
    """The three terms whose sum is `Target.logp`."""

    #: The log prior density, on the variables' own scales.
    prior: float
    #: The log likelihood.
    likelihood: float
    #: The log Jacobian of the change to unconstrained coordinates.
    jacobian: float


class FastAndSlow(ABC):
    """A target's coordinates, split by whether they reach a black box.

    Such a target also has the function ``"logp_and_results"``, which gives the log density and then
    the boxes' results. Where the density is finite, those depend on the slow coordinates alone.
    """

    #: The positions of the coordinates that reach no black box, and of those that do.
    fast: np.ndarray
    slow: np.ndarray

    @abstractmethod
    def bind(self) -> BoundFunction:
        """The log density as a function that calls no black box.

        It takes the fast coordinates, the slow ones and the results there, joined in that order.
        """

    @abstractmethod
    def cost(self) -> int:
        """That of one call of that function, in the unit of `Target.cost`."""

    @abstractmethod
    def recall(self, packed: np.ndarray) -> None:
        """Take an input of that function, so that derived values there need no call."""


def near_origin(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Unconstrained numbers for when the prior gives no scale, from -2 to 2 as in Stan."""
    return rng.uniform(-2.0, 2.0, shape)


class Transport(ABC):
    """Other coordinates for a target, in which some of its latents are close to standard normal.

    The map has parameters, which an engine fits in warm-up and saves with its state. It is a change
    of variables for any of their values, so a poor fit costs speed and never correctness.
    """

    #: The variables whose coordinates it changes, and the coordinates that it leaves alone.
    variables: tuple[str, ...]
    others: np.ndarray
    #: Whether the spread of those variables depends on the others, which no metric can follow.
    hierarchical: bool
    #: Whether it can do what a dense metric cannot, even with no hierarchy.
    is_curved = False
    #: What a fit's note calls the new coordinates.
    coordinates = "standard normal coordinates"

    @abstractmethod
    def cost(self) -> float:
        """That of one gradient, in the unit of `Target.cost`; infinite if the map is too large.

        The first call builds the map. The methods below need a finite cost.
        """

    @abstractmethod
    def learns(self) -> bool:
        """Whether the parameters depend on the points that `fit` is given."""

    @abstractmethod
    def signature(self) -> int:
        """A number that differs if saved parameters and coordinates would mean something else."""

    @abstractmethod
    def fit(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Parameters that suit these rows of the target's own coordinates."""

    @abstractmethod
    def bind(self, parameters: np.ndarray) -> BoundFunction:
        """The log density and its gradient in the new coordinates."""

    @abstractmethod
    def forward(self, parameters: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The target's own coordinates for rows of new ones, and the log Jacobian at each."""

    @abstractmethod
    def inverse(self, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The new coordinates for rows of the target's own."""

    def rougher(self) -> Transport | None:
        """A cheaper map of the same variables, to be tried where this one costs too much."""
        return None


class Target(ABC):
    """A log density on a flat unconstrained vector, and a likelihood on the unit cube.

    Its functions are named ``"logp"``, ``"logp_and_grad"`` and ``"log_likelihood"``; `has` says
    which exist. Every normalising constant and Jacobian is included. ``-inf`` means outside the
    support; engines treat NaN as a rejection too. A target can be pickled with cloudpickle.
    """

    #: Length of the unconstrained vector. It may be 0.
    dim: int
    #: Dimension of the unit cube. It is below `dim` when an angle is embedded in a plane.
    cube_dim: int
    #: For each unconstrained coordinate, the variable that it belongs to, such as ``"z[3]"``.
    labels: tuple[str, ...]
    #: The names of the latent variables among those that `constrain` returns.
    latents: tuple[str, ...]
    #: The coordinates of the unit cube whose two ends are the same point.
    periodic: tuple[int, ...] = ()
    #: Each call runs Python code, so the number of calls is the cost that matters.
    expensive: bool = False
    #: Each call returns the log of a fresh unbiased estimate.
    noisy: bool = False
    #: Many points take less time in one `BoundFunction.batch` than one by one.
    vectorized: bool = False
    #: Whether derived values may need calls of a black box that the density has not made.
    derives_anew: bool = True
    #: Roughly how many arithmetic operations one call takes, or 0 if that is not known.
    cost: int = 0

    def __init__(self) -> None:
        self._local = threading.local()

    @abstractmethod
    def lacks(self, name: str) -> str | None:
        """Why the function of this name is missing, as a sentence, or None if it exists."""

    @abstractmethod
    def bind(self, name: str, rng: np.random.Generator | None = None) -> BoundFunction:
        """The function of this name with a new workspace. `rng` feeds noisy black boxes."""

    @abstractmethod
    def constrain(
        self, x: ArrayLike, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        """Latent and deterministic values at `x`, of shape ``(..., dim)``.

        Discrete variables that were summed out are drawn with `rng`.
        """

    @abstractmethod
    def unconstrain(
        self, values: Mapping[str, ArrayLike], fill: np.ndarray | None = None
    ) -> np.ndarray:
        """The vector for these constrained values. Missing variables are taken from `fill`."""

    @abstractmethod
    def prior_transform(
        self, u: ArrayLike, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        """What `constrain` returns, for points of the unit cube of shape ``(..., cube_dim)``."""

    @abstractmethod
    def fingerprint(self) -> Mapping[str, Any]:
        """What identifies each part of the model, under a phrase such as ``"the data of 'y'"``.

        The values must suit JSON. A string must be equal for the part to count as the same.
        """

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each variable that `constrain` returns."""
        return {name: x.shape[1:] for name, x in self.constrain(np.empty((0, self.dim))).items()}

    @cached_property
    def coordinates(self) -> tuple[Coordinate, ...]:
        """What each unconstrained coordinate stands for."""
        return tuple(Coordinate(label.partition("[")[0]) for label in self.labels)

    def draw_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Unconstrained points where the prior has its mass, of shape ``(count, dim)``.

        They are cheap, for starting from, and no exact sample: factors of the prior are ignored,
        and what cannot be drawn lies near the origin. It calls no black box.
        """
        return near_origin((count, self.dim), rng)

    def without_likelihood(self) -> Target | None:
        """The prior as a target on the same coordinates, or None if it is not known apart."""
        return None

    def log_parts(self, x: np.ndarray, logp: float | None = None) -> LogParts:
        """The log density at `x`, taken apart. Given `logp` there, it calls no likelihood.

        An unknown prior counts as flat. With latents summed out, both parts are marginal.
        """
        prior, jacobian = self.without_likelihood(), self.log_jacobian(x)
        weighted = jacobian if prior is None else prior.logp(x)
        if weighted == -math.inf:
            return LogParts(-math.inf, -math.inf, jacobian)
        whole = self.logp(x) if logp is None else logp
        return LogParts(weighted - jacobian, whole - weighted, jacobian)

    def log_prob(self, values: Mapping[str, np.ndarray], in_cube: bool = False) -> np.ndarray:
        """The log density on the variables' own scales, for values with points along axis 0.

        It sums over the latents that have no coordinates: of the cube, if `in_cube`.
        """
        plain, found = self.without_jacobian(), []
        for point in zip(*[values[name] for name in self.latents]):
            try:
                x = self.unconstrain(dict(zip(self.latents, point)))
            except ModelError:  # it is outside the support
                found.append(-math.inf)
            else:
                found.append(plain.logp(x))
        return np.array(found)

    def transport(self) -> Transport | None:
        """Other coordinates that may suit gradient samplers better, if the target knows any."""
        return None

    def fast_and_slow(self) -> FastAndSlow | None:
        """Its coordinates of each kind, if some reach a black box and others do not."""
        return None

    def take_results(self) -> dict[str, np.ndarray]:
        """The rows of black-box results behind derived values that are new since it last gave any.

        `keep_results` of a copy, in another process or a later one, saves that copy the calls.
        """
        return {}

    def keep_results(self, results: Mapping[str, np.ndarray], are_new: bool = False) -> None:  # noqa: B027
        """Remember what `take_results` gave. If they `are_new`, it will give them in its turn."""

    def log_jacobian(self, x: np.ndarray) -> float:
        """The part of `logp` that comes from the change of variables. It calls no black box."""
        return 0.0

    def cost_at(self, points: np.ndarray) -> float:
        """`cost`, with the steps that an ODE takes at these points in place of a typical number."""
        return self.cost

    def without_jacobian(self) -> Target:
        """The target whose maximum is the posterior mode on the user's own scale."""
        return self

    def prior_normaliser(self) -> Target | None:
        """A target whose evidence is the total mass of the prior, or None if that is 1."""
        return None

    def explain(self, x: np.ndarray, gradient: bool) -> str:
        """Why the density at `x`, or its gradient if one is needed, is not finite."""
        return f"The log density{' or its gradient' if gradient else ''} is not finite at {x}."

    def has(self, name: str) -> bool:
        """Whether the function of this name exists."""
        return self.lacks(name) is None

    def logp(self, x: ArrayLike) -> float:
        """The log density at an unconstrained point."""
        return float(self._own("logp")(x)[0])

    def logp_and_grad(self, x: ArrayLike) -> tuple[float, np.ndarray]:
        """The log density and its gradient at an unconstrained point."""
        out = self._own("logp_and_grad")(x)
        return float(out[0]), out[1:]

    def log_likelihood(self, u: ArrayLike) -> float:
        """The log of the function whose integral over the unit cube is the evidence."""
        return float(self._own("log_likelihood")(u)[0])

    def _own(self, name: str) -> BoundFunction:
        bound = vars(self._local)
        if name not in bound:
            bound[name] = self.bind(name)
        return bound[name]

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_local"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _local=threading.local())

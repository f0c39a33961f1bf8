"""The Python side of the compiled Hamiltonian loop: its options, its state and its blocks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from minippl.errors import unknown
from minippl.inference.kernels import layout, load, random_state
from minippl.inference.kernels.layout import LANES, LEARNING, SAMPLING, TUNING
from minippl.inference.options import check_between, covariance_root
from minippl.inference.protocol import Block, Chain, State

#: Where each of `layout.NUMBERS` stands in ``state["numbers"]``.
AT = {name: i for i, name in enumerate(layout.NUMBERS)}
#: The most calls that the search for a first step size adds to the first iteration.
SEARCH_CALLS = 20

_MASS_MATRICES = ("auto", "diagonal", "low-rank", "dense", "identity")
_FLAGS = ("diverging", "reached_max_treedepth", "tune")
# Up to this dimension a dense metric costs no more than a gradient does.
_SMALL = 32


@dataclass(frozen=True)
class StepOptions:
    """The options that all three Hamiltonian engines have."""

    #: The mean acceptance probability that the step size is tuned toward.
    target_accept: float = 0.8
    #: A fixed step size, in units of the mass matrix. By default it is tuned.
    step_size: float | None = None

    def __post_init__(self) -> None:
        check_between("target_accept", self.target_accept, 0, 1)
        if self.step_size is not None:
            check_between("step_size", self.step_size, 0, np.inf)


@dataclass(frozen=True)
class MassOptions(StepOptions):
    """The options that `nuts` and `hmc` share."""

    #: Learned in warm-up: ``"auto"``, ``"diagonal"``, ``"low-rank"`` or ``"dense"``. Or fixed:
    #: ``"identity"``, or a number, vector or matrix that stands for the posterior's *precision* on
    #: the unconstrained scale.
    mass_matrix: Any = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.mass_matrix, str) and self.mass_matrix not in _MASS_MATRICES:
            raise unknown("mass_matrix", self.mass_matrix, _MASS_MATRICES)


def start(chain: Chain, x: np.ndarray, out: np.ndarray, mass_matrix: Any, **numbers: Any) -> State:
    """A chain at `x`. The keywords set those of `layout.NUMBERS` that depend on the engine."""
    dim, width, warmup = x.size, LANES * layout.groups(x.size), chain.warmup
    kind = mass_matrix if isinstance(mass_matrix, str) else "given"
    learns = kind not in ("identity", "given") and warmup > 0
    directions = rows = 0
    if learns:
        # Each of the two arrays stays near 10 MB, unless that leaves too few rows to be of use.
        rows = min(300 + 3 * dim, max(2**19 // dim, 64 if dim < 100_000 else 16))
        most = min(dim, 256, max(8, 2**19 // dim))
        directions = {"diagonal": 0, "dense": dim}.get(kind, most)
    whole = kind == "dense" or (kind == "auto" and dim <= _SMALL)
    measures = learns or (numbers.get("learns_path") and warmup > 0)
    # Only the metric can tell that a chain has settled, so without it a default is a fixed length.
    length = min(warmup, 500) if chain.warmup_is_default and not learns else warmup
    numbers = {
        "warmup": warmup,
        "may_stop": chain.warmup_is_default,
        "target_accept": chain.options.target_accept,
        "step": chain.options.step_size or 0.0,
        "learns_step": chain.options.step_size is None,
        "phase": LEARNING if measures else TUNING if warmup else SAMPLING,
        "phase_end": length - min(0.3 * length, 50 + 0.1 * length) if measures else length,
        "rows": 0 if learns else -1,
        "next_update": 4,
        "max_directions": directions,
        "min_directions": dim if whole else 8,
        "misfit": 1,
        "keeps_all": whole,
        "step_cost": 6 + (1e6 if chain.target.expensive else 200 + chain.target.cost) / (2 * dim),
        **numbers,
    }
    state = {
        "rng": random_state(chain.rng),
        "numbers": np.array([numbers.get(name, 0.0) for name in AT], dtype=float),
        "point": np.zeros(4 * width + LANES),
        "metric": _aligned(np.zeros, (2 + 2 * directions) * width).reshape(-1, width),
        "window": _aligned(np.zeros, rows * 2 * width).reshape(rows, 2, width),
        "window_logp": np.zeros(rows),
    }
    # Where the gradient is large, so is the curvature, as a rule.
    state["metric"][1, :dim] = np.clip(np.abs(out[1:]), 1, 1e100) ** -0.5 if learns else 1.0
    if kind == "given":
        root = covariance_root("mass_matrix", mass_matrix, dim)
        if root.ndim == 1:
            set_metric(state, 1 / root)
        else:
            set_metric(state, np.ones(dim), np.linalg.inv(root), rank=-1)
    relocate(chain, state, x, out)
    return state


def set_metric(state: State, scale: np.ndarray, rows: Any = (), rank: int = 0) -> None:
    """Replace the metric, in the form that `kernels.space` describes."""
    width = state["metric"].shape[1]
    metric = _aligned(np.zeros, (2 + len(rows)) * width).reshape(-1, width)
    metric[1:, : scale.size] = [scale, *rows]
    state["metric"], state["numbers"][AT["rank"]] = metric, rank
    state["point"][0] = np.nan  # tells the loop to whiten the point afresh


def relocate(_chain: Chain, state: State, x: np.ndarray, out: np.ndarray) -> None:
    """Move the chain to `x`, where the log density and its gradient are `out`."""
    point, width = state["point"], state["metric"].shape[1]
    point[0] = np.nan
    point[width : width + x.size] = x
    point[3 * width + LANES - 1 :][: out.size] = out


def advance(chain: Chain, state: State, n: int, places: int = 0) -> Block:
    """Make `n` iterations, recording up to `places` points of each fixed path."""
    numbers, dim, width = state["numbers"], chain.target.dim, state["metric"].shape[1]
    size = layout.sampling_groups(width // LANES, int(numbers[AT["max_depth"]]))
    if rows := len(state["window"]):
        size += layout.learning_groups(width // LANES, int(numbers[AT["max_directions"]]), rows)
    x, reals = np.empty((n, dim)), np.empty((len(layout.REALS), n))
    counts = np.empty((len(layout.COUNTS), n), np.int64)
    trace = np.full((n, places, 2 * width + LANES), np.nan)
    load("hamiltonian").advance(
        chain.function("logp_and_grad"),
        state["rng"],
        numbers,
        state["point"],
        state["metric"],
        state["window"],
        state["window_logp"],
        _aligned(np.empty, size * LANES),
        x,
        reals,
        counts,
        trace,
    )
    if rows and numbers[AT["phase"]] != LEARNING:
        rank = int(numbers[AT["rank"]])
        state["metric"] = state["metric"][: 2 + (dim if rank < 0 else 2 * rank)]
        state.update(window=np.empty((0, 2, width)), window_logp=np.empty(0))
    block = {"x": x, **dict(zip(layout.REALS, reals)), **dict(zip(layout.COUNTS, counts))}
    block.update(zip(_FLAGS, counts[-len(_FLAGS) :].astype(bool)))
    if places:
        block["trajectory_position"] = trace[:, :, :dim]
        block["trajectory_momentum"] = trace[:, :, width : width + dim]
        block["trajectory_energy_error"] = trace[:, :, 2 * width]
    return block


def advance_paths(chain: Chain, state: State, n: int, places: int = 0) -> Block:
    """`advance`, with the statistics of an engine that builds no trees after warm-up."""
    block = advance(chain, state, n, places)
    del block["tree_depth"]
    block["reached_max_steps"] = block.pop("reached_max_treedepth")
    return block


def review_limit(stats: Mapping[str, np.ndarray], stat: str, option: str, value: int) -> list[str]:
    """A warning if trajectories were often cut short by this option."""
    share = np.count_nonzero(stats[stat]) / stats[stat].size
    if share < 0.01:
        return []
    return [
        f"{share:.0%} of the trajectories were cut short by {option}={value}. That slows the "
        f"chains but does not bias them. Raise {option}, or look for parameters that the data "
        "can hardly tell apart."
    ]


def _aligned(make: Callable[[int], np.ndarray], size: int) -> np.ndarray:
    """An array that starts on a cache line, so that no vector load straddles two."""
    whole = make(size + 8)
    return whole[-whole.ctypes.data % 64 // 8 :][:size]

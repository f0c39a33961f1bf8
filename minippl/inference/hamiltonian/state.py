"""Makes and changes the state of a Hamiltonian chain."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from minippl.inference import costs
from minippl.inference.hamiltonian.options import is_learned
from minippl.inference.kernels import random_state
from minippl.inference.kernels.layout import LEARNING, SAMPLING, TUNING, Hamiltonian, Metric
from minippl.inference.kernels.records import padded
from minippl.inference.options import covariance_root
from minippl.inference.protocol import Chain, State
from minippl.jit.alignment import aligned_zeros
from minippl.limits import check_memory
from minippl.target import Target

#: Raise this when a saved field of `layout.Hamiltonian` is added or changes its meaning.
STATE_VERSION = 2

# Up to this dimension a dense metric costs no more than a gradient does.
_SMALL = 32
# The doubles that the axes may take, and the window's draws: 4 MB each, unless that leaves fewer
# than are of use.
_MEMORY = 2**19
_FEWEST_AXES, _MOST_AXES = 8, 256
_FEWEST_ROWS, _BASE_ROWS, _ROWS_PER_DIM = 24, 300, 3
# A call of a black box, in the unit of `Target.cost`.
_BLACK_BOX_COST = 10**6
# A warp is allowed for each so many of those units, which is about twice its own cost.
_WARP_COST, _FEWEST_WARPS = 500, 16
# Only the metric can tell that a chain has settled, so without it a default has this fixed length.
_BLIND_WARMUP = 500
# The end of a warm-up tunes the step alone: this many iterations and share, up to this share.
_TUNING, _TUNING_SHARE, _MOST_TUNING_SHARE = 50, 0.1, 0.3
# A first scale is taken from a gradient of at most this size, so that it can be squared.
_LARGEST_GRADIENT = 1e100


def start(
    chain: Chain, x: np.ndarray, out: np.ndarray, mass_matrix: ArrayLike, learns_path: bool = False
) -> State:
    """A chain at `x`, with its metric and warm-up. The engine then chooses its trajectories."""
    state = {"rng": random_state(chain.rng)}
    sampler = Hamiltonian.create(state)
    kind = mass_matrix if isinstance(mass_matrix, str) else "given"
    metric = sampler.dynamics.metric
    metric.dim = x.size
    set_metric(metric, np.ones(x.size))
    _plan_warmup(sampler, chain, is_learned(mass_matrix), learns_path)
    if kind == "given":
        _set_mass_matrix(metric, mass_matrix)
    elif sampler.schedule.learns_metric:
        # Where the gradient is large, so is the curvature, as a rule.
        metric.scales[: x.size] = np.clip(np.abs(out[1:]), 1, _LARGEST_GRADIENT) ** -0.5
        _prepare_learning(sampler, chain, kind)
    sampler.schedule.best_logp = out[0]
    sampler.step_size.goal = chain.options.target_accept
    if chain.options.step_size is not None:
        sampler.step_size.step, sampler.has_step = chain.options.step_size, True
    relocate(chain, state, x, out)
    return state


def relocate(_chain: Chain, state: State, x: np.ndarray, out: np.ndarray) -> None:
    """Move the chain to `x`, where the log density and its gradient are `out`."""
    sampler = Hamiltonian(state)
    sampler.x, sampler.logp, sampler.gradient = _padded(x), out[0], _padded(out[1:])
    sampler.is_warped = False


def check_metric_fits(target: Target, mass_matrix: ArrayLike) -> None:
    """Refuse a dense metric whose axes, with the window's draws and gradients, are too large."""
    if isinstance(mass_matrix, str) and mass_matrix == "dense":
        check_memory(
            8 * (1 + 2 * _ROWS_PER_DIM) * target.dim**2,
            f"mass_matrix='dense' in {target.dim:,} dimensions",
            "Use 'low-rank', or leave it to the default.",
        )


def allow_warps(sampler: Hamiltonian, chain: Chain) -> None:
    """Let warm-up straighten skewed coordinates: a few, or as many as cost little beside a step."""
    warp, dim = sampler.dynamics.warp, sampler.dynamics.metric.dim
    warp.max_count = min(dim, max(_FEWEST_WARPS, _step_cost(chain) // _WARP_COST))
    warp.strengths, warp.skews, warp.centres = np.zeros((3, padded(dim)))


def set_metric(
    metric: Metric,
    scales: np.ndarray,
    axes: np.ndarray | None = None,
    stretches: np.ndarray | None = None,
) -> None:
    """Replace the metric by these scales, stretched along orthonormal `axes`, one to a row."""
    if axes is None or stretches is None:
        axes, stretches = np.empty((0, scales.size)), np.empty(0)
    elif len(axes) == scales.size:
        # With no stretch below 1, the kinetic energy is a sum of positive terms and loses no digit.
        scales, stretches = scales * stretches.min(), stretches / stretches.min()
    metric.rank = metric.max_rank = len(axes)
    metric.scales, metric.centre = _padded(scales), np.zeros(padded(scales.size))
    metric.axes, metric.stretches = _padded(axes * scales), _padded(stretches)


def release_window(sampler: Hamiltonian) -> None:
    """Free the memory that only learning needs."""
    window, metric = sampler.window, sampler.dynamics.metric
    for moments in (window.older, window.newer):
        moments.means = moments.squares = np.empty(0)
    window.draws, window.capacity = np.empty(0), 0
    metric.axes, metric.max_rank = _padded(metric.axes[: metric.rank]), metric.rank


def _padded(values: np.ndarray) -> np.ndarray:
    *rows, size = values.shape
    array = aligned_zeros((*rows, padded(size)))
    array[..., :size] = values
    return array


def _set_mass_matrix(metric: Metric, mass_matrix: ArrayLike) -> None:
    root = covariance_root("mass_matrix", mass_matrix, metric.dim)
    if root.ndim == 1:
        set_metric(metric, 1 / root)
        return
    scales = 1 / np.linalg.norm(root, axis=1)
    axes, singular_values, _ = np.linalg.svd(scales[:, None] * root)
    set_metric(metric, scales, axes.T, 1 / singular_values)


def _plan_warmup(
    sampler: Hamiltonian, chain: Chain, learns_metric: bool, learns_path: bool
) -> None:
    schedule, length = sampler.schedule, chain.warmup
    schedule.length, schedule.may_stop = length, chain.warmup_is_default
    schedule.learns_step = chain.options.step_size is None
    if length == 0:
        schedule.phase = SAMPLING
        return
    schedule.learns_metric, schedule.learns_path = learns_metric, learns_path
    if chain.warmup_is_default and not learns_metric:
        length = min(length, _BLIND_WARMUP)
    if learns_metric or learns_path:
        tuning = min(_TUNING + _TUNING_SHARE * length, _MOST_TUNING_SHARE * length)
        schedule.phase, schedule.phase_end = LEARNING, length - int(tuning)
    else:
        schedule.phase, schedule.phase_end = TUNING, length


def _step_cost(chain: Chain) -> int:
    """Of a step with a diagonal metric, in the units of `Target.cost`."""
    target = chain.target
    call = _BLACK_BOX_COST if target.expensive else target.cost + round(chain.extra_operations)
    return costs.STEP.at(target.dim) + call


def _prepare_learning(sampler: Hamiltonian, chain: Chain, kind: str) -> None:
    metric, window, fisher = sampler.dynamics.metric, sampler.window, sampler.fisher
    schedule, dim, width = sampler.schedule, metric.dim, padded(metric.dim)
    affordable = min(dim, _MOST_AXES, max(_FEWEST_AXES, _MEMORY // dim))
    most = metric.max_rank = {"diagonal": 0, "dense": dim}.get(kind, affordable)
    metric.axes, metric.stretches = aligned_zeros((most, width)), np.zeros(padded(most))

    rows = _BASE_ROWS + _ROWS_PER_DIM * dim
    if kind != "dense":
        rows = min(rows, max(_FEWEST_ROWS, _MEMORY // dim)) if most else 0
    window.capacity, window.thinning = rows, 1
    window.draws = aligned_zeros((rows, 2, width))
    for moments in (window.older, window.newer):
        moments.means, moments.squares = np.zeros((2, 2, width))

    keeps_all = fisher.keeps_all = kind == "dense" or (kind == "auto" and dim <= _SMALL)
    fisher.step_cost = _step_cost(chain) / costs.AXIS.at(dim)
    schedule.min_axes = dim if keeps_all else _FEWEST_AXES
    schedule.epoch_end = schedule.shortest_epoch

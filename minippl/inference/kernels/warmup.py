"""The course of warm-up: learn the metric until the chain has settled, then tune the step.

Learning goes by epochs that grow longer. The metric is fitted at the end of each, to that epoch and
the one before, so the way up from a distant start is soon forgotten.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.dual_averaging import (
    averaged_step,
    restart_averaging,
    update_averaging,
)
from minippl.inference.kernels.dynamics import (
    facts_of,
    keep_point,
    leapfrog,
    mark_outlier,
    refresh_momentum,
    set_step,
)
from minippl.inference.kernels.fisher import fit_metric
from minippl.inference.kernels.layout import LEARNING, SAMPLING, SEARCH_CALLS, TUNING, Hamiltonian
from minippl.inference.kernels.metric import extend
from minippl.inference.kernels.pointers import scalars
from minippl.inference.kernels.refinement import tune_tolerance
from minippl.inference.kernels.warp import from_model, to_model
from minippl.inference.kernels.warp_fit import fit_warp
from minippl.inference.kernels.window import add_draw, begin_epoch, forget_older
from minippl.jit.dialect import RandomState, kernel

# The first step shrinks by this factor until its energy error is below this.
_SEARCH_FACTOR, _SEARCH_ERROR = 0.25, 0.3
_LONGEST_STEP = 1e50
# The depth of the first trees. A short warm-up must still pass through this many more.
_FIRST_DEPTH, _FURTHER_DEPTHS = 2, 8
# The fewest draws that give a scale, and that give an axis with some held out to measure it.
_DRAWS_FOR_SCALES, _DRAWS_FOR_AXES = 3, 6
# A rise of the mean log density by this much, and this many times √dim more, is no fluctuation.
_CLIMB, _CLIMB_PER_ROOT_DIM = 10.0, 3.0
# A length may be this many times the spread of the draws, and far more before this iteration.
_REACH, _REACH_ITERATIONS = 2.0, 170.0
# Once a scale has changed tenfold, the old step is no guide, and tuning would take long to mend it.
_CHANGE_FOR_NEW_STEP = 2.0 * math.log(10.0)
# How much faster a length may grow in an epoch that met no wall.
_FREE_REACH = 1000.0
# The search for k axes costs about this many times k³ operations, beside reading the draws.
_ROTATION_COST = 10.0
# The search widens by this factor and number beyond the axes that it last kept.
_SEARCH_GROWTH, _SEARCH_EXTRA = 1.5, 4.0
# While most of the axes tried are kept, learning goes on, for up to this many iterations an axis.
_ITERATIONS_PER_AXIS = 3
# A path lasts this share of a tree's duration, as a mean over this many trees.
_PATH_SHARE, _TREES_REMEMBERED = 0.4, 60
# Tuning goes on while the acceptance falls short of its goal by more than this.
_LARGEST_SHORTFALL = 0.05


@kernel
def find_first_step(chain: Hamiltonian, rng: RandomState) -> None:
    """Shrink a step until it stands a fair chance."""
    dynamics, point, step = chain.dynamics, chain.proposal, 1.0
    for _ in range(SEARCH_CALLS):
        set_step(dynamics, step)
        keep_point(dynamics, point, chain.current)
        energy = refresh_momentum(dynamics, point, rng)
        if leapfrog(dynamics, point, point, 1.0) - energy < _SEARCH_ERROR:
            break
        step *= _SEARCH_FACTOR
    restart_averaging(chain.step_size, step, chain.schedule.fast_gain)
    chain.has_step = True


@kernel
def depth_limit(chain: Hamiltonian) -> int:
    """The depth that the next tree may reach."""
    schedule = chain.schedule
    if schedule.phase != LEARNING:
        return chain.tree.max_depth
    period = min(schedule.iterations_per_depth, 1 + schedule.phase_end // _FURTHER_DEPTHS)
    return min(chain.tree.max_depth, _FIRST_DEPTH + schedule.iteration // period)


@kernel
def adapt(chain: Hamiltonian, rng: RandomState) -> None:
    """Learn from the iteration just made."""
    schedule, step_size = chain.schedule, chain.step_size
    if schedule.learns_step:
        update_averaging(step_size, chain.last.step_quality, _longest_step(chain))
    if chain.builds_trees:
        tune_tolerance(chain.refinement)
    if schedule.phase == LEARNING:
        _observe(chain)
        finished = schedule.iteration >= schedule.phase_end
        is_due = finished or schedule.iteration >= schedule.epoch_end
        if schedule.learns_metric and is_due and chain.window.newer.count >= _DRAWS_FOR_SCALES:
            finished |= _end_epoch(chain, rng)
        if finished:
            _end_learning(chain)
    is_tuned = schedule.iteration >= schedule.phase_end and step_size.shortfall < _LARGEST_SHORTFALL
    if schedule.phase == TUNING and (is_tuned or schedule.iteration >= schedule.length):
        schedule.phase = SAMPLING
        if schedule.learns_step:
            step_size.step = averaged_step(step_size)


@kernel
def _longest_step(chain: Hamiltonian) -> float:
    """Beyond this a longer step changes nothing, so tuning could not bring it back."""
    tree, path = chain.tree, chain.path
    if chain.builds_trees:
        return tree.stride * (1.0 + tree.jitter) if chain.dynamics.rotates else _LONGEST_STEP
    return _LONGEST_STEP if path.has_fixed_steps else path.length * (1.0 + path.jitter)


@kernel
def _observe(chain: Hamiltonian) -> None:
    """Note the new draw, and what it took."""
    schedule, dynamics, last, point = chain.schedule, chain.dynamics, chain.last, chain.current
    schedule.epoch_iterations += 1
    schedule.epoch_calls += dynamics.calls
    schedule.epoch_divergences += last.diverged
    if chain.builds_trees:
        schedule.trees += 1
        surprise = (last.steps * last.step) ** 2 - schedule.square_duration
        schedule.square_duration += surprise / min(schedule.trees, _TREES_REMEMBERED)
    if schedule.may_rotate:
        schedule.epoch_gaussian += not mark_outlier(chain.dynamics, point)
    if last.moved and schedule.learns_metric:
        x, gradient = point + dynamics.position_at, point + dynamics.gradient_at
        add_draw(chain.window, x, gradient, facts_of(dynamics, point).logp, dynamics.metric.n)


@kernel
def _end_epoch(chain: Hamiltonian, rng: RandomState) -> bool:
    """Fit the metric, and choose how to move under it. Returns whether learning may end."""
    schedule, window, metric = chain.schedule, chain.window, chain.dynamics.metric
    margin = _CLIMB + _CLIMB_PER_ROOT_DIM * math.sqrt(metric.dim)
    climbed = window.newer.mean_logp > schedule.best_logp + margin
    schedule.best_logp = max(schedule.best_logp, window.newer.mean_logp)
    if climbed:
        schedule.climbed_at = schedule.iteration
        forget_older(window, metric.n)
    elif chain.dynamics.warp.max_count and window.rows >= chain.dynamics.warp.least_draws:
        _refit_warp(chain)

    size = _search_size(chain)
    chain.fisher.reach = _REACH + (_REACH_ITERATIONS / schedule.iteration) ** 2
    chain.fisher.free_reach = 0.0 if schedule.epoch_divergences else _FREE_REACH
    change = fit_metric(chain.fisher, metric, window, size, rng)
    extend(metric, chain.current + chain.dynamics.gradient_at)
    _choose_moves(chain, not climbed)
    if schedule.learns_step and not climbed and change > _CHANGE_FOR_NEW_STEP:
        chain.has_step = False

    age, needed = schedule.iteration - schedule.climbed_at, _iterations_needed(chain, size)
    length = max(schedule.shortest_epoch, int(schedule.epoch_growth * schedule.iteration))
    if age + length // 2 < needed < age + 3 * length // 2:
        length = needed - age
    schedule.epoch_end = schedule.iteration + length
    schedule.epoch_iterations = schedule.epoch_calls = 0
    schedule.epoch_divergences = schedule.epoch_gaussian = 0
    begin_epoch(window, length, metric.n)
    return schedule.may_stop and change < schedule.final_change and age >= needed


@kernel
def _refit_warp(chain: Hamiltonian) -> None:
    """Fit the warp, and keep the chain at the same point of the model's space."""
    dynamics, warp, facts = (
        chain.dynamics,
        chain.dynamics.warp,
        facts_of(chain.dynamics, chain.current),
    )
    x = scalars(chain.current + dynamics.position_at)
    gradient = scalars(chain.current + dynamics.gradient_at)
    facts.logp -= to_model(warp, x, gradient)
    fit_warp(warp, chain.window, dynamics.metric.dim, dynamics.metric.n)
    facts.logp += from_model(warp, x, gradient)


@kernel
def _search_size(chain: Hamiltonian) -> int:
    """How many axes to search for: as many as a share of the time spent on steps can pay for."""
    schedule, metric, draws = chain.schedule, chain.dynamics.metric, chain.window.rows
    is_early = schedule.iteration < min(schedule.diagonal_iterations, schedule.phase_end // 2)
    if draws < _DRAWS_FOR_AXES or (is_early and schedule.climbed_at > 0):
        return 0
    budget = schedule.search_share * schedule.epoch_calls * chain.fisher.step_cost
    affordable = min(0.5 * budget / draws, (budget * metric.dim / _ROTATION_COST) ** (1.0 / 3.0))
    wanted = max(affordable, _SEARCH_GROWTH * metric.rank + _SEARCH_EXTRA)
    # The draws that are not held out, and their gradients, span no more than this.
    spanned = draws + draws // 3
    return min(max(int(min(wanted, spanned)), schedule.min_axes), metric.max_rank, spanned)


@kernel
def _iterations_needed(chain: Hamiltonian, size: int) -> int:
    """The least length of learning after the climb."""
    schedule, metric = chain.schedule, chain.dynamics.metric
    if metric.rank and 2 * metric.rank > size:  # more draws will find more axes
        return max(schedule.learning, _ITERATIONS_PER_AXIS * metric.max_rank)
    return schedule.learning


@kernel
def _choose_moves(chain: Hamiltonian, has_arrived: bool) -> None:
    """Once the chain has stopped climbing, rotate by the metric and halve steps as needed."""
    schedule, dynamics = chain.schedule, chain.dynamics
    chain.refinement.enabled = has_arrived and chain.refinement.max_halvings > 0
    if schedule.may_rotate:
        dynamics.rotates = has_arrived
        enough = schedule.gaussian_share * schedule.epoch_iterations
        chain.tree.stops_early = has_arrived and schedule.epoch_gaussian >= enough
        mark_outlier(chain.dynamics, chain.current)
    if not has_arrived:
        schedule.trees = 0
    _retune(chain, schedule.slow_gain if has_arrived else schedule.fast_gain)


@kernel
def _end_learning(chain: Hamiltonian) -> None:
    schedule = chain.schedule
    if schedule.learns_path:
        chain.builds_trees = False
        chain.path.length = _PATH_SHARE * math.sqrt(schedule.square_duration)
    chain.refinement.enabled = chain.refinement.max_halvings > 0
    schedule.phase, schedule.phase_end = TUNING, schedule.length
    if schedule.may_stop:
        schedule.phase_end = schedule.iteration + schedule.tuning
    _retune(chain, schedule.slow_gain)


@kernel
def _retune(chain: Hamiltonian, gain: float) -> None:
    if chain.schedule.learns_step:
        restart_averaging(chain.step_size, averaged_step(chain.step_size), gain)

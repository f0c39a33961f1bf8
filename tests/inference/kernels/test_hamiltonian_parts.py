"""Each compiled part of the Hamiltonian samplers alone, against NumPy or its own inverse."""

import math

import numpy as np
import pytest
from numba import njit
from oracles import inverse_mass_matrix

from minippl.inference.hamiltonian.state import set_metric
from minippl.inference.kernels import random_state
from minippl.inference.kernels.accept import acceptance
from minippl.inference.kernels.algebra import cholesky
from minippl.inference.kernels.dual_averaging import restart_averaging, update_averaging
from minippl.inference.kernels.dynamics import (
    allot_dynamics,
    evaluate_point,
    facts_of,
    mark_outlier,
    set_step,
    take_points,
)
from minippl.inference.kernels.layout import DualAveraging, Dynamics, Refinement, Window
from minippl.inference.kernels.metric import draw_momentum, extend, kinetic_energy, prepare_metric
from minippl.inference.kernels.pointers import record_at, scalars, vector_at
from minippl.inference.kernels.records import Arena, Record
from minippl.inference.kernels.refinement import DIVERGED, IRREVERSIBLE, REACHED, reach_leaf
from minippl.inference.kernels.warp import from_model, list_warped, to_model
from minippl.inference.kernels.window import add_draw, begin_epoch, pooled
from minippl.target import PythonFunction

DIM = 3


class Bench(Record):
    dynamics: Dynamics
    refinement: Refinement
    window: Window
    averaging: DualAveraging
    arena: Arena


bench_at = record_at(Bench)


@njit
def open_bench(words, scratch):
    bench = bench_at(words)
    bench.arena.start = vector_at(scratch)
    allot_dynamics(bench.dynamics, bench.arena)
    prepare_metric(bench.dynamics.metric)
    list_warped(bench.dynamics.warp, DIM)
    return bench


def new_bench(halvings=0):
    bench = Bench.create({})
    bench.dynamics.metric.dim = DIM
    set_metric(bench.dynamics.metric, np.ones(DIM))
    refinement = bench.refinement
    refinement.max_halvings, refinement.enabled, refinement.tolerance = halvings, halvings > 0, 0.5
    return bench


def stretch(bench, rank):
    """Give the bench a metric of this rank, and return its matrix."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0][:rank]
    scales, stretches = np.array([0.1, 1.0, 30.0]), np.array([0.2, 3.0, 1.5])[:rank]
    set_metric(bench.dynamics.metric, scales, axes, stretches)
    matrix = np.outer(scales, scales) * (np.eye(DIM) + (axes.T * (stretches**2 - 1)) @ axes)
    np.testing.assert_allclose(inverse_mass_matrix(bench.dynamics.metric), matrix)
    return matrix


@njit
def _leaf(words, scratch, density, phase, step, steps):
    bench = open_bench(words, scratch)
    dynamics, refinement = bench.dynamics, bench.refinement
    start, end = take_points(dynamics, bench.arena, 1), take_points(dynamics, bench.arena, 1)
    dynamics.density, refinement.probe = density, take_points(dynamics, bench.arena, 1)
    refinement.step, refinement.steps, refinement.max_steps = step, steps, 2**20
    for i in range(DIM):
        scalars(start + dynamics.position_at)[i], scalars(start)[i] = phase[0, i], phase[1, i]
    extend(dynamics.metric, start)
    evaluate_point(dynamics, start)
    before = facts_of(dynamics, start)
    before.energy, dynamics.calls = kinetic_energy(dynamics.metric, start) - before.logp, 0
    set_step(dynamics, step)
    outcome = reach_leaf(refinement, dynamics, start, end, 1.0)
    for i in range(DIM):
        phase[0, i], phase[1, i] = scalars(end + dynamics.position_at)[i], scalars(end)[i]
    error = facts_of(dynamics, end).energy - before.energy
    return outcome, refinement.halvings, dynamics.calls, error, mark_outlier(dynamics, end)


class Leaf:
    """The result of stepping from `phase`, whose rows are a position and a momentum."""

    def __init__(self, bench, function, phase, step, steps=1):
        bound = PythonFunction(function, DIM, 1 + DIM)
        self.phase = np.array(phase, dtype=float)
        with np.errstate(all="ignore"):
            found = _leaf(
                bench.pack(), np.zeros(999), (bound.address, 0, 0), self.phase, step, steps
            )
        self.outcome, self.halvings, self.calls, self.error, self.has_outlier = found


def gaussian(covariance):
    precision = np.linalg.inv(covariance)
    return lambda x: np.r_[-0.5 * x @ precision @ x, -precision @ x]


def log_exponential(x):
    return np.r_[np.sum(x - np.exp(x)), 1 - np.exp(x)]


def flipped(phase):
    return phase * [[1], [-1]]


def test_the_accept_test_refuses_nan_and_infinite_densities():
    ratios = (-math.inf, -1.0, 0.0, 800.0, math.inf, math.nan)
    assert [acceptance(ratio) for ratio in ratios] == [0, math.exp(-1), 1, 1, 0, 0]


def test_cholesky_equals_numpys_and_reports_a_singular_matrix():
    factorise = njit(lambda matrix: cholesky(scalars(matrix), 5, matrix.shape[1], 1e-12))
    for rank in (5, 3):
        root = np.random.default_rng(rank).normal(size=(5, rank))
        matrix = np.pad(root @ root.T, ((0, 0), (0, 3)))
        assert factorise(matrix) == (rank == 5)
        np.testing.assert_allclose(matrix @ matrix.T, root @ root.T, atol=1e-9)
        assert not np.triu(matrix, 1).any()


def test_dual_averaging_finds_the_step_of_its_goal_and_respects_its_ceiling():
    @njit
    def tuned(words, ceiling):
        averaging = bench_at(words).averaging
        restart_averaging(averaging, 1e-3, 20.0)
        for _ in range(3000):
            update_averaging(averaging, math.exp(-(averaging.step**2)), ceiling)
        return math.exp(averaging.log_mean)

    bench = new_bench()
    bench.averaging.goal = 0.7
    assert tuned(bench.pack(), 10.0) == pytest.approx(math.sqrt(-math.log(0.7)), rel=0.02)
    assert tuned(bench.pack(), 0.1) == pytest.approx(0.1, rel=1e-3)


@njit
def draw_momenta(words, scratch, rng, momenta, energies):
    metric = open_bench(words, scratch).dynamics.metric
    for j in range(len(momenta)):
        energies[j] = draw_momentum(metric, vector_at(momenta[j]), rng)


@pytest.mark.parametrize("rank", [0, 2, 3])
def test_momenta_have_the_mass_matrix_as_covariance_and_the_right_energy(rank):
    bench, count = new_bench(), 40_000
    inverse_mass = stretch(bench, rank)
    momenta, energies = np.zeros((count, 8)), np.empty(count)
    rng = random_state(np.random.default_rng(1))
    draw_momenta(bench.pack(), np.zeros(999), rng, momenta, energies)
    white = momenta[:, :DIM] @ np.linalg.cholesky(inverse_mass)
    np.testing.assert_allclose(energies, 0.5 * np.sum(white**2, axis=1))
    np.testing.assert_allclose(np.cov(white.T), np.eye(DIM), atol=4.5 * np.sqrt(2 / count))


@pytest.mark.parametrize("rank", [0, 2, 3])
def test_a_leapfrog_step_equals_the_textbooks(rank):
    bench, (x, p) = new_bench(), np.array([[0.3, -1.0, 0.5], [1.0, 0.2, -0.01]])
    inverse_mass = stretch(bench, rank)
    leaf = Leaf(bench, log_exponential, [x, p], 0.01)
    p = p + 0.005 * log_exponential(x)[1:]
    x = x + 0.01 * inverse_mass @ p
    np.testing.assert_allclose(leaf.phase, [x, p + 0.005 * log_exponential(x)[1:]])


def test_a_rotation_follows_the_metrics_gaussian_without_error():
    bench = new_bench(halvings=10)
    covariance = stretch(bench, 2)
    bench.dynamics.rotates = True
    x, p = np.array([[0.3, -1.0, 90.0], [1.0, 0.2, -0.01]])
    leaf = Leaf(bench, gaussian(covariance), [x, p], 1.1, steps=2)
    np.testing.assert_allclose(leaf.phase[0], math.cos(2.2) * x + math.sin(2.2) * covariance @ p)
    assert abs(leaf.error) < 1e-10
    assert (leaf.halvings, leaf.calls, leaf.has_outlier) == (0, 2, False)


def test_a_point_far_along_a_tail_is_an_outlier():
    assert Leaf(new_bench(), log_exponential, [[0, -4, 0], [0, 0, 0]], 1e-3).has_outlier
    assert not Leaf(new_bench(), log_exponential, [[0, -1, 1], [0, 0, 0]], 1e-3).has_outlier


def test_halved_steps_conserve_energy_and_are_retraced_exactly():
    bench, rng, outcomes = new_bench(halvings=10), np.random.default_rng(2), set()
    for phase in rng.normal(0, 1.5, size=(300, 2, DIM)):
        there = Leaf(bench, log_exponential, phase, 0.9, steps=2)
        back = Leaf(bench, log_exponential, flipped(there.phase), 0.9, steps=2)
        outcomes.add((there.outcome, min(there.halvings, 3)))
        assert abs(there.error) <= 0.5
        assert there.calls <= (3 * 2 << there.halvings if there.halvings else 2)
        if there.outcome == REACHED:
            assert (back.outcome, back.halvings) == (REACHED, there.halvings)
            np.testing.assert_allclose(flipped(back.phase), phase, atol=1e-9)
        else:
            assert back.halvings < there.halvings
    assert outcomes >= {(REACHED, 0), (REACHED, 1), (REACHED, 3), (IRREVERSIBLE, 1)}


@pytest.mark.parametrize(
    ("drop", "outcome"), [(5.0, REACHED), (1e10, DIVERGED), (np.inf, DIVERGED), (np.nan, DIVERGED)]
)
def test_a_jump_or_a_wall_is_not_halved_for_ever(drop, outcome):
    def cliff(x):
        return np.r_[-0.5 * x @ x - (drop if x[0] > 0.3 else 0), -x]

    leaf = Leaf(new_bench(halvings=10), cliff, [[0, 0, 0], [1, 0, 0]], 0.5)
    assert leaf.outcome == outcome
    assert leaf.calls < 25


def test_a_steep_slope_is_no_wall():
    def steep(x):
        return np.r_[-0.5 * x @ x - np.exp(200 * x[0]), -x - [200 * np.exp(200 * x[0]), 0, 0]]

    leaf = Leaf(new_bench(halvings=10), steep, [[-0.2, 0, 0], [1, 0, 0]], 1.0)
    assert leaf.outcome != DIVERGED
    assert abs(leaf.error) <= 0.5


@njit
def change_variables(words, scratch, position, gradient, forward):
    warp = open_bench(words, scratch).dynamics.warp
    if forward:
        return to_model(warp, scalars(position), scalars(gradient))
    return from_model(warp, scalars(position), scalars(gradient))


@pytest.mark.parametrize("skew", [-1.0, 0.0, 0.6, 1.0])
def test_a_warp_has_the_right_inverse_jacobian_and_gradient(skew):
    bench = new_bench()
    warp = bench.dynamics.warp
    warp.max_count, warp.strengths = 2, [0.7, 0, 30, 0]
    warp.skews, warp.centres = np.full(4, skew), [0.4, 0, -1, 0]

    def forward(u):
        x = u.copy()
        return x, change_variables(bench.pack(), np.zeros(999), x, np.zeros(DIM), True)

    def warped_logp(u):
        x, log_jacobian = forward(u)
        return -0.5 * x @ x + log_jacobian

    for u in np.random.default_rng(3).normal(0, 3, size=(20, DIM)):
        x, log_jacobian = forward(u)
        nudges = 1e-6 * np.eye(DIM)
        jacobian = [(forward(u + h)[0] - forward(u - h)[0]) / 2e-6 for h in nudges]
        assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_jacobian, abs=1e-5)
        gradient = -x
        change_variables(bench.pack(), np.zeros(999), x, gradient, False)
        np.testing.assert_allclose(x, u, atol=1e-11)
        slopes = [(warped_logp(u + h) - warped_logp(u - h)) / 2e-6 for h in nudges]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-3)


def test_the_window_pools_the_last_two_epochs_and_thins_what_it_keeps():
    @njit
    def remember(words, epochs):
        window = bench_at(words).window
        for draws in epochs:
            begin_epoch(window, len(draws), 1)
            for row in draws:
                add_draw(window, vector_at(row), vector_at(row) + 1, 0.0, 1)
        return pooled(window, 1), pooled(window, 6), window.rows

    bench, epochs = new_bench(), np.random.default_rng(4).normal(1e6, 1, size=(3, 20, 8))
    window = bench.window
    window.capacity, window.draws = 10, np.zeros((10, 8))
    for moments in (window.older, window.newer):
        moments.means, moments.squares = np.zeros((2, 8))
    position, gradient, rows = remember(bench.pack(), epochs)
    recent = epochs[1:].reshape(40, 8)
    np.testing.assert_allclose(position, (recent[:, 1].mean(), recent[:, 1].var()))
    np.testing.assert_allclose(gradient, (recent[:, 6].mean(), recent[:, 6].var()))
    assert rows == 10
    assert np.array_equal(window.draws, recent[::4])

"""The parts that the engines written in NumPy share."""

import numpy as np
import pytest
from scipy import stats

from minippl.inference.parts import difference_bfgs
from minippl.inference.parts.curvature import fit_quadratic
from minippl.inference.parts.fisher import fisher_metric, fit_fisher_metric
from minippl.inference.parts.metropolis import acceptance, tuned_step


def test_only_a_finite_density_is_accepted():
    ratios = [np.nan, np.inf, -np.inf, 3.0, np.log(0.25)]
    assert [acceptance(ratio) for ratio in ratios] == pytest.approx([0, 0, 0, 1, 0.25])


def test_a_tuned_step_settles_at_its_goal():
    step = 100.0
    for i in range(300):
        step = tuned_step(step, 2 * stats.norm.cdf(-step / 2), goal=0.234, gain=5 / (i + 1) ** 0.5)
    assert step == pytest.approx(2.38, abs=0.01)


def test_the_fisher_metric_is_exact_for_a_normal():
    rng = np.random.default_rng(0)
    root, x = rng.normal(size=(4, 4)), 100 * rng.normal(size=(8, 4))
    gradients = -x @ np.linalg.inv(root @ root.T)
    factor = fit_fisher_metric(np.diag([1.0, 2, 3, 4]), x, gradients).factor
    np.testing.assert_allclose(factor @ factor.T, root @ root.T, atol=1e-4)


def test_the_gradients_say_in_the_fisher_metric_can_be_limited():
    factor = fisher_metric(np.eye(3), np.eye(3), np.diag([0.0, 4, 1e6]), limit=16).factor
    np.testing.assert_allclose(factor @ factor.T, np.diag([4, 1 / 2, 1 / 4]))


def test_lanczos_finds_the_stiffest_directions_at_the_mode():
    rng, curvatures = np.random.default_rng(0), np.array([*np.ones(18), 30, 400])
    axes = np.linalg.qr(rng.normal(size=(20, 20)))[0]
    precision = axes * curvatures @ axes.T
    draws = rng.multivariate_normal(np.zeros(20), np.linalg.inv(precision), 40)
    found = fit_quadratic(
        lambda x: np.append(-x @ precision @ x / 2, -precision @ x), draws, 2, rng
    )
    assert [*found.curvatures, found.elsewhere] == pytest.approx([30, 400, 1])
    np.testing.assert_allclose(np.abs(found.axes @ axes[:, -2:]), np.eye(2), atol=1e-6)


def test_bfgs_on_differences_crosses_a_million_standard_deviations_in_a_few_hundred_calls():
    known = np.logspace(-4, 2, 8)
    lags = np.abs(np.subtract.outer(range(8), range(8)))
    precision = np.linalg.inv(np.outer(known, known) * 0.95**lags)

    def logp(x):
        return -(x - 100) @ precision @ (x - 100) / 2

    state = {"x": np.zeros(8), "logp": np.array([logp(np.zeros(8))]), "factor": np.eye(8)}
    difference_bfgs.start(state, tolerance=1.0)
    for _ in range(400):
        if difference_bfgs.is_running(state):
            difference_bfgs.report_values(
                state, np.array([logp(difference_bfgs.wanted_points(state)[0])])
            )
    assert not difference_bfgs.is_running(state) and state["logp"] > -4

"""L-BFGS and the estimates of mass, each against an exact answer."""

import numpy as np
import pytest

from minippl.inference.parts.lbfgs import maximise
from minippl.inference.parts.mass import Weigher, correlation_gain
from minippl.target import PythonFunction


def bound(function, dim, calls=None):
    """`function` returns the log density and its gradient."""

    def joined(x):
        if calls is not None:
            calls.append(x)
        return np.append(*function(x))

    return PythonFunction(joined, dim, 1 + dim)


def normal(mean, covariance):
    precision = np.linalg.inv(covariance)
    return lambda x: (-(x - mean) @ precision @ (x - mean) / 2, precision @ (mean - x))


def rosenbrock(x):
    bend = x[1] - x[0] ** 2
    return -((1 - x[0]) ** 2) - 100 * bend**2, [2 * (1 - x[0]) + 400 * x[0] * bend, -200 * bend]


def climbed(function, start, max_calls=500, calls=None):
    start = np.array(start, dtype=float)
    function = bound(function, start.size, calls)
    return maximise(function, start, function(start), tolerance=1e-12, max_calls=max_calls)


def test_it_follows_a_curved_valley_and_counts_its_calls():
    calls = []
    ascent = climbed(rosenbrock, [-1.2, 1], calls=calls)
    assert ascent.converged and ascent.x == pytest.approx([1, 1], abs=1e-6)
    assert ascent.calls == len(calls) - 1 < 80
    assert list(ascent.path[0]) == [-1.2, 1] and np.all(np.diff(ascent.path_logp) >= 0)
    assert list(ascent.path_logp) == [rosenbrock(x)[0] for x in ascent.path]


def test_scales_may_differ_by_a_factor_of_a_million():
    sd = np.logspace(-3, 3, 6)
    covariance = np.outer(sd, sd) * 0.8 ** np.abs(np.subtract.outer(range(6), range(6)))
    ascent = climbed(normal(30 * sd, covariance), np.zeros(6))
    assert ascent.converged and ascent.x / sd == pytest.approx(30, abs=1e-4)


@pytest.mark.parametrize("max_calls", [0, 1, 7])
def test_it_stops_at_its_budget_and_says_so(max_calls):
    ascent = climbed(rosenbrock, [-1.2, 1], max_calls)
    assert ascent.calls == max_calls and not ascent.converged
    assert ascent.out[0] == rosenbrock(ascent.x)[0]


@pytest.mark.parametrize("beyond", [-np.inf, np.inf, np.nan])
def test_it_backs_away_from_a_density_that_is_not_finite(beyond):
    ascent = climbed(lambda x: (-abs(x[0] - 50) if x[0] < 51 else beyond, np.sign(50 - x)), [0])
    assert ascent.converged and ascent.x == pytest.approx(50)


@pytest.mark.parametrize("correlation", [0, 0.9, 0.9999])
def test_the_mass_of_a_normal_is_found_from_a_poor_guess_at_its_widths(correlation):
    sd = np.array([1e-2, 1.0, 20.0, 0.3])
    covariance = np.outer(sd, sd) * correlation ** np.abs(np.subtract.outer(range(4), range(4)))
    function = bound(normal(np.ones(4), covariance), 4)
    guess = 10 * np.diag(np.linalg.inv(covariance)) ** -0.5
    fit = Weigher(function, np.random.default_rng(0)).fit(np.ones(4), 0.0, guess)
    exact = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    # Without correlations every probe sees the same, so no chance is left.
    tolerance = 2 if correlation else 1e-9
    assert fit.log_mass + correlation_gain(function, fit) == pytest.approx(exact, abs=tolerance)


@pytest.mark.parametrize(("data", "is_neck"), [(0, True), (100, False)])
def test_the_bottom_of_a_funnel_is_told_from_a_mode(data, is_neck):
    def funnel(point):
        """Nine normals share the log scale v, which `data` residuals of size 1 also speak of."""
        v, x = point[0], point[1:]
        squares = (x @ x + data) * np.exp(-2 * v)
        logp = -(v**2) / 2 - (9 + data) * v - squares / 2
        return logp, [squares - v - 9 - data, *-x * np.exp(-2 * v)]

    ascent = climbed(funnel, np.zeros(10))
    weigher = Weigher(bound(funnel, 10), np.random.default_rng(0))
    assert ascent.converged and weigher.is_in_neck(weigher.fit_along(ascent)[0]) == is_neck

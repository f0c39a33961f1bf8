import numpy as np
import pytest

import minippl as mp

METHODS = ["l-bfgs", "anneal"]


@mp.model
def priors():
    rate = mp.sample("rate", mp.Gamma(3, 2000))
    mp.sample("share", mp.Beta(2, 5))
    mp.sample("edge", mp.Exponential(1))
    mp.sample("kink", mp.Laplace(500, 1))
    mp.sample("weights", mp.Dirichlet([2, 3, 6]))
    mp.deterministic("time", 1 / rate)


@mp.model
def boxed(function, **options):
    x = mp.sample("x", mp.Uniform(-5, 5), shape=2)
    mp.factor("box", mp.blackbox(function, **options)(x))


@pytest.mark.parametrize("method", METHODS)
def test_the_mode_is_on_the_variables_own_scales(method):
    model = priors()
    mode = model.optimize(seed=0, method=method)
    expected = {"rate": 1e-3, "time": 1e3, "share": 0.2, "kink": 500}
    for name, value in {**expected, "weights": np.array([1, 2, 5]) / 8}.items():
        assert mode[name] == pytest.approx(value, rel=2e-3), name
    assert mode["edge"] < 1e-3
    assert mode.converged and mode.log_prob == pytest.approx(model.log_prob(mode))


def test_annealing_is_the_default_without_a_gradient_and_counts_its_calls():
    calls = []

    def rosenbrock(x):
        calls.append(x)
        return -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2

    mode = boxed(rosenbrock).optimize(seed=0)
    assert mode["x"] == pytest.approx([1, 1], abs=1e-3)
    assert len(calls) <= mode.n_evals < 1500


def test_annealing_leaves_a_lesser_peak():
    def peaks(x):
        return np.logaddexp(-2 * np.sum((x + 3) ** 2), 4 - 2 * np.sum((x - [3, -2]) ** 2))

    mode = boxed(peaks).optimize(seed=0, init={"x": [-3, -3]})
    assert mode["x"] == pytest.approx([3, -2], abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_region_of_rejection_is_avoided_and_reported(method):
    def walled(x):
        if x[0] > 1.2:
            raise OverflowError
        return -10 * np.sum((x - 1) ** 2)

    model = boxed(walled, grad=lambda x: -20 * (x - 1), reject=OverflowError)
    with pytest.warns(mp.InferenceWarning, match="raised OverflowError"):
        mode = model.optimize(seed=0, method=method, init={"x": [-4.0, -1.0]})
    assert mode["x"] == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_is_kept_and_reported(method):
    with pytest.warns(mp.InferenceWarning, match="max_evals=10 ran out"):
        mode = priors().optimize(seed=0, method=method, max_evals=10)
    assert mode.n_evals == 10 and not mode.converged


def test_a_density_with_no_mode_is_reported():
    @mp.model
    def centred():
        tau = mp.sample("tau", mp.HalfCauchy(5))
        theta = mp.sample("theta", mp.Normal(mp.sample("mu", mp.Normal(0, 5)), tau), shape=4)
        mp.observe("y", mp.Normal(theta, 10), [28, 8, -3, 7])

    with pytest.warns(mp.InferenceWarning, match="no mode"):
        assert not centred().optimize(seed=0).converged


def test_a_funnel_with_many_walls_is_not_taken_for_a_mode():
    y = np.random.default_rng(0).random((20, 60)) < 0.5

    @mp.model
    def items():
        ability = mp.sample("ability", mp.Normal(0, mp.sample("sd", mp.HalfCauchy(2))), shape=60)
        mp.observe(
            "y", mp.Bernoulli(logits=mp.sample("ease", mp.Normal(), shape=(20, 1)) + ability), y
        )

    for seed in range(3):
        with pytest.warns(mp.InferenceWarning, match="no mode"):
            assert not items().optimize(seed=seed).converged


def test_what_cannot_work_is_refused():
    with pytest.raises(mp.ModelError, match="needs no gradient"):
        boxed(np.sum).optimize(method="l-bfgs")
    with pytest.raises(mp.ModelError, match="luckiest"):
        boxed(lambda x, rng: rng.normal(), noisy=True).optimize()
    with pytest.raises(mp.ModelError, match="Did you mean 'starts'"):
        priors().optimize(start=3)


def test_a_likelihood_in_single_precision_has_a_covariance():
    def rounded(x):
        return {"logl": np.float32(-np.sum((x - 1) ** 2) / 2 - 3000), "total": x.sum()}

    prior = {"a": mp.Uniform(-9, 9), "b": mp.Uniform(-9, 9)}
    mode = mp.from_likelihood(rounded, prior, shape={"logl": (), "total": ()}).optimize(seed=1)
    assert mode.covariance == pytest.approx(np.eye(2), abs=0.05)

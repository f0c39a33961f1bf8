"""`laplace`, `pathfinder`, and approximations that are plugged in."""

import dataclasses
import warnings

import numpy as np
import pytest
from scipy import stats

import minippl as mp
from minippl import testing
from minippl.inference.engines import laplace
from minippl.inference.parts.scouts import scout
from minippl.results.importance import pooled_weights

both = pytest.mark.parametrize("method", ["laplace", "pathfinder"])


def assert_mean(fit, values, exact):
    assert fit.sample_size > 300
    assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(fit.sample_size)


@mp.model
def rate(counts=(0, 2, 1)):
    mp.observe("y", mp.Poisson(mp.sample("rate", mp.Gamma(1, 1))), np.array(counts))


@mp.model
def groups(y):
    tau = mp.sample("tau", mp.HalfNormal(1))
    mp.observe("y", mp.Normal(mp.sample("theta", mp.Normal(0, tau), shape=len(y)), 1), y)


@both
def test_it_passes_the_checks_of_an_engine(method):
    testing.check_engine(method)


def test_the_checks_notice_a_wrong_log_density():
    def approximate(chain, starts):
        right = laplace.ENGINE.approximate(chain, starts)

        def draw(count, rng):
            x, log_q = right.draw(count, rng)
            return x, 0.7 * log_q

        return dataclasses.replace(right, draw=draw)

    with pytest.raises(AssertionError, match="standard errors"):
        testing.check_engine(mp.Approximator("wrong", approximate))


@both
def test_weights_correct_the_skew_that_a_normal_misses(method):
    fit = rate().fit(method=method, draws=8000, seed=1)
    assert fit.shape == (1, 8000) and fit.pareto_k < 0.7
    assert_mean(fit, np.log(fit["rate"]), stats.loggamma(4).mean() - np.log(4))


@both
@pytest.mark.parametrize("count", [20, 600])
def test_a_centred_hierarchy_is_approximated_in_the_transport(method, count):
    y = np.random.default_rng(0).normal(0, 1.3, count)
    fit = groups(y).fit(method=method, seed=1)
    tau = np.linspace(0, 5, 2000)
    logp = stats.norm.logpdf(y[:, None], 0, np.hypot(1, tau)).sum(axis=0) - tau**2 / 2
    weights = np.exp(logp - logp.max())
    assert "Transport" in fit.notes[0]
    assert_mean(fit, fit["tau"], np.average(tau, weights=weights))
    shrunk = np.average(tau**2 / (1 + tau**2), weights=weights)
    assert_mean(fit, fit["theta"][..., 0], y[0] * shrunk)


@both
def test_a_posterior_that_no_normal_fits_is_warned_of(method):
    @mp.model
    def banana():
        mp.sample("b", mp.Logistic(2 * mp.sample("a", mp.Normal(), shape=4) ** 2, 0.1))

    with pytest.warns(mp.InferenceWarning, match="Pareto k is"):
        assert banana().fit(method=method, seed=1).pareto_k > 0.7


@both
def test_two_modes_get_their_shares_and_a_warning(method):
    @mp.model
    def mirrored():
        mp.observe("y", mp.Logistic(mp.sample("a", mp.Normal(0.25, 1)) ** 2, 0.1), 4.0)

    with pytest.warns(mp.InferenceWarning, match="2 separate places"):
        fit = mirrored().fit(method=method, seed=1)
    assert_mean(fit, fit["a"] > 0, 1 / (1 + np.exp(-1)))


@both
def test_the_fit_is_like_any_other_but_has_no_rhat(method, tmp_path):
    fit = rate().fit(method=method, seed=1)
    assert np.array_equal(fit["rate"], rate().fit(method=method, seed=1, threads=1)["rate"])
    assert fit.summary()["r_hat"].isna().all() and "r_hat" not in repr(fit)
    assert fit.predict(seed=1)["y"].shape == (1, 1000, 3)
    assert np.allclose(fit.stats["log_lik"], fit.log_likelihood()["y"].sum(axis=-1))
    assert fit.to_arviz().posterior["rate"].shape == (1, 1000)
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert (loaded.pareto_k, repr(loaded)) == (fit.pareto_k, repr(fit))
    with pytest.raises(mp.ModelError, match="Markov chain"):
        fit.evidence()


def test_a_plug_in_is_corrected_and_its_calls_are_counted(monkeypatch):
    def approximate(chain, starts):
        def draw(count, rng):
            x = rng.standard_cauchy((count, 1))
            return x, -np.log1p(x[:, 0] ** 2)

        return mp.Approximation(draw, notes=("Cauchy.",))

    monkeypatch.setattr("minippl.inference.registry._registered", {})
    mp.register_engine(mp.Approximator("cauchy", approximate, needs="logp"))
    fit = rate().fit(method="cauchy", seed=1, max_evals=2500)
    assert 2000 < fit.n_evals <= 2500 and "Cauchy." in fit.notes
    assert_mean(fit, fit["rate"], 1.0)


@pytest.mark.parametrize(
    "given", [{"warmup": 9}, {"thin": 2}, {"executor": 2}, {"max_evals": 50}, {"transport": "x"}]
)
def test_a_setting_that_cannot_be_honoured_is_named(given):
    with pytest.raises(mp.ModelError, match=next(iter(given))):
        rate().fit(method="laplace", **given)


def test_pathfinder_finds_more_scales_than_its_path_has_steps():
    scales = np.linspace(0.1, 10, 600)
    fit = mp.model(lambda: mp.sample("x", mp.Normal(0, scales)))().fit(method="pathfinder", seed=1)
    assert_mean(fit, np.mean((fit["x"] / scales) ** 2, axis=-1), 1.0)


@mp.model
def separated():
    """The last group has no success, so its effect and the groups' scale have a long joint tail."""
    scale, mean = mp.sample("scale", mp.Uniform(0, 100)), mp.sample("mean", mp.Normal(0, 100))
    effects = mp.sample("effects", mp.Normal(mean, scale), shape=5)
    trials, successes = np.array([[600, 600, 600, 600, 8], [250, 300, 280, 265, 0]])
    mp.observe("y", mp.Binomial(trials, logits=effects), successes)


@both
def test_a_tail_that_the_draws_miss_is_filled_in_or_warned_of(method):
    cut = np.quantile(separated().fit(seed=1, draws=5000)["scale"], 0.95)
    with warnings.catch_warnings(action="ignore", category=mp.InferenceWarning):  # see fit.warnings
        fits = [separated().fit(method=method, seed=seed) for seed in range(24)]
    shares = [np.mean(fit["scale"] > cut) for fit in fits if not fit.warnings]
    error = np.std(shares, ddof=1) / np.sqrt(len(shares))
    assert error < 0.007, "the weights alone give a share of 0.015"
    assert abs(np.mean(shares) - 0.05) < 4 * error


def test_chains_give_a_proposal_the_tail_that_it_lacks():
    rng = np.random.default_rng(1)
    drawn, visited = rng.normal(0, 0.5, 2000), rng.normal(size=(8, 500))
    weights, worth = pooled_weights(1.5 * drawn**2, 1.5 * visited**2)
    beyond = np.concatenate([drawn, visited.ravel()]) > 2
    exact = stats.norm.sf(2)
    assert not beyond[:2000].any() and 1000 < worth < 2500
    assert abs(weights @ beyond - exact) < 4 * np.sqrt(exact / visited.size)


def test_scouts_keep_a_skewed_density_as_it_is():
    rng, exact = np.random.default_rng(1), stats.loggamma(2)
    starts = exact.rvs((20_000, 1), random_state=rng)
    ends = scout(lambda x: np.hstack([2 * x - np.exp(x), 2 - np.exp(x)]), starts, rng)[-1]
    assert abs(np.corrcoef(starts[:, 0], ends[:, 0])[0, 1]) < 0.1
    assert stats.kstest(ends[:, 0], exact.cdf).pvalue > 1e-4


def test_tails_that_a_budget_leaves_unchecked_are_warned_of():
    with pytest.warns(mp.InferenceWarning, match="tails were checked"):
        separated().fit(method="laplace", seed=0, max_evals=5000)

"""The groups that ArviZ gets on request, under whichever of its generations is installed."""

import arviz
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from checks import assert_mean
from scipy import stats

import minippl as mp
from minippl.results.groups import has_data_tree

matplotlib.use("agg")
NAMES = list("abcdefgh")
Y = np.random.default_rng(1).normal(size=8)


@mp.model
def towns(y):
    mean = mp.sample("mean", mp.Normal(1, 2))
    effect = mp.sample("effect", mp.Normal(mean, 0.3), dims={"town": NAMES})
    mp.observe("y", mp.Normal(effect, 1), y, dims="town")


@pytest.fixture(scope="module")
def fit():
    return towns(Y).fit(seed=1)


@pytest.fixture(scope="module")
def data(fit):
    return fit.to_arviz(prior=2000, posterior_predictive=True, log_prior=True, seed=1)


def test_each_group_has_its_values_and_labels(fit, data):
    for group in ("prior_predictive", "posterior_predictive"):
        assert data[group]["y"].dims == ("chain", "draw", "town")
        assert data[group]["y"]["town"].values.tolist() == NAMES
    assert data["prior"]["effect"].shape == (1, 2000, 8)
    assert_mean(data["prior"]["mean"].values, 1, 0.06)
    assert_mean((data["posterior_predictive"]["y"].values - fit["effect"])[..., 0] ** 2, 1, 0.04)
    exact = stats.norm.logpdf(fit["effect"], fit["mean"][..., None], 0.3)
    assert np.allclose(data["log_prior"]["effect"].sel(town="c"), exact[..., 2])


def test_a_loaded_fit_needs_the_model_with_the_fitted_data(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    again = loaded.to_arviz(model=towns(Y), log_prior=True)
    assert again["log_prior"]["mean"].equals(data["log_prior"]["mean"])
    with pytest.raises(mp.ModelError, match="data that were fitted"):
        loaded.to_arviz(model=towns(-Y), posterior_predictive=True)


def test_gaps_are_left_out_of_every_group_that_arviz_pairs():
    @mp.model
    def gappy(y):
        mean = mp.sample("mean", mp.Normal(0, 2))
        mp.observe("y", mp.Normal(mean + 100 * np.arange(8), 1), y, {"town": NAMES}, missing="drop")

    seen = np.arange(8) != 2
    y = np.where(seen, Y + 100 * np.arange(8), np.nan)
    data = gappy(y).fit(seed=1).to_arviz(prior=50, posterior_predictive=True, seed=1)
    for group in ("observed_data", "log_likelihood", "posterior_predictive", "prior_predictive"):
        assert data[group]["y"]["y_observed"].values.tolist() == list("abdefgh")
    assert np.abs(data["posterior_predictive"]["y"].values - y[seen]).max() < 10


def test_arviz_draws_its_predictive_and_sensitivity_plots(data):
    if has_data_tree():
        arviz.plot_ppc_dist(data, backend="matplotlib")
        arviz.plot_ppc_dist(data, group="prior_predictive", backend="matplotlib")
        arviz.plot_prior_posterior(data, var_names=["mean"], backend="matplotlib")
        arviz.plot_psense_dist(data, var_names=["mean"], backend="matplotlib")
        prior = arviz.psense(data, group="prior", group_var_names=["mean"], var_names=["mean"])
    else:
        arviz.plot_ppc(data, num_pp_samples=5)
        arviz.plot_ppc(data, group="prior", num_pp_samples=5)
        arviz.plot_dist_comparison(data, var_names=["mean"])
        arviz.plot_loo_pit(data, y="y")
        prior = arviz.psens(
            data, component="prior", component_var_names=["mean"], var_names=["mean"]
        )
    assert (
        len(plt.get_fignums()) >= 4
        and 0 < np.ravel(prior["mean"] if has_data_tree() else prior)[0] < 0.05
    )
    plt.close("all")

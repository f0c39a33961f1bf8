"""Prior and posterior predictions, with new data and new groups, and pointwise likelihoods."""

import arviz as az
import numpy as np
import pytest
from checks import assert_mean
from scipy import stats

import minippl as mp

GROUP, Y = np.repeat([0, 1, 2], 20), np.random.default_rng(1).normal(np.repeat([-3, 0, 4], 20))


@mp.model
def groups(names, group, y=None, labelled=True):
    mu = mp.sample("mu", mp.Normal(0, 2))
    size = {"dims": {"group": names}} if labelled else {"shape": len(names)}
    effect = mp.sample("effect", mp.Normal(mu, 3), **size)
    mean = mp.deterministic("mean", effect[group])
    mp.deterministic("total", np.sum(mp.observe("y", mp.Normal(mean, 1), y)))


@pytest.fixture(scope="module")
def fit():
    return groups(["a", "b", "c"], GROUP, Y).fit(seed=1)


def test_prior_predictive_has_the_models_variances():
    draws = groups(["a", "b", "c"], GROUP, Y).prior_predictive(draws=4000, seed=1)
    assert draws["y"].shape == (4000, 60)
    assert_mean([draws["y"][:, 0] ** 2], 4 + 9 + 1, 0.6)
    assert_mean([draws["y"][:, 0] * draws["y"][:, -1]], 4, 0.5)


def test_a_condition_in_the_prior_shapes_prior_draws():
    @mp.model
    def wedge():
        x, y = mp.sample("xy", mp.Uniform(0, 1), shape=2)
        mp.factor("order", np.where(x > y, 0, -np.inf), prior=True)

    @mp.model
    def tilted():
        mp.factor("tilt", np.log(mp.sample("x", mp.Uniform(0, 1))), prior=True)

    x, y = wedge().prior_predictive(4000, seed=1)["xy"].T
    assert (x > y).all()
    assert_mean([x], 2 / 3, 0.01)
    assert_mean([tilted().prior_predictive(4000, seed=1)["x"]], 2 / 3, 0.01)


def test_predictions_for_the_fitted_data(fit):
    new = fit.predict(seed=1)
    assert np.array_equal(new["mean"], fit["mean"])
    assert_mean((new["y"] - new["mean"])[..., 7] ** 2, 1, 0.05)
    assert np.array_equal(new["y"], fit.predict(seed=1)["y"])


def test_groups_are_matched_by_label_and_new_ones_drawn(fit):
    new = fit.predict(groups(["c", "new", "a"], [0, 1, 2, 1]), seed=1)
    assert np.array_equal(new["mean"][..., [0, 2]], fit["effect"][..., [2, 0]])
    assert np.array_equal(new["mean"][..., 1], new["mean"][..., 3])
    assert_mean((new["mean"][..., 1] - fit["mu"]) ** 2, 9, 0.4)
    assert np.allclose(new["total"], new["y"].sum(-1))


def test_changes_that_cannot_be_matched_are_refused(fit):
    with pytest.raises(mp.ModelError, match=r"'effect' was fitted with the shape \(3,\).*dims"):
        fit.predict(groups(["a", "b"], [0, 1], labelled=False))
    with pytest.raises(mp.ModelError, match="none would match"):
        fit.predict(groups([0, 1, 2], [0, 1]))


def test_a_loaded_fit_predicts_with_its_model(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    model = groups(["b"], [0])
    assert np.array_equal(
        mp.load(tmp_path / "fit.nc").predict(model, seed=2)["y"], fit.predict(model, seed=2)["y"]
    )


def test_pointwise_log_likelihood_serves_arviz(fit):
    data = fit.to_arviz()
    assert np.allclose(data.log_likelihood["y"], stats.norm.logpdf(Y, fit["mean"]))
    pooled = groups(["all"], 0 * GROUP, Y).fit(seed=1).to_arviz()
    assert list(az.compare({"pooled": pooled, "groups": data}).index) == ["groups", "pooled"]


def test_fitting_without_data_says_so():
    with pytest.warns(mp.InferenceWarning, match="'y' was given data=None"):
        assert "total" not in groups(["a"], [0]).fit(seed=1).summary().index


@pytest.mark.parametrize("prior", [False, True])
def test_new_groups_do_not_escape_a_factor_in_silence(prior):
    @mp.model
    def smooth(names):
        effect = mp.sample("effect", mp.Normal(0, 1), dims={"group": names})
        mp.factor("neighbours", -(np.diff(effect) ** 2), prior=prior)

    fit = smooth(["a", "b"]).fit(seed=1)
    expect = pytest.raises(mp.ModelError) if prior else pytest.warns(mp.InferenceWarning)
    with expect as caught:
        fit.predict(smooth(["a", "b", "c"]))
    assert "'neighbours'" in str(caught.value if prior else caught[0].message)

"""Each ready-made model recovers what its simulator was given; each test density is as it says."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from inference.running.marks import too_short
from reference import race_module
from scipy import integrate, linalg, stats

import minippl as mp
from minippl import models
from minippl.results.diagnostics import mcse_mean

# For each model: the largest posterior sd that still counts as having learned from the data.
SHARPNESS = {
    "linear_regression": 0.1,
    "logistic_regression": 0.25,
    "poisson_regression": 0.06,
    "hierarchical_means": 1.4,
    "gaussian_mixture": 0.1,
    "gaussian_process": 1.2,
    "autoregression": 0.08,
    "supernovae": 0.3,
}


@too_short
@pytest.mark.parametrize("name", SHARPNESS)
def test_the_truth_is_recovered(name):
    data, truth = getattr(models, f"simulate_{name}")(seed=0)
    fit = getattr(models, name)(**data).fit(chains=2, draws=500, seed=0, progress=False)
    for variable, value in truth.items():
        mean, sd = fit[variable].mean(axis=(0, 1)), fit[variable].std(axis=(0, 1))
        assert np.all(np.abs(mean - value) < 4 * sd), variable
        assert np.all(sd < SHARPNESS[name]), variable


@too_short
def test_the_seismic_inversion_finds_the_reservoir_edges():
    data, truth = models.simulate_seismic_inversion(seed=0)
    change = models.seismic_inversion(**data).fit(chains=2, draws=500, seed=0, progress=False)[
        "change"
    ]
    assert np.abs(change).max() < 0.2
    for draws, true in ((change, truth["change"]), (np.diff(change), np.diff(truth["change"]))):
        assert np.all(np.abs(draws.mean(axis=(0, 1)) - true) < 4 * draws.std(axis=(0, 1)))
    contrasts = np.diff(change).mean(axis=(0, 1))
    assert set(np.argsort(-np.abs(contrasts))[:2]) == set(np.flatnonzero(np.diff(truth["change"])))


def test_default_priors_do_not_depend_on_units():
    data, _ = models.simulate_linear_regression(n=8, seed=0)
    units = np.array([1e-3, 1.0, 1e4])
    point = {"intercept": 0.8, "beta": np.array([2.0, -1.0, 0.3]), "sigma": 0.9}
    other = {"intercept": 80.0, "beta": 100 * point["beta"] / units, "sigma": 90.0}
    plain = models.linear_regression(**data).log_prob(point)
    scaled = models.linear_regression(data["X"] * units, 100 * data["y"]).log_prob(other)
    assert plain - scaled == pytest.approx((8 + 5) * np.log(100) - np.log(units).sum())


def test_tables_label_the_results_and_new_groups_are_predicted():
    table = pd.DataFrame({"dose": [0.0, 1, 2, 3], "y": [0.1, 1.2, 1.9, 3.2], "site": list("abab")})
    fit = models.linear_regression(table[["dose"]], table.y).fit(seed=0, progress=False)
    assert "beta[dose]" in fit.summary().index
    assert fit.predict(models.linear_regression(table[["dose"]][:3]))["y"].shape[-1] == 3
    fit = models.hierarchical_means(table.y, table.site).fit(seed=0, progress=False)
    theta = fit.predict(models.hierarchical_means(group=["b", "c"]), seed=0)["theta"]
    np.testing.assert_allclose(theta[..., 0], fit["theta"][..., 1])


def test_priors_stay_as_they_were_fitted_and_other_columns_are_pointed_out():
    table = pd.DataFrame(np.random.default_rng(0).normal(9, [1, 5, 2], (20, 3)), columns=[*"aby"])
    model = models.linear_regression(table[["a", "b"]], table.y)
    fit = model.fit(seed=0, progress=False)
    again = models.linear_regression(table[["b", "a"]][:2]).remembering(fit.description)
    point = {"intercept": 1.0, "beta": pd.Series({"a": 2.0, "b": 3.0}), "sigma": 4.0}
    log_likelihood = stats.norm.logpdf(table.y, 1 + 2 * table.a + 3 * table.b, 4).sum()
    assert again.log_prob(point) == pytest.approx(model.log_prob(point) - log_likelihood)
    with pytest.warns(mp.InferenceWarning, match=r"fitted with the columns \['a', 'b'\]"):
        fit.predict(models.linear_regression(table[["a"]]), draws=1)


def test_a_fit_that_remembers_nothing_predicts_as_one_that_does():
    data, _ = models.simulate_poisson_regression(20, seed=0)
    fit = models.poisson_regression(**data).fit(seed=0, progress=False)
    old = replace(fit, description=replace(fit.description, remembered={}))
    new = models.poisson_regression(data["X"][:2])
    assert np.array_equal(old.predict(new, seed=1)["y"], fit.predict(new, seed=1)["y"])


def test_the_gaussian_process_says_how_to_predict_at_other_inputs():
    data, _ = models.simulate_gaussian_process(30, seed=1)
    fit = models.gaussian_process(**data).fit(seed=1, progress=False)
    fit.predict(models.gaussian_process(data["x"]), draws=1)
    with pytest.warns(mp.InferenceWarning, match="x_new"):
        fit.predict(models.gaussian_process([1.0, 2.0]), draws=1)


def test_the_autoregression_has_the_exact_stationary_likelihood():
    y, partial = np.array([0.3, -1.0, 0.8, 2.0, 1.1, 0.2]), np.array([0.5, -0.4])
    phi = np.array([partial[0] * (1 - partial[1]), partial[1]])
    correlations = [1, partial[0]]
    while len(correlations) < y.size:
        correlations.append(phi @ correlations[:-3:-1])
    covariance = 0.7**2 / np.prod(1 - partial**2) * linalg.toeplitz(correlations)
    expected = (
        stats.multivariate_normal(np.full(6, 0.4), covariance).logpdf(y)
        + stats.norm(y.mean(), 2.5 * y.std()).logpdf(0.4)
        + stats.expon(scale=y.std()).logpdf(0.7)
        + np.log(1 / 4)
    )
    found = models.autoregression(y, 2).log_prob({"mean": 0.4, "partial": partial, "sigma": 0.7})
    assert found == pytest.approx(expected)


def test_the_gaussian_process_conditions_on_the_data():
    x, y, new = np.array([0.0, 1.0, 2.5]), np.array([1.0, 2.0, 0.5]), np.array([0.5, 30.0])
    target = models.gaussian_process(x, y, new).target()
    point = {"mean": 1.0, "amplitude": 2.0, "length": 1.0, "sigma": 0.1}
    found = target.constrain(target.unconstrain(point))
    cross = 4 * np.exp(-((new[:, None] - x) ** 2) / 2)
    gain = cross @ np.linalg.inv(4 * np.exp(-((x[:, None] - x) ** 2) / 2) + 0.01 * np.eye(3))
    np.testing.assert_allclose(found["f_mean"], 1 + gain @ (y - 1), rtol=1e-6)
    np.testing.assert_allclose(found["f_sd"] ** 2, 4 - np.sum(gain * cross, axis=1), rtol=1e-6)


def test_supernova_distances_match_quadrature():
    z = np.array([0.01, 0.5, 3.0])
    comoving = [
        integrate.quad(lambda t: (0.2 * (1 + t) ** 3 + 0.8 * (1 + t) ** -1.5) ** -0.5, 0, each)[0]
        for each in z
    ]
    mu = 5 * np.log10((1 + z) * 299792.458 / 70 * np.array(comoving)) + 25
    found = models.supernovae(z, mu, 1e-4).log_prob({"offset": 0.0, "omega": 0.2, "w": -1.5})
    assert found == pytest.approx(3 * stats.norm(0, 1e-4).logpdf(0) + np.log(1 / 4), abs=1e-3)


def test_supernovae_tell_cosmologies_apart():
    data, _ = models.simulate_supernovae(n=60, seed=0)
    lcdm, eds = (models.supernovae(**data, cosmology=name) for name in ("lcdm", "eds"))
    assert mp.bayes_factor(lcdm, eds, seed=0, progress=False).log_bf > 10


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.linear_regression([[1.0], [np.nan]], [1, 2]), r"X is missing.*\[1, 0\]"),
        (lambda: models.linear_regression([1, 2, 3], [1, 2]), "rows differ"),
        (lambda: models.linear_regression(["a", "b"], [1, 2]), "numbers only"),
        (lambda: models.logistic_regression(pd.Series([1, 2]), pd.Series([0, 1], [1, 0])), "index"),
        (lambda: models.logistic_regression([1, 5], [1, 2]), "'y'"),
        (lambda: models.poisson_regression([1, 2], [1, 2], [1, 0]), "exposure must be positive"),
        (lambda: models.hierarchical_means([1, 2]), "group="),
        (lambda: models.hierarchical_means([1, 2], ["a", None]), "none missing"),
        (lambda: models.linear_regression([1, 2], [1, 3], sigma_prior=2.0), "'sigma'"),
        (lambda: models.logistic_regression([1, 2], [0, 1], intercept_prior="flat"), "'intercept'"),
        (lambda: models.hierarchical_means([1, 2], ["a", "b"], tau_prior=1), "'tau'"),
        (lambda: models.hierarchical_means([1, 2], ["a", "b"], sigma=[1, -1]), "scale"),
        (lambda: models.gaussian_process([1, 2], [1, 3], length_prior=0.5), "'length'"),
        (lambda: models.poisson_regression([1, 1], [-1, 1]), "'y'"),
        (lambda: models.gaussian_mixture([1, 2], 0), "components must be"),
        (lambda: models.autoregression([1, 2], 2), "too few"),
        (lambda: models.supernovae([0.1], [38], 0.1, "flat"), "lcdm"),
        (lambda: models.simulate_autoregression(phi=[1.1]), "stationary"),
    ],
)
def test_bad_input_is_named_when_the_model_is_called(build, message):
    with pytest.raises(mp.ModelError, match=message):
        build()


@pytest.mark.parametrize(
    ("known", "method"),
    [
        (lambda: models.correlated_gaussian(5), "nuts"),
        (lambda: models.banana(3, bend=0.01), "nuts"),
        (models.normal_mixture, "rwmh"),
        (models.eggbox, "nested"),
        (lambda: models.shells(3), "nested"),
    ],
)
def test_a_test_density_has_its_stated_answers(known, method):
    known = known()
    if method == "nested":
        evidence = known.model.evidence(seed=0, progress=False)
        assert abs(evidence.log_z - known.log_z) < 4 * evidence.log_z_err
    fit = evidence.fit if method == "nested" else known.model.fit(method, seed=0, progress=False)
    z = (fit["x"] - known.mean) / known.sd
    for errors in (z, z**2 - 1):
        assert np.all(np.abs(errors.mean(axis=(0, 1))) < 4.5 * mcse_mean(errors))


def test_the_funnel_has_the_same_density_in_both_forms():
    spokes = np.array([0.5, -2.0])
    centred = models.funnel(3).model.log_prob({"v": 1.0, "spokes": spokes})
    other = models.funnel(3, centred=False).model.log_prob({"v": 1.0, "z": spokes / np.exp(0.5)})
    assert other - centred == pytest.approx(1.0)


def test_known_answers_agree_with_the_reference_problems():
    table = race_module("evidence_minippl").read("union21.csv")
    point = {"offset": 0.01, "omega": 0.3, "w": -0.9}
    ours = models.supernovae(table["z"], table["mu"], table["sigma_mu"]).log_prob(point)
    theirs = race_module("evidence_minippl").PROBLEMS["sn_wcdm"]().log_prob(point)
    assert ours == pytest.approx(theirs, abs=1e-6)
    assert models.eggbox().log_z == pytest.approx(235.855940, abs=1e-5)
    assert models.shells(30).log_z == pytest.approx(-60.127767, abs=1e-5)


@pytest.mark.parametrize(("name", "terms"), [("gaussian_process", ()), ("autoregression", (30,))])
def test_the_pointwise_terms_of_a_process_add_up_to_its_likelihood(name, terms):
    data, _ = getattr(models, f"simulate_{name}")(30, seed=1)
    model = getattr(models, name)(**data)
    fit = model.fit(seed=1, progress=False)
    pointwise = fit.log_likelihood()["y"][0, 0]
    assert pointwise.shape == terms
    assert pointwise.sum() == pytest.approx(model.target().log_parts(fit.unconstrained[0, 0])[1])

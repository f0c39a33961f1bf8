"""Gaps in the data: dropped, imputed, and summed out."""

import itertools

import numpy as np
import pandas as pd
import pytest
from checks import assert_log_z, assert_mean, assert_moments
from oracles import finite_differences
from scipy import special, stats

import minippl as mp

NAN = np.nan
COVARIANCE = np.array([[2.0, 0.9, 0.3], [0.9, 1.0, -0.2], [0.3, -0.2, 1.5]])
ROWS = np.array([[0.3, NAN, 1.0], [1.0, 2.0, 0.5], [NAN, NAN, NAN], [NAN, -1.0, NAN], [2, NAN, 0]])


@mp.model
def mean_of(y, missing):
    mp.observe("y", mp.Normal(mp.sample("mu", mp.Normal(0, 1)), 1), y, missing=missing)


def polars_series():
    return pytest.importorskip("polars").Series([1, None, 3])


@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize(
    "data",
    [
        lambda: [1, NAN, 3],
        lambda: [1, None, 3],
        lambda: np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        lambda: pd.Series([1, pd.NA, 3], dtype="Int64"),
        lambda: pd.Series([1, pd.NA, 3], dtype=object),
        polars_series,
    ],
)
def test_every_kind_of_gap_leaves_the_likelihood_of_the_rest(data, missing):
    exact = stats.norm.logpdf([0.4, 1, 3], [0, 0.4, 0.4]).sum()
    assert mean_of(data(), missing).log_prob({"mu": 0.4}) == pytest.approx(exact)


def test_gaps_are_refused_by_default_and_the_error_names_the_option(refused):
    refused(lambda: mp.observe("y", mp.Normal(), [1, NAN]), "position 1", 'missing="impute"')
    refused(lambda: mp.observe("y", mp.Normal(), [1], missing="skip"), '"drop"', "'skip'")
    refused(lambda: mp.observe("y", mp.Poisson(1), [NAN, 2, -1], missing="drop"), "position 2")
    shares = mp.Dirichlet([1, 2, 3])
    refused(lambda: mp.observe("y", shares, [0.5, NAN, NAN], missing="drop"), "not in part")

    def dropped_predictor():
        x = mp.observe("x", mp.Normal(), [1, NAN], missing="drop")
        mp.observe("y", mp.Normal(mp.sample("b", mp.Normal()) * x), [1, 2])

    def name_taken():
        mp.sample("y_missing", mp.Normal())
        mp.observe("y", mp.Normal(), [1, NAN], missing="impute")

    refused(dropped_predictor, "position 1", 'missing="impute"')
    refused(name_taken, "'y_missing'", "taken")


@pytest.mark.parametrize("method", ["nuts", "rwmh"])
def test_an_imputed_outcome_has_its_predictive_distribution(method):
    fit = mean_of([1, NAN, 3], "impute").fit(method, draws=4000, seed=1, progress=False)
    assert fit.unconstrained.shape[-1] == 1
    assert_moments(fit["mu"], 4 / 3, 1 / 3, 0.04)
    assert_moments(fit["y_missing"][..., 0], 4 / 3, 4 / 3, 0.04)
    exact = stats.norm.logpdf([1, 3], fit["mu"][..., None])
    np.testing.assert_allclose(fit.log_likelihood()["y"], exact)


@pytest.mark.parametrize("method", ["nested", "bridge"])
def test_the_evidence_is_that_of_the_seen_data(method):
    evidence = mean_of([1, NAN, 3], "impute").evidence(method, seed=1, progress=False)
    assert_log_z(evidence, -4.720517)
    assert evidence.fit["y_missing"].shape[-1] == 1


def test_missing_counts_do_not_cost_the_gradient():
    @mp.model
    def counts(y):
        rate = mp.sample("rate", mp.Gamma(2, 1))
        filled = mp.observe("y", mp.Poisson(rate * np.array([1, 2, 3])), y, missing="impute")
        mp.deterministic("all", filled.sum())

    fit = counts([2, NAN, 7]).fit(seed=1, progress=False)
    assert fit["y_missing"].dtype.kind == "i"
    assert_mean(fit["y_missing"][..., 0], 2 * 11 / 5, 0.08)
    np.testing.assert_array_equal(fit["all"], 9 + fit["y_missing"][..., 0])


def test_a_row_that_lacks_both_outcome_and_predictor_can_be_dropped():
    @mp.model
    def rates(x, y):
        mp.observe("y", mp.Poisson(np.exp(mp.sample("b", mp.Normal()) * x)), y, missing="drop")

    whole = rates(np.array([1.0, NAN, 2]), [3, NAN, 4]).target().logp_and_grad(np.ones(1))
    kept = rates(np.array([1.0, 2]), [3, 4]).target().logp_and_grad(np.ones(1))
    np.testing.assert_allclose(np.hstack(whole), np.hstack(kept))


@mp.model
def regression(x, y):
    centre = mp.sample("centre", mp.Normal(0, 1))
    x = mp.observe("x", mp.Normal(centre, 1), x, missing="impute")
    mp.observe("y", mp.Normal(2 * x, 1), y, missing="impute")


def test_an_imputed_predictor_learns_from_the_outcome(tmp_path):
    model = regression(pd.Series([1, NAN, NAN]), pd.Series([2, 4, NAN]))
    fit = model.fit(seed=1, progress=False)
    # The precision and the information of (centre, x[1]); x[2] tells nothing.
    covariance = np.linalg.inv([[3, -1], [-1, 5]])
    mean = covariance @ [1, 8]
    assert_moments(fit["x_missing"][..., 0], mean[1], covariance[1, 1], 0.04)
    assert_moments(fit["y_missing"][..., 0], 2 * mean[0], 4 * (covariance[0, 0] + 1) + 1, 0.04)
    exact = stats.multivariate_normal([0, 0], [[2, 2], [2, 9]]).logpdf([1, 4])
    assert_log_z(model.evidence(seed=1, progress=False), exact + stats.norm.logpdf(0), 0.03)

    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded["x_missing"], fit["x_missing"])
    same = loaded.predict(model, seed=1)
    np.testing.assert_array_equal(same["x_missing"], fit["x_missing"])
    assert np.isfinite(same["y"]).all() and same["y"].shape[2:] == (3,)
    # As many gaps, but in other rows: these know nothing of the fitted ones.
    other = loaded.predict(regression([NAN, NAN, 0], None), seed=1)
    assert_moments(other["x_missing"][..., 0], mean[0], covariance[0, 0] + 1, 0.04)


def test_prior_draws_have_every_element_and_the_gaps():
    prior = regression([1, NAN, NAN], [2, 4, NAN]).prior_predictive(4000, seed=1)
    assert prior["x"].shape == prior["y"].shape == (4000, 3)
    assert_moments(prior["y"][None, :, 1], 0, 9, 0.08)
    assert_moments(prior["y_missing"][None, :, 0], 0, 9, 0.08)


def test_data_without_gaps_have_none_to_impute():
    fit = mean_of([1, 3], "impute").fit(seed=1, progress=False)
    assert fit["y_missing"].shape == (*fit.shape, 0)


def test_a_single_number_may_be_missing():
    assert mean_of(NAN, "impute").fit(seed=1, progress=False)["y_missing"].shape[2:] == (1,)


def test_two_discrete_predictors_with_gaps_are_summed_out():
    smokes, group = np.array([1, NAN, NAN, 0, 1, 0]), np.array([NAN, 2, NAN, NAN, 0, 1])
    y, chances = np.array([1.0, 2.5, -0.3, 0.4, 1.1, 0.0]), np.array([0.2, 0.3, 0.5])

    @mp.model
    def both():
        p, effect = mp.sample("p", mp.Beta(2, 2)), mp.sample("effect", mp.Normal(), shape=3)
        first = mp.observe("smokes", mp.Bernoulli(p), smokes, missing="impute")
        second = mp.observe("group", mp.Categorical(chances), group, missing="impute")
        mp.observe("y", mp.Normal(first + effect[second]), y)

    def rows(p, effect):
        """For each row, the log density of its predictors, without and with its outcome."""
        a, b = np.array([*itertools.product(range(2), range(3))]).T[..., None]
        fits = (np.isnan(smokes) | (a == smokes)) & (np.isnan(group) | (b == group))
        alone = np.where(fits, stats.bernoulli.logpmf(a, p) + np.log(chances[b]), -np.inf)
        joint = alone + stats.norm.logpdf(y, a + effect[b])
        return special.logsumexp(alone, axis=0), special.logsumexp(joint, axis=0)

    model, effect = both(), np.array([0.5, -1.0, 1.0])
    prior = stats.beta.logpdf(0.3, 2, 2) + stats.norm.logpdf(effect).sum()
    exact = prior + rows(0.3, effect)[1].sum()
    assert model.log_prob({"p": 0.3, "effect": effect}) == pytest.approx(exact)
    fit = model.fit(seed=1, progress=False)
    assert set(np.unique(fit["group_missing"])) == {0, 1, 2}
    alone, joint = rows(fit["p"][0, 0], fit["effect"][0, 0])
    np.testing.assert_allclose(fit.log_likelihood()["y"][0, 0], joint - alone)


FAMILIES = {
    "covariance": (lambda m, c: mp.MultivariateNormal(m, c), np.inf),
    "precision": (lambda m, c: mp.MultivariateNormal(m, None, np.linalg.inv(c)), np.inf),
    "one for each row": (lambda m, c: mp.MultivariateNormal(m, c * np.ones((5, 1, 1))), np.inf),
    "student": (lambda m, c: mp.MultivariateStudentT(7, m, np.linalg.cholesky(c)), 7),
}


@mp.model
def vectors(family, rows):
    mean, size = mp.sample("mean", mp.Normal(), shape=3), mp.sample("size", mp.LogNormal(0, 0.3))
    mp.observe("y", family(mean, size * COVARIANCE), rows, missing="impute")


def log_density(x, mean, df):
    seen = ~np.isnan(x)
    scale = 1.3 * COVARIANCE[np.ix_(seen, seen)]
    return stats.multivariate_t(mean[seen], scale, df).logpdf(x[seen]) if seen.any() else 0.0


@pytest.mark.parametrize("name", FAMILIES)
def test_vectors_with_gaps_have_their_marginal_and_conditional_distributions(name):
    family, df = FAMILIES[name]
    model, mean = vectors(family, ROWS), np.array([0.1, -0.4, 0.7])
    point = {"mean": mean, "size": 1.3}
    prior = stats.norm.logpdf(mean).sum() + stats.lognorm.logpdf(1.3, 0.3)
    assert model.log_prob(point) == pytest.approx(
        prior + sum(log_density(row, mean, df) for row in ROWS)
    )
    gaps, filled = np.linspace(-1, 1, 7), ROWS.copy()
    filled[np.isnan(ROWS)] = gaps
    assert model.log_prob(point | {"y_missing": gaps}) == pytest.approx(
        prior + sum(log_density(row, mean, df) for row in filled)
    )

    target = model.target()
    x = target.unconstrain(point)
    slopes = finite_differences(target.logp, x)
    np.testing.assert_allclose(target.logp_and_grad(x)[1], slopes, rtol=1e-6)
    weights = np.linalg.solve(COVARIANCE[::2, ::2], COVARIANCE[::2, 1])
    residual = ROWS[0, ::2] - mean[::2]
    variance = 1.3 * (COVARIANCE[1, 1] - weights @ COVARIANCE[::2, 1])
    distance = residual @ np.linalg.solve(1.3 * COVARIANCE[::2, ::2], residual)
    variance *= 1 if df == np.inf else (df + distance) / df
    afterwards = target.constrain(np.tile(x, (8000, 1)), np.random.default_rng(1))["y_missing"]
    assert_moments(afterwards[None, :, 0], mean[1] + weights @ residual, variance, 0.04)
    draws = {"mean": np.tile(mean, (1, 8000, 1)), "size": np.full((1, 8000), 1.3)}
    forwards = model.predictor.predict(draws, model.description, 1)["y_missing"]
    assert_moments(forwards[..., 0], mean[1] + weights @ residual, variance, 0.04)


@pytest.mark.parametrize("stacked", [False, True])
def test_a_mixture_of_vectors_weighs_its_components_by_what_was_seen(stacked):
    means, weights = np.array([[0.0, 2, 1], [1, -1, 0]]), np.array([0.4, 0.6])

    @mp.model
    def clusters():
        covariance = mp.sample("size", mp.LogNormal(0, 0.3)) * COVARIANCE
        listed = [mp.MultivariateNormal(mean, covariance) for mean in means]
        components = mp.MultivariateNormal(means, covariance) if stacked else listed
        mp.observe("y", mp.Mixture(weights, components), ROWS, missing="impute")

    model = clusters()
    terms = weights * np.exp([[log_density(row, mean, np.inf) for mean in means] for row in ROWS])
    exact = np.log(terms.sum(axis=1)).sum() + stats.lognorm.logpdf(1.3, 0.3)
    assert model.log_prob({"size": 1.3}) == pytest.approx(exact)

    slopes = np.linalg.solve(COVARIANCE[::2, ::2], COVARIANCE[::2, 1])
    centres, chances = (
        means[:, 1] + (ROWS[0, ::2] - means[:, ::2]) @ slopes,
        terms[0] / terms[0].sum(),
    )
    mean = chances @ centres
    variance = 1.3 * (1 - slopes @ COVARIANCE[::2, 1]) + chances @ (centres - mean) ** 2
    afterwards = model.target().constrain(np.full((8000, 1), np.log(1.3)), np.random.default_rng(1))
    assert_moments(afterwards["y_missing"][None, :, 0], mean, variance, 0.04)
    forwards = model.predictor.predict({"size": np.full((1, 8000), 1.3)}, model.description, 1)
    assert_moments(forwards["y_missing"][..., 0], mean, variance, 0.04)


def test_a_field_with_gaps_has_the_density_of_its_normal():
    links, y = np.eye(3, k=1) + np.eye(3, k=-1), ROWS[0]
    covariance = np.linalg.inv(2 * (np.diag(links.sum(axis=1)) - 0.7 * links))
    found = mp.CAR(1, 0.7, 2, links).marginal_logp(np.nan_to_num(y), ~np.isnan(y))
    assert found == pytest.approx(
        stats.multivariate_normal([1, 1], covariance[::2, ::2]).logpdf(y[::2])
    )


def test_whole_vectors_of_any_family_can_be_missing():
    @mp.model
    def votes(y):
        shares = mp.sample("shares", mp.Dirichlet(np.ones(3)))
        mp.observe("y", mp.Multinomial(np.array([6, 10]), shares), y, missing="impute")

    fit = votes([[1, 2, 3], [NAN, NAN, NAN]]).fit(seed=1, progress=False)
    assert fit["y_missing"].shape[2:] == (1, 3)
    assert_mean(fit["y_missing"][..., 0, 2], 10 * 4 / 9, 0.08)


def test_the_parameters_of_a_mixture_follow_its_rows():
    means, y = np.arange(12.0).reshape(2, 3, 2) / 4, np.array([[0, NAN, 1], [NAN, 2, 3]])

    @mp.model
    def mixed():
        components = mp.Normal(means + mp.sample("shift", mp.Normal()), [1, 2])
        mp.observe("y", mp.Mixture([0.3, 0.7], components), y, missing="drop")

    terms = np.log(stats.norm.pdf(y[..., None], means + 0.5, [1, 2]) @ [0.3, 0.7])
    exact = np.nansum(terms) + stats.norm.logpdf(0.5)
    assert mixed().log_prob({"shift": 0.5}) == pytest.approx(exact)


def test_imputation_passes_calibration():
    @mp.model
    def survey():
        mean, p = mp.sample("mean", mp.Normal(), shape=3), mp.sample("p", mp.Beta(2, 2))
        x = mp.observe("x", mp.MultivariateNormal(mean, COVARIANCE), ROWS, missing="impute")
        kind = mp.observe("kind", mp.Bernoulli(p), [1, NAN, 0, NAN, 1], missing="impute")
        mp.observe("y", mp.Normal(x[:, 1] + 2 * kind), [1, 2, NAN, 0, 1], missing="impute")

    options = {"chains": 1, "warmup": 150, "draws": 200}
    assert mp.calibrate(survey(), simulations=20, seed=1, progress=False, **options)

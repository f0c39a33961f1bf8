"""Data that are known only to lie between two limits."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_log_z, assert_mean
from oracles import finite_differences
from scipy import integrate, stats

import minippl as mp

INF, NAN = np.inf, np.nan
LOW, HIGH = np.array([2, 3, -INF, 1, 0, -INF, 40, 0]), np.array([2, INF, 2, 4, INF, INF, INF, 3])
SCALES = np.linspace(1, 2, 8)
FAMILIES = {
    "normal": (lambda s: mp.Normal(1, s), lambda s: stats.norm(1, s)),
    "weibull": (lambda s: mp.Weibull(s, 1.5), lambda s: stats.weibull_min(1.5, scale=s)),
    "lognormal": (lambda s: mp.LogNormal(1 / s, s), lambda s: stats.lognorm(s, 0, np.exp(1 / s))),
    "gamma": (lambda s: mp.Gamma(s, 1), stats.gamma),
    "poisson": (mp.Poisson, stats.poisson),
}


@mp.model
def censored(family, data, **options):
    mp.observe("y", family(mp.sample("s", mp.LogNormal(0, 0.5)) * SCALES), data, **options)


def exact_terms(law):
    is_count = hasattr(law, "pmf")
    start = LOW - is_count
    with np.errstate(all="ignore"):
        mass = np.where(HIGH == INF, law.logsf(start), np.log(law.cdf(HIGH) - law.cdf(start)))
        return np.where(LOW == HIGH, law.logpmf(LOW) if is_count else law.logpdf(LOW), mass)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_kind_of_censoring_has_its_probability(name):
    family, law = FAMILIES[name]
    model = censored(family, mp.between(pd.Series(LOW), pd.Series(HIGH)))
    terms = model.predictor.pointwise_log_likelihood({"s": np.array([[1.2]])})["y"][0, 0]
    np.testing.assert_allclose(terms, exact_terms(law(1.2 * SCALES)), rtol=1e-9, atol=1e-14)
    target, x = model.target(), np.array([0.3])
    slopes = finite_differences(target.logp, x)
    np.testing.assert_allclose(target.logp_and_grad(x)[1], slopes, rtol=1e-6)


@mp.model
def lifetimes(data, **options):
    mp.observe("t", mp.Exponential(mp.sample("rate", mp.Gamma(3, 2))), data, **options)


def test_predictions_are_of_the_uncensored_value_and_the_evidence_is_exact(tmp_path):
    model = lifetimes(mp.between([1, 2, 0.5, NAN], [1, INF, 0.5, NAN]), missing="impute")
    fit = model.fit(seed=1, progress=False)
    # The posterior is Gamma(5, 5.5), and an exponential forgets how long it has lasted.
    assert_mean(fit["rate"], 5 / 5.5, 0.02)
    assert_mean(fit["t_missing"][..., 0], 2 + 5.5 / 4, 0.06)
    assert_mean(fit["t_missing"][..., 1], 5.5 / 4, 0.06)
    fit.save(tmp_path / "fit.nc")
    assert_mean(mp.load(tmp_path / "fit.nc").predict(model, seed=1)["t"][..., 1], 5.5 / 4, 0.06)
    exact = integrate.quad(lambda r: stats.gamma.pdf(r, 3, 0, 0.5) * r**2 * np.exp(-3.5 * r), 0, 50)
    assert_log_z(model.evidence(seed=1, progress=False), np.log(exact[0]))


def test_a_predictor_below_the_limit_of_detection_stays_below_it():
    @mp.model
    def exposure():
        level = mp.observe("x", mp.Normal(), mp.between([-INF, 1], [0, 1]), missing="impute")
        mp.observe("y", mp.Normal(level), [1, 1])

    scale = np.sqrt(0.5)
    exact = stats.truncnorm.mean(-INF, -0.5 / scale, 0.5, scale)
    assert_mean(exposure().fit(seed=1, progress=False)["x_missing"][..., 0], exact, 0.02)


def test_one_number_serves_as_an_end_for_all():
    times = np.array([1.0, NAN, 3.0])
    found = lifetimes(mp.between(times, None), missing="drop").log_prob({"rate": 2})
    assert found == pytest.approx(stats.gamma.logpdf(2, 3, 0, 0.5) - 8)
    alone = lifetimes(mp.between(4, INF)).log_prob({"rate": 2})
    assert alone == pytest.approx(found)


def test_limits_that_make_no_sense_are_refused(refused):
    def observing(low, high, dist=None):
        return lambda: mp.observe("y", dist or mp.Exponential(1), mp.between(low, high))

    for low, high, phrase in [
        ([1, 3], [2, 2], "position 1"),
        ([1, NAN], [2, 2], "np.inf, not NaN"),
        ([1, 2], [[2], [3]], "shape"),
        (INF, INF, "finite"),
    ]:
        with pytest.raises(mp.ModelError, match=phrase):
            mp.between(low, high)
    refused(observing([1, -3], [2, 0]), "no chance", "position 1")
    refused(observing([-1, 1], [-1, 2]), "position 0")
    refused(observing(1.2, 1.8, mp.Poisson(1)), "no chance")
    refused(observing([1, NAN], [2, NAN]), 'missing="impute"')
    refused(observing([0, 0], [1, 1], mp.MultivariateNormal(0, np.eye(2))), "distribution function")


@pytest.mark.slow
def test_censored_data_pass_calibration():
    model = censored(FAMILIES["weibull"][0], mp.between(LOW, HIGH))
    options = {"chains": 1, "warmup": 150, "draws": 200}
    assert mp.calibrate(model, simulations=20, seed=1, progress=False, **options)

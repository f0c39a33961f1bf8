"""``do=``, ``draws=`` and ``names=``."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from checks import assert_mean

import minippl as mp
from minippl.language import predictions

RNG = np.random.default_rng(1)
AGE = RNG.normal(size=40)
TREATED = (RNG.logistic(size=40) < AGE).astype(int)
Y = RNG.normal(AGE + 2 * TREATED)


@mp.model
def trial(age, treated=None, y=None):
    age = mp.deterministic("age", age)
    treated = mp.observe("treated", mp.Bernoulli(logits=age), treated)
    level = mp.sample("level", mp.Normal(0, 3), dims={"arm": ["control", "drug"]})
    slope = mp.sample("slope", mp.Normal(0, 1))
    mp.observe("y", mp.Normal(mp.deterministic("mean", level[treated] + slope * age), 1), y)


@pytest.fixture(scope="module")
def fit():
    return trial(AGE, TREATED, Y).fit(seed=1)


def test_what_depends_on_a_set_variable_follows_it(fit):
    level, slope = fit["level"], fit["slope"][..., None]
    for model in (None, trial(AGE)):
        assert np.allclose(
            fit.predict(model, do={"treated": 1})["mean"], level[..., 1:] + slope * AGE
        )
    assert np.allclose(fit.predict(do={"age": 2})["mean"], level[..., TREATED] + 2 * slope)
    by_label = pd.Series({"drug": 5.0, "control": 1.0})
    new = fit.predict(do={"level": by_label, "slope": 0}, seed=1)
    assert np.allclose(new["mean"], 1 + 4 * TREATED) and not new["slope"].any()
    assert_mean(fit.predict(do={"mean": 7}, seed=1)["y"][..., 0], 7, 0.03)


def test_an_intervention_on_the_prior_leaves_the_causes_alone():
    @mp.model
    def chain():
        cause = mp.sample("cause", mp.Normal(0, 1))
        mp.observe("y", mp.Normal(cause + mp.sample("middle", mp.Normal(cause, 0.1)), 1), None)

    draws = chain().prior_predictive(4000, seed=1, do={"middle": 3})
    assert_mean([draws["cause"]], 0, 0.03)
    assert_mean([(draws["y"] - 3) ** 2], 2, 0.08)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"do": {"slop": 1}}, "Did you mean 'slope'"),
        ({"do": {"treated": [0, 1]}}, r"shape \(40,\), not \(2,\)"),
        ({"do": {"slope": np.nan}}, "missing value"),
        ({"do": ["slope"]}, "takes a dict"),
        ({"draws": 0}, "at least 1"),
        ({"names": "why"}, "Unknown variable"),
    ],
)
def test_bad_requests_are_refused(fit, options, phrase):
    with pytest.raises(mp.ModelError, match=phrase):
        fit.predict(**options)


def test_data_that_changed_since_the_call_are_noticed():
    age = AGE.copy()
    model = trial(age)
    age += 1
    with pytest.raises(mp.ModelError, match="no longer gives the same model"):
        model.prior_predictive(do={"slope": 0})


def test_draws_are_spread_over_the_chains(fit):
    new = fit.predict(draws=8, names=["slope", "y"])
    assert new.keys() == {"slope", "y"} and new["y"].shape == (1, 8, 40)
    assert np.array_equal(new["slope"].ravel(), fit["slope"][:, ::500].ravel())


def test_memory_follows_what_is_asked_for(fit, monkeypatch):
    monkeypatch.setattr(predictions, "_NUMBERS_AT_ONCE", 1_000_000)
    model = trial(np.linspace(-1, 1, 5000), np.ones(5000, int))
    fit.predict(model, draws=2, names="mean")
    tracemalloc.start()
    mean = fit.predict(model, draws=800, names="mean")["mean"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * mean.nbytes
    assert np.allclose(mean[0, :, -1], (fit["level"][..., 1] + fit["slope"]).ravel()[::5])

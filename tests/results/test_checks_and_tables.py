"""Predictive checks, intervals and printed tables show the right numbers."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import minippl as mp
from minippl.results.description import Description
from minippl.results.plots.replicas import kaplan_meier

matplotlib.use("agg")

RNG = np.random.default_rng(1)
X = RNG.normal(size=60)
GROUP = pd.Series(np.tile(["b", "a"], 30), name="group")
TIME = RNG.exponential(np.exp(X))
DATA = {
    "size": np.where(np.arange(60) == 3, np.nan, RNG.normal(X)),
    "count": RNG.poisson(np.exp(X)),
    "flag": RNG.logistic(size=60) < X,
}


@mp.model
def outcomes(x):
    mean = mp.deterministic("mean", mp.sample("slope", mp.Normal(0, 1)) * x)
    mp.observe("size", mp.Normal(mean, 1), DATA["size"], missing="drop")
    mp.observe("count", mp.Poisson(np.exp(mean)), DATA["count"])
    mp.observe("flag", mp.Bernoulli(logits=mean), DATA["flag"])
    life = mp.Exponential(np.exp(-mean))
    mp.observe("time", life, mp.between(np.minimum(TIME, 2), np.where(TIME < 2, TIME, np.inf)))
    mp.observe("capped", mp.Censored(life, high=2.0), np.minimum(TIME, 2))
    mp.observe("rounded", life, mp.between(np.floor(TIME), np.floor(TIME) + 1))


@pytest.fixture(scope="module")
def fit():
    return outcomes(X).fit(seed=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def data_line(axes):
    return next(line for line in axes.lines if line.get_label() == "data").get_xydata().T


def test_each_kind_of_data_gets_its_own_check(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert np.array_equal(loaded.description.censored["time"], fit.description.censored["time"])
    size, count, flag, rounded, *times = mp.plot_predictive(loaded, outcomes(X), seed=1).axes
    for axes, scale in (size, np.asarray), (rounded, np.log10):
        x, density = data_line(axes)
        assert np.trapezoid(density, scale(x)) == pytest.approx(1, abs=0.03)
    assert [bar.get_height() for bar in count.patches][:3] == list(np.bincount(DATA["count"])[:3])
    assert flag.get_xlabel() == "predicted probability" and np.ptp(data_line(flag)[1]) > 0.3
    for axes in times:
        assert data_line(axes)[1, -1] == pytest.approx(np.mean(TIME > 2))
        # Replicas that were censored too would all end at 0.
        assert np.mean([line.get_ydata()[-1] for line in axes.lines[:50]]) > 0.1


def prior_check(distribution, data):
    (axes,) = mp.plot_predictive(
        mp.model(lambda: mp.observe("y", distribution, data))(), seed=1
    ).axes
    return axes


def test_a_long_tail_does_not_squash_the_picture():
    y = np.append(X, [900.0, -4000.0])
    axes = prior_check(mp.Normal(0, 1), y)
    assert np.abs(axes.get_xlim()).max() < 20
    assert axes.texts[0].get_text() == "2 values further out\n0.0 in a replica"
    assert np.abs(prior_check(mp.Normal(0, 1e6), X).get_xlim()).max() < 100
    assert prior_check(mp.LogNormal(0, 3), np.exp(3 * X)).get_xscale() == "log"


def test_zeros_have_a_bar_of_their_own_among_large_counts():
    y = np.append(np.zeros(7), np.arange(1, 500))
    assert prior_check(mp.Poisson(250), y).patches[0].get_height() == 7


def test_a_crowded_forest_keeps_the_few_coefficients():
    draws = {"effect": np.random.default_rng(2).normal(size=(1, 9, 50))}
    fit = mp.Fit(draws=draws | {"beta": draws["effect"][..., :2]})
    with pytest.warns(mp.InferenceWarning, match="Only 40 of 52"):
        (axes,) = mp.plot_forest(fit).axes
    assert [label.get_text() for label in axes.get_yticklabels()][-2:] == ["beta[0]", "beta[1]"]


def test_a_band_puts_periods_at_their_start(fit):
    months = pd.Series(pd.period_range("2020-01", periods=60, freq="M"))
    (axes,) = mp.plot_band(fit, "mean", months).axes
    assert axes.lines[0].get_xdata()[1] == pd.Timestamp("2020-02-01")


def test_the_survival_curve_is_that_of_scipy():
    times, events = np.ceil(5 * TIME), np.arange(60) % 3 > 0
    theirs = stats.ecdf(stats.CensoredData.right_censored(times, ~events)).sf
    assert np.allclose(kaplan_meier(times, events, np.arange(20)), theirs.evaluate(np.arange(20)))


def test_a_statistic_by_group_skips_gaps_and_serves_a_prior_too(fit):
    for source in (fit, outcomes(X)):
        (axes,) = mp.plot_predictive(source, names="size", stat="mean", by=GROUP, seed=1).axes
        assert [label.get_text() for label in axes.get_yticklabels()] == ["a", "b"]
        assert np.allclose(data_line(axes)[0], pd.Series(DATA["size"]).groupby(GROUP).mean())


def test_a_forest_and_a_band_show_the_quantiles(fit):
    (axes,) = mp.plot_forest({"one": fit, "two": fit}, "slope", prob=0.9).axes
    ends = axes.collections[0].get_segments()[0][:, 0]
    assert np.allclose(ends, np.quantile(fit["slope"], [0.05, 0.95]))
    (axes,) = mp.plot_band(fit, "mean", X).axes
    x, median = axes.lines[0].get_xydata().T
    assert np.array_equal(x, np.sort(X)) and np.allclose(median, np.median(fit["slope"]) * x)
    (axes,) = mp.plot_band(fit, "count", X, by=GROUP, seed=1).axes
    assert np.array_equal(axes.lines[2].get_ydata(), DATA["count"][1::2])


def test_a_bayes_factor_is_drawn_against_the_width_of_the_prior():
    @mp.model
    def shifted(width):
        mp.observe("y", mp.Normal(mp.sample("shift", mp.Normal(0, width)), 1), 2.0)

    widths = np.array([0.5, 2, 50])
    (axes,) = mp.plot_bayes_factor(shifted, shifted(0.1), widths, seed=1, method="bridge").axes
    exact = stats.norm.logpdf(2, 0, np.hypot(widths, 1)) - stats.norm.logpdf(2, 0, np.hypot(0.1, 1))
    lows, highs = np.array(axes.collections[0].get_segments())[..., 1].T
    assert np.all(np.abs(axes.lines[0].get_ydata() - exact) < highs - lows)
    assert np.all(highs - lows < 0.05)


@pytest.mark.parametrize(
    ("draw", "phrase"),
    [
        (lambda fit: mp.plot_predictive(fit, kind="bars"), "Unknown kind"),
        (lambda fit: mp.plot_predictive(fit, by="group"), "each of the 60 rows"),
        (lambda fit: mp.plot_predictive(fit, names="size", by=X), "stat='mean'"),
        (lambda fit: mp.plot_predictive(fit, names="size", kind="calibration"), "0 and 1"),
        (lambda fit: mp.plot_band(fit, "mean", X[:5]), "each of the 60 rows"),
        (lambda fit: mp.plot_predictive(fit, names="size", kind="log_density"), "positive"),
        (lambda fit: mp.plot_band(fit, "mean", GROUP), "numbers or dates"),
        (lambda fit: mp.plot_band(fit, "slope", X), "one axis"),
        (lambda fit: mp.plot_forest(fit, interval="central"), "Unknown interval"),
        (lambda fit: mp.plot_bayes_factor(outcomes, outcomes(X), [0, 1]), "positive numbers"),
    ],
)
def test_the_wrong_input_gets_the_way_out(fit, draw, phrase):
    with pytest.raises(mp.ModelError, match=phrase):
        draw(fit)


def test_a_summary_offers_quantiles_and_medians(fit):
    row = fit.summary("slope", 0.9, interval="quantile", median=True).loc["slope"]
    assert np.allclose(row[["5%", "median", "95%"]], np.quantile(fit["slope"], [0.05, 0.5, 0.95]))


def test_main_parameters_come_first_without_constants_and_dates_are_dates():
    days = pd.date_range("2024-03-01", periods=50, unit="ns").to_numpy()
    draws = {
        name: RNG.normal(size=(2, 20, *shape)) for name, shape in {"day": [50], "z": [2]}.items()
    }
    draws |= {"stuck": np.ones((2, 20)), "total": draws["day"].sum(-1), "fixed": np.ones((2, 20))}
    draws["z"][..., 0] = 0
    described = Description("m", ("day", "z", "stuck"), {"day": ("date",)}, {"date": days})
    lines = repr(mp.Fit(draws=draws, description=described)).splitlines()
    assert [x.split()[0] for x in lines[3:7]] == ["z[1]", "stuck", "total", "day[2024-03-01]"]
    assert "13 more rows and 2 constants" in lines[-1]


def test_scores_name_observations_by_their_rows_despite_gaps(fit):
    assert fit.loo(names="size").labels[2:4] == ["size[2]", "size[4]"]

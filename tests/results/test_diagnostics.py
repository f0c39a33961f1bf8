"""R-hat, ESS and Monte Carlo errors agree with ArviZ's, and with what known chains do."""

import arviz
import numpy as np
import pytest
from results.chains import autoregressive

from minippl.results import diagnostics
from minippl.results.description import Description
from minippl.results.fit import Fit

CASES = {
    "independent": autoregressive(0),
    "sticky": autoregressive(0.95),
    "antithetic": autoregressive(-0.5),
    "heavy tails": autoregressive(0.5) / autoregressive(0.5, seed=1),
    "ties": np.round(autoregressive(0.7)),
    "odd length": autoregressive(0.5, (3, 333)),
    "shifted": autoregressive(0.3) + 0.2 * np.arange(4)[:, None],
    "unequal scales": autoregressive(0.3) * np.arange(1, 5)[:, None],
    "correlated over long lags": autoregressive(0.9995, (3, 9001)),
    "differing in the last digits": 1.7e9 + 1e-4 * autoregressive(0.5),
}


@pytest.mark.parametrize("x", CASES.values(), ids=CASES)
def test_diagnostics_match_arviz(x, monkeypatch):
    if hasattr(arviz, "Numba"):  # with numba, the errors of ArviZ 0.x fail under NumPy 2.4
        monkeypatch.setattr(arviz.Numba, "numba_flag", False)
    theirs = {
        diagnostics.ess_bulk: arviz.ess(x, method="bulk"),
        diagnostics.ess_tail: arviz.ess(x, method="tail", prob=(0.05, 0.95)),
        diagnostics.ess_mean: arviz.ess(x, method="mean"),
        diagnostics.mcse_mean: arviz.mcse(x, method="mean"),
        diagnostics.mcse_sd: arviz.mcse(x, method="sd"),
    }
    assert diagnostics.rhat(x) == pytest.approx(float(arviz.rhat(x)), rel=1e-5)
    for statistic, value in theirs.items():
        assert statistic(x) == pytest.approx(np.asarray(value).item(), rel=0.01), statistic.__name__


def test_ess_of_an_autoregression_is_near_its_known_value():
    ess = diagnostics.ess_mean(autoregressive(0.6, (4, 5000, 40)))
    assert ess.shape == (40,) and ess.std() < 400
    assert abs(ess.mean() - 20000 * 0.4 / 1.6) < 4 * ess.std() / np.sqrt(40)


@pytest.mark.parametrize("rho", [-0.5, 0, 0.8])
@pytest.mark.parametrize("shape", [np.positive, lambda z: np.exp(z / 3)], ids=["normal", "skewed"])
def test_monte_carlo_errors_are_the_scatter_among_repeated_runs(rho, shape):
    runs = 1000
    table = Fit(draws={"x": shape(autoregressive(rho, (4, 1000, runs)))}).summary()
    for column in ("mean", "sd"):
        reported = np.sqrt((table[f"mcse_{column}"] ** 2).mean())
        # The scatter of this many runs has this relative error itself.
        assert abs(reported / table[column].std() - 1) < 4 / np.sqrt(2 * runs)


def test_an_element_does_not_depend_on_those_beside_it():
    draws = {
        "a": autoregressive(0.9),
        "b": autoregressive(0.3, (4, 1000, 7, 6)),
        "c": CASES["ties"],
    }
    table = Fit(draws=draws).summary()
    alone = {"a": draws["a"], "b[0, 0]": draws["b"][..., 0, 0], "b[6, 5]": draws["b"][..., 6, 5]}
    for label, x in (alone | {"c": draws["c"]}).items():
        np.testing.assert_allclose(table.loc[label], Fit(draws={"x": x}).summary().loc["x"])


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_summary_is_the_same_in_any_unit(unit):
    plain, scaled = (Fit(draws={"x": k * CASES["sticky"]}).summary().loc["x"] for k in (1, unit))
    np.testing.assert_allclose(scaled[:6] / unit, plain[:6])
    np.testing.assert_allclose(scaled[6:], plain[6:], rtol=1e-6)


@pytest.mark.parametrize("odd", [np.inf, -np.inf, np.nan, -np.nan])
def test_constant_and_infinite_elements_get_nan_and_leave_the_rest_alone(odd):
    x = autoregressive(0, (4, 100, 3))
    x[..., 0], x[0, 7, 1] = 0.1, odd
    for name in ("rhat", "ess_bulk", "ess_tail", "ess_mean", "mcse_mean"):
        statistic = getattr(diagnostics, name)
        np.testing.assert_allclose(statistic(x), [np.nan, np.nan, statistic(x[..., 2])])


def test_draws_may_have_any_layout_and_are_left_as_they_are():
    x = np.round(4 * autoregressive(0.5, (4, 101, 3)))
    expected = Fit(draws={"x": x.copy()}).summary()
    x.flags.writeable = False
    for same in (x, np.asfortranarray(x), x.astype(">f4"), x.astype(np.int8)):
        np.testing.assert_array_equal(Fit(draws={"x": same}).summary(), expected)


def summary_of(x, **fields):
    return Fit(draws={"x": x}, **fields).summary().loc["x"]


@pytest.mark.parametrize("sample_size", [None, 300.0])
@pytest.mark.parametrize("share", [0.0003, 0.16, 1])
def test_draws_with_any_nan_have_no_summary(share, sample_size):
    x = autoregressive(0)
    x.flat[: int(share * x.size)] = np.nan
    assert summary_of(x, sample_size=sample_size).isna().all()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("share", [0.01, 0.16, 0.97, 1])
def test_an_interval_is_infinite_only_as_far_as_it_must_be(share, sign):
    x = np.linspace(0, 1, 4000).reshape(4, 1000)
    x[x >= 1 - share] = np.inf
    near, far = (sign * summary_of(sign * x)[["hdi_3%", "hdi_97%"]].to_numpy())[::sign]
    assert np.mean((x >= near) & (x <= far)) >= 0.94
    assert np.isfinite([near, far]).tolist() == [share < 0.94, share < 0.06]
    if share == 0.16:
        assert near == pytest.approx(0.06, abs=0.001)


def test_a_constant_is_summarised_exactly():
    fit = Fit(draws={"x": np.full((4, 1000), 0.1)})
    assert fit.summary().loc["x"].tolist()[:4] == [0.1, 0, 0.1, 0.1]
    assert fit.summary().loc["x"].iloc[4:].isna().all()
    assert fit.expectation(lambda x: x) == (0.1, 0)


@pytest.mark.parametrize("shape", [(4, 0), (1, 1), (2, 3), (1, 4), (1, 5)])
def test_the_shortest_chains_have_what_can_be_known(shape):
    x = autoregressive(0, shape)
    row = summary_of(x)
    known = np.isfinite(row[["mean", "sd", "r_hat"]]).tolist()
    assert known == [x.size > 0, x.size > 1, shape[1] >= 4]


def test_an_angle_that_straddles_its_ends_is_summarised_on_the_circle():
    angles = 0.1 + 0.2 * autoregressive(0)
    description = Description(latents=("x",), periodic={"x": (0, 2 * np.pi)})
    wrapped = summary_of(angles % (2 * np.pi), description=description)
    np.testing.assert_allclose(wrapped, summary_of(angles), rtol=1e-6)

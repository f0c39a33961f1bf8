"""The diagnostics agree with ArviZ's, and the checks made on every fit notice what they should."""

import arviz
import numpy as np
import pytest
from runner.toys import schools
from scipy.signal import lfilter

from minippl.results import diagnostics, health
from minippl.results.description import Description
from minippl.results.fit import Fit


def autoregressive(rho, shape=(4, 1000), seed=0):
    noise = np.random.default_rng(seed).standard_normal((shape[0], shape[1] + 500, *shape[2:]))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 500:]


def problems(x, **stats):
    return " ".join(health.problems({"x": x}, stats, Description(latents=("x",))))


CASES = {
    "independent": autoregressive(0),
    "sticky": autoregressive(0.95),
    "antithetic": autoregressive(-0.5),
    "heavy tails": autoregressive(0.5) / autoregressive(0.5, seed=1),
    "ties": np.round(autoregressive(0.7)),
    "odd length": autoregressive(0.5, (3, 333)),
    "shifted": autoregressive(0.3) + 0.2 * np.arange(4)[:, None],
}


@pytest.mark.parametrize("x", CASES.values(), ids=CASES)
def test_diagnostics_match_arviz(x):
    assert diagnostics.rhat(x) == pytest.approx(float(arviz.rhat(x)), rel=1e-5)
    assert diagnostics.ess_bulk(x) == pytest.approx(float(arviz.ess(x, method="bulk")), rel=0.01)
    tail = float(arviz.ess(x, method="tail", prob=(0.05, 0.95)))
    assert diagnostics.ess_tail(x) == pytest.approx(tail, rel=0.01)
    assert diagnostics.ess_mean(x) == pytest.approx(float(arviz.ess(x, method="mean")), rel=0.01)


def test_ess_of_an_autoregression_is_near_its_known_value():
    ess = diagnostics.ess_mean(autoregressive(0.6, (4, 5000, 40)))
    assert ess.shape == (40,)
    assert abs(ess.mean() - 20000 * 0.4 / 1.6) < 4 * ess.std() / np.sqrt(40)


def test_constant_and_infinite_elements_get_nan_and_leave_the_rest_alone():
    x = autoregressive(0, (4, 100, 3))
    x[..., 0], x[0, 0, 1] = 0.1, np.inf
    for statistic in (diagnostics.rhat, diagnostics.ess_bulk, diagnostics.ess_tail):
        np.testing.assert_allclose(statistic(x), [np.nan, np.nan, statistic(x[..., 2])])


def test_sound_chains_raise_no_warning():
    assert problems(autoregressive(0.2, (4, 1000, 50))) == ""


@pytest.mark.parametrize("fault", ["shift", "scale", "drift", "sticky", "heavy shift", "discrete"])
def test_the_screen_passes_on_every_element_that_clearly_fails_the_full_diagnostics(fault):
    failures = 0
    for seed, size in enumerate(np.linspace(0, 1, 40)):
        x = autoregressive(0.7 + 0.25 * size if fault == "sticky" else 0.2, seed=seed)
        if fault == "heavy shift":
            x /= autoregressive(0, seed=100 + seed)
        x[0] += size * {"shift": 0.6, "heavy shift": 1.5, "discrete": 1}.get(fault, 0)
        x[0] *= 1 + size * (fault == "scale")
        x += size * np.linspace(0, 1, 1000) * (fault == "drift")
        x = (x > 1).astype(int) if fault == "discrete" else x
        rhat, ess = diagnostics.rhat(x), np.fmin(diagnostics.ess_bulk(x), diagnostics.ess_tail(x))
        # The screen is an estimate: it may let an element off that only just fails.
        assert (rhat > 1.013) <= ("R-hat" in problems(x)) <= (rhat > 1.01)
        assert (ess < 350) <= ("ESS" in problems(x)) <= (ess < 400)
        failures += rhat > 1.013 or ess < 350
    assert failures >= 10


def test_one_bad_element_among_many_is_named():
    x = autoregressive(0, (4, 1000, 300))
    x[2, :, 217] += 1
    assert "R-hat is above 1.01 for x[217]" in problems(x)


def test_a_chain_that_never_moved_is_reported():
    x = autoregressive(0, (4, 1000, 2))
    x[1] = x[1, 0]
    assert "Chain 1 never moved" in problems(x)
    assert "Chains 0, 1, 2 and 3 never moved" in problems(np.full((4, 1000), 0.1))
    assert np.isnan(Fit(draws={"x": np.full((4, 1000), 0.1)}).summary()["ess_bulk"]).all()


def test_a_discrete_variable_may_keep_one_value():
    assert problems(np.ones((4, 1000), int)) == ""


def test_slow_energy_is_reported():
    energy = autoregressive(0.2)
    energy[3] = autoregressive(0.95)[3]
    assert "Chain 3 explored the energy slowly" in problems(autoregressive(0), energy=energy)


def test_an_angle_that_straddles_its_ends_is_summarised_on_the_circle():
    angles = (0.1 + 0.2 * autoregressive(0)) % (2 * np.pi)
    description = Description(latents=("phi",), periodic={"phi": (0, 2 * np.pi)})
    row = Fit(draws={"phi": angles}, description=description).summary().loc["phi"]
    assert abs(row["mean"] - 0.1) < 4 * row["mcse_mean"]
    assert abs(row["sd"] - 0.2) < 4 * row["mcse_sd"]


def test_divergences_are_placed_among_the_variables():
    x = autoregressive(0, (4, 1000, 5))
    message = problems(x, diverging=x[..., 3] > 2.3)
    assert "They gather where x[3] is large. Try target_accept" in message


def test_a_centred_hierarchy_is_shown_its_non_centred_line():
    message = schools(centred=True).fit(seed=1).warnings[0]
    assert "tau is small" in message
    assert 'theta = mp.deterministic("theta", mu + tau * mp.sample("theta_raw"' in message

"""Each model in examples/ recovers the values that its data were simulated from."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import minippl as mp

FOLDER = Path(__file__).parents[2] / "examples"
#: Its many modes call for nested sampling, so it has tests of its own.
ORBITS = "radial_velocities"


def example(name):
    module = runpy.run_path(str(FOLDER / f"{name}.py"))
    return module, module["simulate"](np.random.default_rng(1))


def assert_recovers(fit, truth):
    """The truth is within 4 posterior sd, and the data have narrowed the prior."""
    for name, value in truth.items():
        mean, sd = fit[name].mean(axis=(0, 1)), fit[name].std(axis=(0, 1))
        assert np.all(np.abs(mean - value) < 4 * sd), name
        assert np.all(sd < 0.4) or np.all(sd < 0.2 * np.abs(value)), name


@pytest.mark.parametrize("name", sorted({path.stem for path in FOLDER.glob("*.py")} - {ORBITS}))
def test_an_example_recovers_its_truth(name):
    module, data = example(name)
    with warnings.catch_warnings():
        # In so short a run a chain may mix too slowly for the strict default limits. The
        # divergences are counted below.
        warnings.simplefilter("error", mp.InferenceWarning)
        warnings.filterwarnings("ignore", ".*(R-hat|effective|ESS|diverg)", mp.InferenceWarning)
        fit = module["model"](**data).fit(seed=1, chains=2, draws=500, progress=False)
    assert fit.stats["diverging"].mean() < 0.01
    assert_recovers(fit, module["TRUTH"])


def test_the_evidence_finds_a_planet():
    module, data = example(ORBITS)
    none, one = (
        module["model"](**data, planets=n).evidence(seed=1, progress=False, n_live=200)
        for n in (0, 1)
    )
    assert mp.bayes_factor(one, none).log_bf > 10
    assert_recovers(one.fit, module["TRUTH"])


def test_two_orbits_solve_keplers_equation():
    module, data = example(ORBITS)
    time, error = data["time"][:, None], data["error"]
    period, amplitude, e = np.array([23.0, 70.0]), np.array([9.0, 4.0]), np.array([0.3, 0.79])
    phase, periapsis = np.array([1.0, 6.0]), np.array([4.0, 0.5])
    mean = 2 * np.pi * time / period + phase
    anomaly = np.vectorize(
        lambda m, own: optimize.brentq(lambda x: x - own * np.sin(x) - m, m - 1, m + 1)
    )(mean, e)
    angle = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(anomaly / 2))
    wobble = (amplitude * (np.cos(angle + periapsis) + e * np.cos(periapsis))).sum(axis=1)
    law = stats.rayleigh(scale=0.2)
    exact = (
        stats.norm(3 + wobble, np.hypot(error, 1)).logpdf(data["speed"]).sum()
        + (np.log(2) + stats.loguniform(10, 200).logpdf(period).sum())
        + stats.loguniform(2, 50).logpdf(amplitude).sum()
        + (law.logpdf(e) - law.logcdf(0.8)).sum()
        - 4 * np.log(2 * np.pi)
        + (stats.norm(0, 10).logpdf(3) + stats.halfnorm(scale=5).logpdf(1))
    )
    values = {"period": period, "amplitude": amplitude, "eccentricity": e, "phase": phase}
    values |= {"periapsis": periapsis, "drift": 3.0, "jitter": 1.0}
    assert module["model"](**data, planets=2).log_prob(values) == pytest.approx(exact, abs=1e-7)

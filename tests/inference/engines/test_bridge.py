import json

import numpy as np
import pytest
from checks import assert_log_z
from inference.engines.cubes import ONE_MEAN_LOG_Z, drive, evidence, one_mean
from reference import race_module, reference_dir
from scipy import signal, stats

import minippl as mp
from minippl.inference.function_target import FunctionTarget

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# Chains on these may diverge now and then, which the evidence repeats.
allow_divergences = pytest.mark.filterwarnings("ignore:.*divergence")


@allow_divergences
@pytest.mark.parametrize(
    "name", "eight_schools radiata1 radiata2 pima1 pima2 sn_eds sn_lcdm sn_wcdm".split()
)
@pytest.mark.filterwarnings("ignore:.*R-hat", "ignore:.*effective")
def test_the_reference_problems_are_right(name):
    truth = json.loads((reference_dir() / "evidence" / "truth.json").read_text())[name]["log_z"]
    assert_log_z(evidence(race_module("evidence_minippl").PROBLEMS[name](), "bridge"), truth, 0.04)


def test_it_reaches_hundreds_of_dimensions():
    y = np.random.default_rng(0).normal(1, 1.5, 300)

    @mp.model
    def means():
        mu = mp.sample("mu", mp.Normal(0, 5))
        mp.observe("y", mp.Normal(mu + mp.sample("z", mp.Normal(0, 1), shape=300), 1), y)

    exact = stats.multivariate_normal(np.zeros(300), 25 + 2 * np.eye(300)).logpdf(y)
    assert_log_z(evidence(means(), "bridge", draws=1000), exact)


def test_an_existing_fit_gives_its_evidence():
    model = one_mean()
    fit = model.fit(seed=1, progress=False)
    found = fit.evidence(seed=2, progress=False)
    assert_log_z(found, ONE_MEAN_LOG_Z)
    assert found.fit is fit
    repeated = fit.evidence(seed=2, progress=False, runs=8)
    assert repeated.log_z_err > 0.9 * found.details["shared_err"]


def sticky_normals(rng, correlation, length):
    """Four chains of exact standard normal draws with this autocorrelation."""
    noise = rng.standard_normal((4, length + 200, 1)) * np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)[:, 200:]


def test_the_error_allows_for_autocorrelation():
    @mp.model
    def heavy():
        mp.sample("x", mp.StudentT(3, 0, 1), shape=1)

    target, rng, scores = heavy().target(), np.random.default_rng(0), []
    for _ in range(40):
        draws = stats.t.ppf(stats.norm.cdf(sticky_normals(rng, 0.9, 2000)), 3)
        found = drive("bridge", target, 10**6, {}, posterior=draws)[0]
        scores.append(found.log_z / found.log_z_err)
    # The limits are the 0.01% and 99.99% points of a χ² with 40 degrees of freedom.
    assert 14.9 < np.dot(scores, scores) < 82.1


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: x + np.arange(4)[:, None, None], r"R-hat is .* for x\[0\]"),
        (lambda x: 0 * x, "not converged"),
        (lambda x: x[:, :10], "too few"),
    ],
)
def test_chains_that_have_not_converged_are_refused(spoil, words):
    draws = spoil(np.random.default_rng(0).standard_normal((4, 500, 1)))
    with pytest.raises(mp.ModelError, match=words):
        drive("bridge", FunctionTarget(1, lambda x: -x @ x / 2), 10**6, {}, posterior=draws)


def test_poor_overlap_is_reported():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((4, 500, 2))
    x[..., 1] = x[..., 0] ** 2 + 1e-4 * x[..., 1]
    target = FunctionTarget(2, lambda x: -(x[0] ** 2 + ((x[1] - x[0] ** 2) / 1e-4) ** 2) / 2)
    assert "far from normal" in drive("bridge", target, 10**6, {}, posterior=x)[0].warnings[0]


def test_the_result_is_the_same_however_the_work_is_split():
    target = mp.model(lambda: mp.sample("x", mp.Normal(0, 1), shape=40))().target()
    draws = np.random.default_rng(0).standard_normal((4, 300, 40))
    whole, split = (drive("bridge", target, pace, {}, posterior=draws)[0] for pace in (10**6, 77))
    assert (split.log_z, split.log_z_err) == (whole.log_z, whole.log_z_err)
    assert_log_z(whole, 0)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_black_box_is_not_called_again_at_its_own_draws(noisy):
    calls = []

    def log_likelihood(mu, rng=None):
        calls.append(mu)
        noise = rng.normal(-0.125, 0.5) if noisy else 0
        return -0.5 * (1 - mu) ** 2 - 0.5 * np.log(2 * np.pi) + noise

    simulate = mp.blackbox(log_likelihood, noisy=noisy)
    model = mp.model(lambda: mp.factor("y", simulate(mp.sample("mu", mp.Normal(0, 10)))))()
    fit = model.fit("rwmh", draws=2000, seed=1, progress=False)
    calls.clear()
    assert_log_z(fit.evidence(seed=1, progress=False, proposals=1000), ONE_MEAN_LOG_Z, 0.03)
    assert len(calls) == 1000


def test_a_tolerance_sets_the_number_of_proposals_and_can_be_lowered_later(tmp_path):
    @mp.model
    def skewed():
        x = mp.sample("x", mp.Exponential(1), shape=3)
        mp.factor("box", mp.blackbox(lambda x: -x.sum())(x))

    fit = skewed().fit("rwmh", draws=4000, seed=1, progress=False)
    settings = {"seed": 1, "progress": False, "checkpoint": tmp_path / "run.ckpt"}
    loose, tight = (fit.evidence(tolerance=error, **settings) for error in (0.1, 0.005))
    assert loose.n_evals == 512 and tight.n_evals > 4000
    assert 0.004 < tight.log_z_err <= 0.005
    assert_log_z(tight, 3 * np.log(0.5))
    with pytest.warns(mp.InferenceWarning, match="above tolerance=0.005: it stopped at max_evals"):
        assert fit.evidence(tolerance=0.005, max_evals=2000, seed=1, progress=False).converged

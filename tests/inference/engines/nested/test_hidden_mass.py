"""Mass that nested sampling cannot see at first: narrow peaks, and the far tails of the prior."""

import numpy as np
import pytest
from checks import assert_log_z
from inference.engines.cubes import box, bump, drive, evidence
from scipy import stats

import minippl as mp

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def spike_on_slab(dim, width, mass=1.0, offset=0.0):
    def log_likelihood(x):
        return np.logaddexp(bump(x, 0.5, 0.1), np.log(mass) + bump(x, 0.5 + offset, width))

    return box(log_likelihood, dim)


def warned(model, **options):
    """The evidence, whose warnings the caller is to check."""
    with pytest.warns(mp.InferenceWarning):
        return evidence(model, **options)


@pytest.mark.parametrize(
    ("dim", "width", "mass", "offset"),
    [
        (1, 1e-6, 1, 0),
        (3, 1e-3, 100, 0),
        (10, 0.01, 1, 0),
        (10, 0.01, 0.05, 0),
        (6, 0.01, 1, 0.02),
        (6, [1e-3] * 4 + [0.1] * 2, 1, 0),
    ],
    ids=str,
)
def test_a_spike_on_a_slab_is_weighed(dim, width, mass, offset):
    found = evidence(spike_on_slab(dim, width, mass, offset), n_live=200)
    assert_log_z(found, np.log1p(mass))


def test_a_spike_on_a_spike_is_weighed():
    def log_likelihood(x):
        return mp.logsumexp(np.stack([bump(x, 0.5, width) for width in (0.1, 1e-3, 1e-5)]))

    assert_log_z(evidence(box(log_likelihood, 3), n_live=200), np.log(3))


def test_a_peak_that_only_the_last_stage_meets_is_reported():
    # Beyond the probes, and too small for so few live points, but not for so many draws.
    model = spike_on_slab(2, 5e-4, offset=0.12)
    with pytest.warns(mp.InferenceWarning, match="narrow peak that the live points missed"):
        evidence(model, n_live=40, importance_draws=200_000)


def test_an_unbounded_likelihood_is_neither_chased_nor_reported():
    found = evidence(box(lambda x: -0.5 * np.log(x), 2))
    assert_log_z(found, np.log(4))
    assert found.details["iterations"] < 15 * 500


def test_the_search_gives_the_same_result_however_the_work_is_split():
    target = spike_on_slab(3, 1e-4).target()
    whole, split = (drive("nested", target, pace, {"n_live": 60})[0] for pace in (10**9, 37))
    assert (split.log_z, split.log_z_err) == (whole.log_z, whole.log_z_err)
    assert_log_z(whole, np.log(2), 0.03)


@mp.model
def measured(prior, y, noise, link=lambda x: x):
    mp.observe("y", mp.Normal(link(mp.sample("x", prior)), noise), y)


@pytest.mark.parametrize("y", [-20.0, 7.0])
def test_a_tail_within_reach_is_right(y):
    found = evidence(measured(mp.Normal(), y, 0.1), n_live=100)
    assert_log_z(found, stats.norm.logpdf(y, 0, np.hypot(1, 0.1)))


OUT_OF_REACH = {
    "below": (mp.Normal(), -30.0, 0.1),
    "far below": (mp.Normal(), -1000.0, 0.1),
    "above": (mp.Normal(), 30.0, 0.1),
    "just above": (mp.Normal(), 14.0, 1.0),
    "near 0": (mp.Gamma(3), -300.0, 0.1, np.log),
    "few counts": (mp.Poisson(1000), 100.0, 0.5),
    "many counts": (mp.Poisson(3), 80.0, 0.5),
    "both sides": (mp.Normal(), 10.0, 0.1, np.abs),
}


@pytest.mark.parametrize("case", OUT_OF_REACH)
def test_a_tail_out_of_reach_ends_the_run_and_is_reported(case):
    found = warned(measured(*OUT_OF_REACH[case]), n_live=40, max_evals=10**6)
    assert "tail of the prior" in found.warnings[-1]
    assert not found.converged and found.n_evals < 50_000
    assert "max_evals" not in found.warnings[0]


def test_a_lost_mode_in_the_upper_tail_is_reported_beside_one_that_was_found():
    def link(x):
        return np.where(x < 0, -x, x - 0.3)

    found = warned(measured(mp.Normal(), 8.5, 0.3, link), n_live=200)
    assert any("tail of the prior" in message for message in found.warnings)


@pytest.mark.parametrize(
    "model", [measured(mp.Cauchy(), 1e9, 1.0), measured(mp.Uniform(-1e12, 1e12), 1.0, 1e-5)]
)
def test_a_posterior_between_the_cubes_numbers_is_reported(model):
    found = warned(model, n_live=100)
    assert any("cannot resolve" in message for message in found.warnings)
    assert not found.converged

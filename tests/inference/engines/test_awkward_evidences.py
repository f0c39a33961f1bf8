"""Silent wrong evidences that other libraries have given."""

import numpy as np
import pytest
from checks import assert_log_z, assert_resampled_mean
from inference.engines.cubes import ONE_MEAN_LOG_Z, box, evidence, one_mean

import minippl as mp

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def cut_by_factor():
    mu = mp.sample("mu", mp.Normal(0, 1))
    mp.factor("positive", np.where(mu > 0, 0, -np.inf), prior=True)
    return mu


POSITIVE = {
    "half-normal": lambda: mp.sample("mu", mp.HalfNormal(1)),
    "truncated": lambda: mp.sample("mu", mp.Truncated(mp.Normal(0, 1), low=0)),
    "factor": cut_by_factor,
}


@pytest.mark.parametrize("way", POSITIVE)
def test_a_restricted_prior_keeps_its_normalising_constant(way):
    model = mp.model(lambda: mp.observe("y", mp.Normal(POSITIVE[way](), 1), 1.0))()
    found = evidence(model)
    assert_log_z(found, -1.096473)
    assert_resampled_mean(found, found.fit["mu"], 0.788978)
    sampler = "rwmh" if way == "factor" else "nuts"
    assert_log_z(evidence(model, "bridge", sampler=sampler), -1.096473)


def test_an_ordered_prior_is_normalised():
    model = mp.model(lambda: mp.sample("x", mp.Ordered(mp.Normal(0, 1)), shape=3))()
    found = evidence(model)
    assert_log_z(found, 0)
    assert_log_z(evidence(model, "bridge"), 0)
    assert model.log_prob({"x": [-1.0, 0.0, 1.0]}) == pytest.approx(-1.965056, abs=1e-6)
    assert np.all(np.diff(found.fit["x"]) > 0)
    assert_resampled_mean(found, found.fit["x"][..., 2], 0.846284)


@pytest.mark.parametrize(("prior", "log_z"), [(True, 0.0), (False, -0.693147)])
def test_a_condition_belongs_to_the_prior_or_to_the_likelihood(prior, log_z):
    @mp.model
    def triangle():
        x, y = (mp.sample(name, mp.Uniform(0, 1)) for name in "xy")
        mp.factor("order", np.where(x > y, 0, -np.inf), prior=prior)

    found = evidence(triangle())
    assert_log_z(found, log_z)
    assert_resampled_mean(found, found.fit["x"], 2 / 3)
    assert_log_z(evidence(triangle(), "bridge", sampler="rwmh"), log_z, 0.03)


@mp.model
def null():
    mp.observe("y", mp.Normal(0, 1), 1.0)


def test_a_flat_prior_gives_no_bayes_factor():
    flat = mp.model(lambda: mp.observe("y", mp.Normal(mp.sample("mu", mp.Flat()), 1), 1.0))()
    for method in ("nested", "bridge"):
        with pytest.raises(mp.ModelError, match="'mu'"):
            mp.bayes_factor(null(), flat, method=method)
    with pytest.raises(mp.ModelError, match="'mu'"):
        flat.fit(seed=1, progress=False).evidence()


@pytest.mark.parametrize(("scale", "exact"), [(1, 1.101391), (10, 6.125809), (1000, 606.5313)])
def test_a_wider_prior_favours_the_null(scale, exact):
    factor = mp.bayes_factor(null(), one_mean(scale), seed=1, progress=False)
    assert abs(factor.log_bf - np.log(exact)) < 4 * factor.log_bf_err < 0.02


@pytest.mark.parametrize("options", [{}, {"importance": False}, {"sampler": "slice"}], ids=str)
def test_a_step_is_weighed_exactly(options):
    found = evidence(box(lambda x: np.where(x < 0.2, np.log(10), 0), 1), **options)
    assert_log_z(found, 1.029619, 0.04)
    assert found.weights @ (found.points["x"][:, 0] < 0.2) == pytest.approx(
        1 - 0.8 * np.exp(-found.log_z), abs=4 * found.log_z_err + 0.005
    )


def test_a_constant_likelihood_gives_back_the_prior():
    found = evidence(box(lambda x: 0 * x, 1))
    assert_log_z(found, 0, 1e-12)
    assert_resampled_mean(found, found.fit["x"], 1 / 2)
    assert_resampled_mean(found, found.fit["x"] ** 2, 1 / 3)


@mp.model
def disc(outside=-np.inf):
    x = mp.sample("x", mp.Uniform(-50, 50), shape=2)
    mp.factor("disc", np.where(x @ x < 4, mp.Normal(0, 1).log_prob(x).sum(), outside))


@pytest.mark.parametrize("outside", [-np.inf, -1e300, -1000.0])
def test_excluded_draws_are_counted(outside):
    found = evidence(disc(outside))
    assert_log_z(found, -9.355754)
    plain, error = found.details["shrinkage_log_z"], found.details["shrinkage_log_z_err"]
    assert abs(plain + 9.355754) < 4 * error < 0.8


def test_holds_after_resuming_and_after_merging(tmp_path):
    with pytest.warns(mp.InferenceWarning, match="not converged"):
        evidence(disc(), checkpoint=tmp_path / "run", max_evals=20_001)
    resumed = evidence(disc(), checkpoint=tmp_path / "run")
    assert resumed.log_z == evidence(disc()).log_z
    assert_log_z(evidence(disc(), runs=3), -9.355754)


def test_the_draws_are_equally_weighted():
    found = evidence(one_mean())
    assert_log_z(found, ONE_MEAN_LOG_Z)
    assert_resampled_mean(found, found.fit["mu"], 0.990099)
    assert_resampled_mean(found, (found.fit["mu"] - 0.990099) ** 2, 0.995037**2)
    assert found.fit.sample_size <= 1 / (found.weights @ found.weights) + 1e-6


@pytest.mark.parametrize("budget", [10, 50, 2000])
def test_a_bayes_factor_repeats_that_a_run_stopped_early(budget):
    with pytest.warns(mp.InferenceWarning, match="not converged"):
        short = evidence(one_mean(), max_evals=budget)
    assert not short.converged
    assert short.n_evals == budget
    assert np.isfinite(short.log_z)
    with pytest.warns(mp.InferenceWarning, match="one_mean stopped early"):
        factor = mp.bayes_factor(short, null())
    assert not factor.converged
    assert "No conclusion" in str(factor)
    with pytest.warns(mp.InferenceWarning, match="short stopped early"):
        table = mp.compare({"short": short, "null": null()})
    assert table["converged"].to_dict() == {"short": False, "null": True}

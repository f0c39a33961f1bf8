"""What the runner adds to an evidence engine's estimate."""

import dataclasses

import numpy as np
import pytest
from inference.running.marks import may_diverge
from inference.running.toys import LOG_Z, Counted, average, normal_target, schools

import minippl as mp
from minippl.inference.running.merging import merge, resample


@mp.model
def wide(prior=None):
    mu = mp.sample("mu", prior or mp.Normal(0, 10))
    mp.observe("y", mp.Normal(mu, 1), 1.0)


def test_the_fit_is_equally_weighted_and_states_what_it_is_worth():
    evidence = average()
    row = evidence.fit.summary().loc["x[0]"]
    kish = 1 / (evidence.weights**2).sum()
    assert 0.6 * kish < row["ess_bulk"] == evidence.fit.sample_size <= kish + 1
    assert abs(row["mean"]) < 4 * row["mcse_mean"]
    assert abs(row["sd"] - 1) < 4 * row["mcse_sd"]
    assert evidence.points["x"].shape == (3000, 1)
    assert evidence.weights @ evidence.points["x"][:, 0] ** 2 == pytest.approx(1, abs=0.1)


def test_the_stated_sample_size_matches_the_real_scatter():
    rng, scores = np.random.default_rng(0), []
    for _ in range(400):
        x = rng.uniform(-5, 5, 500)
        chosen, worth = resample(-0.5 * x**2, 1.0, rng)
        scores.append(x[chosen].mean() * np.sqrt(worth))
    assert 0.7 < np.std(scores) < 1 + 3 / np.sqrt(800)


def test_runs_are_independent_and_merge_to_a_smaller_error():
    one, four = average(), average(runs=4)
    assert len(set(four.details["run_log_z"])) == 4
    assert four.log_z_err == pytest.approx(one.log_z_err / 2, rel=0.1)
    assert abs(four.log_z - LOG_Z) < 4 * four.log_z_err
    assert four.n_evals == 4 * one.n_evals and four.warnings == []
    assert four.weights.sum() == pytest.approx(1)


def test_runs_that_scatter_too_much_warn_and_widen_the_error():
    run = mp.Estimate(0.0, 0.02, True, np.zeros((1, 1)), np.zeros(1))
    merged = merge([run, run, dataclasses.replace(run, log_z=np.log(2))])
    assert "missed a mode" in merged.warnings[0]
    assert merged.log_z == pytest.approx(np.log(4 / 3))
    assert merged.log_z_err > 0.2
    assert merge([run, dataclasses.replace(run, log_z=0.03)]).warnings == ()


def test_modes_keep_their_identity_across_merged_runs():
    @mp.model
    def mirrored():
        x = mp.sample("x", mp.Uniform(-5, 5))
        mp.factor("f", np.logaddexp(-50 * (x - 3) ** 2, -50 * (x + 3) ** 2))

    evidence = mirrored().evidence(seed=1, runs=4)
    assert sorted(mode.mean["x"] for mode in evidence.modes) == pytest.approx([-3, 3], abs=0.01)
    for mode in evidence.modes:
        assert abs(mode.log_z - np.log(np.sqrt(np.pi / 50) / 10)) < 4 * mode.log_z_err
    assert "share" in repr(evidence)


def test_an_early_stop_is_recorded():
    density = Counted()
    with pytest.warns(mp.InferenceWarning, match="not converged.*max_evals=500"):
        evidence = average(normal_target(density, expensive=True), max_evals=500, runs=2)
    assert evidence.n_evals == density.calls == 500
    assert not evidence.converged and not evidence.fit.complete
    assert "(not converged)" in repr(evidence) and "not converged" in evidence.fit.warnings[0]


@may_diverge
@pytest.mark.filterwarnings("ignore:The density drops to zero right beside the draws")
@pytest.mark.parametrize("method", ["nested", "bridge"])
def test_a_cut_prior_is_renormalised_with_its_error(method):
    @mp.model
    def cut():
        mu = mp.sample("mu", mp.Normal(0, 1))
        mp.factor("positive", np.where(mu > 0, 0.0, -np.inf), prior=True)
        mp.observe("y", mp.Normal(mu, 1), 1.0)

    evidence = cut().evidence(method, seed=1)
    assert abs(evidence.log_z + 1.096473) < 4 * evidence.log_z_err
    assert evidence.log_z_err > evidence.details["prior_log_mass_err"] > 0


@pytest.mark.parametrize("method", ["nested", "bridge"])
def test_an_improper_prior_is_refused_by_name(method):
    with pytest.raises(mp.ModelError, match="'mu'"):
        wide(mp.Flat()).evidence(method)


@pytest.mark.parametrize("method", ["nested", "bridge"])
def test_a_model_without_parameters_has_its_likelihood_as_evidence(method):
    model = mp.model(lambda: mp.observe("y", mp.Normal(0, 1), 1.0))()
    evidence = model.evidence(method)
    assert (evidence.log_z, evidence.log_z_err) == (pytest.approx(-1.418938533), 0)
    assert evidence.warnings == [] and "-1.419" in repr(evidence)
    with pytest.raises(mp.ModelError, match="no latent variable"):
        model.fit()


def test_a_model_of_summed_out_variables_alone_is_drawn_exactly():
    @mp.model
    def coin():
        k = mp.sample("k", mp.Bernoulli(0.5))
        mp.observe("y", mp.Normal(2 * k - 1, 1), 1.0)

    mean, mcse = coin().fit(seed=1).expectation(lambda k: k)
    assert abs(mean - 0.880797) < 4 * mcse


def test_bridge_sampling_works_from_a_fit_of_the_same_model_only(tmp_path):
    fit = wide().fit(seed=1)
    evidence = fit.evidence(seed=1)
    assert evidence.fit is fit and abs(evidence.log_z + 3.231449) < 4 * evidence.log_z_err
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert wide().evidence("bridge", fit=loaded, seed=1).log_z == evidence.log_z
    with pytest.raises(mp.ModelError, match="the prior of 'mu' changed"):
        wide(mp.Normal(0, 3)).evidence("bridge", fit=loaded)
    with pytest.raises(mp.ModelError, match="Markov chain method"):
        wide().evidence("bridge", fit=wide().fit("nested"))


def test_fit_by_an_evidence_engine_gives_the_evidences_fit():
    model = schools()
    np.testing.assert_array_equal(
        model.fit("nested", seed=1)["mu"], model.evidence(seed=1).fit["mu"]
    )

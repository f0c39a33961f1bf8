"""What comes out of a run: scores, reweighted results, tables, profiles and pictures."""

import pickle

import numpy as np
import pytest
from scipy import stats

import minippl as mp

RUN = {"seed": 1, "progress": False}
CALLS = []


def loglike(theta):
    CALLS.append(len(theta))
    return stats.norm.logpdf(1.0, theta[:, 0], 0.5), theta[:, 0] ** 2


def boxed(prior, function=loglike):
    shape = {"logl": (), "square": ()}
    return mp.from_likelihood(function, {"a": prior}, shape=shape, vectorized=True)


@pytest.fixture(scope="module")
def evidence():
    return boxed(mp.Normal(0, 2)).evidence(**RUN)


@mp.model
def mixed(chance=0.3):
    scale = mp.sample("scale", mp.Gamma(3, 2))
    angle = mp.sample("angle", mp.VonMises(0, 1))
    mp.factor("tilt", -scale, prior=True)
    shift = mp.sample("shift", mp.Bernoulli(chance))
    mp.deterministic("odds", chance / (1 - chance) + 0 * scale)
    mp.observe("y", mp.Normal(np.sin(angle) + shift, scale), 0.7)


@pytest.mark.parametrize("method", ["nuts", "rwmh", "nested"])
def test_each_draw_has_its_log_prior_and_log_likelihood(method):
    fit = mixed().fit(method, **RUN)
    scale, angle = fit["scale"], fit["angle"]
    prior = stats.gamma.logpdf(scale, 3, scale=0.5) + stats.vonmises.logpdf(angle, 1) - scale
    either = [stats.norm.pdf(0.7, np.sin(angle) + shift, scale) for shift in (0, 1)]
    stored = pickle.loads(pickle.dumps(fit)).stats
    np.testing.assert_allclose(stored["log_prior"], prior, atol=1e-9)
    np.testing.assert_allclose(
        stored["log_lik"], np.log(0.7 * either[0] + 0.3 * either[1]), 0, 1e-9
    )


def test_scores_and_derived_values_of_a_black_box_cost_no_call(evidence, tmp_path):
    fit = boxed(mp.HalfNormal(2)).fit(chains=2, draws=500, **RUN)
    CALLS.clear()
    evidence.save(tmp_path / "evidence.nc")
    for table in fit.to_pandas(), mp.load(tmp_path / "evidence.nc").to_pandas():
        np.testing.assert_allclose(table["log_lik"], stats.norm.logpdf(1, table["a"], 0.5), 0, 1e-9)
        np.testing.assert_allclose(table["square"], table["a"] ** 2)
    np.testing.assert_allclose(table["log_prior"], stats.norm.logpdf(table["a"], 0, 2))
    assert table["weight"].sum() == pytest.approx(1)
    assert not CALLS


def test_a_changed_prior_costs_no_call(evidence):
    CALLS.clear()
    new = evidence.reweight(boxed(mp.Normal(2, 1)), seed=1)
    assert not CALLS
    assert abs(new.log_z - stats.norm.logpdf(1, 2, np.hypot(1, 0.5))) < 4 * new.log_z_err < 0.1
    for fit in new.fit, evidence.fit.reweight(boxed(mp.Normal(2, 1)), seed=1):
        assert abs(fit["a"].mean() - 1.2) < 4 * np.sqrt(0.2 / fit.sample_size) < 0.1
        assert fit["square"] == pytest.approx(fit["a"] ** 2)
        assert fit.pareto_k < 0.5


def test_another_function_of_the_same_name_is_called_again(evidence, tmp_path):
    def loglike(theta):
        return stats.norm.logpdf(1.2, theta[:, 0], 0.4), -theta[:, 0]

    evidence.save(tmp_path / "evidence.nc")
    for old in evidence, mp.load(tmp_path / "evidence.nc"):
        new = old.reweight(boxed(mp.Normal(0, 2), loglike), seed=1)
        assert (
            abs(new.log_z - stats.norm.logpdf(1.2, 0, np.hypot(2, 0.4))) < 4 * new.log_z_err < 0.1
        )
        assert new.fit["square"] == pytest.approx(-new.fit["a"])
    CALLS.clear()
    old.reweight(boxed(mp.Normal(1, 2))).save(tmp_path / "new.nc")
    assert sum(CALLS) <= 24
    assert mp.load(tmp_path / "new.nc").pareto_k < 0.5


def test_reweighting_redraws_what_is_summed_out_and_normalises_the_prior():
    new, direct = mixed().evidence(**RUN).reweight(mixed(0.8), seed=1), mixed(0.8).evidence(**RUN)
    assert abs(new.log_z - direct.log_z) < 4 * np.hypot(new.log_z_err, direct.log_z_err) < 0.05
    assert abs(new.fit["shift"].mean() - direct.fit["shift"].mean()) < 4 / new.fit.sample_size**0.5
    assert new.fit["odds"] == pytest.approx(4)


def test_reweighting_warns_where_it_cannot_reach(evidence):
    with pytest.warns(mp.InferenceWarning, match="Pareto k is"):
        evidence.reweight(boxed(mp.Normal(4, 0.2)), seed=1)
    cut = boxed(mp.Uniform(0, 1)).evidence(**RUN)
    with pytest.warns(mp.InferenceWarning, match="'a' end at an edge"):
        cut.reweight(boxed(mp.Uniform(0, 3)), seed=1)
    assert not cut.reweight(boxed(mp.Uniform(0.2, 1)), seed=1).warnings
    with pytest.raises(mp.ModelError, match="same latents"):
        evidence.reweight(mixed())


@pytest.mark.parametrize("package", ["getdist", "anesthetic"])
def test_other_libraries_get_the_weights_and_the_scores(evidence, package):
    pytest.importorskip(package)
    mean = evidence.weights @ evidence.points["a"]
    for result, expected in (evidence, mean), (evidence.fit, evidence.fit["a"].mean()):
        samples = getattr(result, f"to_{package}")(labels={"a": r"$\alpha$"})
        if package == "getdist":
            assert samples.mean("a") == pytest.approx(expected)
            assert samples.samples[samples.loglikes.argmin(), 0] == pytest.approx(16 / 17, abs=0.02)
        else:
            assert samples["a"].mean() == pytest.approx(expected)
            assert samples["logL"].max() == pytest.approx(stats.norm.logpdf(0, 0, 0.5), abs=1e-3)


def test_getdist_is_told_the_hard_edges_even_by_a_saved_result(tmp_path):
    prior = {"mass": mp.Exponential(1), "v": mp.Uniform([0, 1], 3), "free": mp.Normal(0, 1)}
    model = mp.from_likelihood(lambda x: 0 * x[:, 0], prior, vectorized=True)
    model.evidence(seed=1, progress=False).save(tmp_path / "flat.nc")
    loaded = mp.load(tmp_path / "flat.nc")
    bounds = {name: x.tolist() for name, x in loaded.description.bounds.items()}
    assert bounds == {"mass": [[0], [np.inf]], "v": [[0, 1], [3, 3]]}
    pytest.importorskip("getdist")
    ranges = loaded.to_getdist(ranges={"free": [-9, None]}).ranges
    assert ranges.lower == {"mass": 0, "v_0": 0, "v_1": 1, "free": -9}
    assert ranges.upper == {"v_0": 3, "v_1": 3}


COVARIANCE = np.array([[1e-4, 0.999e-2, 0], [0.999e-2, 1, 0], [0, 0, 0.04]])
CENTRE = np.array([2.0, 5.0, 0.001])


@mp.model
def ridge(is_opaque):
    v = mp.sample("v", mp.Uniform(0, 20), shape=2)
    angle = mp.sample("angle", mp.Uniform(0, 2 * np.pi, periodic=True))

    def density(x):
        miss = np.append(x[:2] - CENTRE[:2], 2 * np.sin((x[2:] - CENTRE[2]) / 2))
        return -0.5 * miss @ np.linalg.inv(COVARIANCE) @ miss

    mp.factor("data", (mp.blackbox(density) if is_opaque else density)(np.append(v, angle)))


@pytest.mark.parametrize("is_opaque", [False, True])
def test_the_mode_has_a_covariance_and_a_profile(is_opaque):
    mode = ridge(is_opaque).optimize(seed=1)
    assert mode.labels == ["v[0]", "v[1]", "angle"]
    np.testing.assert_allclose(mode.covariance, COVARIANCE, rtol=2e-3, atol=1e-6)
    held = ridge(is_opaque).optimize(seed=1, fixed={"v[1]": 7, "angle": 0.001})
    assert mode.log_prob - held.log_prob == pytest.approx(2, abs=1e-3)
    assert held["v"] == pytest.approx([2 + 2 * 0.999e-2, 7], abs=1e-5)
    assert held.covariance == pytest.approx(np.array([[1e-4 * (1 - 0.999**2)]]), rel=2e-3)


def test_a_fixed_value_stays_put_within_latent_bounds_and_an_edge_has_no_covariance():
    @mp.model
    def bounded():
        mp.sample("x", mp.Uniform(0, mp.sample("top", mp.Gamma(6, 1))))

    mode = bounded().optimize(seed=1, fixed={"x": 1.5})
    assert [mode["x"], mode["top"]] == pytest.approx([1.5, 4], abs=1e-3)
    with pytest.raises(mp.ModelError, match="along a, which may be at a bound"):
        _ = boxed(mp.Uniform(2, 3)).optimize(seed=1).covariance
    with pytest.raises(mp.ModelError, match="Did you mean 'top'"):
        bounded().optimize(fixed={"tops": 1})


def test_the_corner_plot_takes_labels_truths_and_several_results(evidence):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    results = {"wide": evidence, "shifted": evidence.fit.reweight(boxed(mp.Normal(2, 1)), seed=1)}
    figure = mp.plot_corner(results, ["a", "square"], labels={"a": r"$\alpha$"}, truths=[-3, None])
    figure.canvas.draw()
    panel = figure.axes[1]
    assert (panel.get_xlabel(), panel.get_ylabel()) == (r"$\alpha$", "square")
    assert panel.get_xlim()[0] < -3 == panel.lines[-1].get_xdata()[0]
    assert [text.get_text() for text in figure.legends[0].texts] == list(results)
    pyplot.close(figure)
    with pytest.raises(mp.ModelError, match="Unknown element"):
        mp.plot_corner(evidence, truths={"b": 1})


def test_the_corner_plot_puts_a_common_factor_into_the_label():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    tiny = mp.model(lambda: mp.sample("h", mp.Normal(2e-21, 1e-22)))()
    figure = mp.plot_corner(tiny.evidence(seed=1, progress=False))
    assert "10^{" in figure.axes[0].get_xlabel() and "21}" in figure.axes[0].get_xlabel()
    assert not figure.axes[0].xaxis.get_offset_text().get_visible()
    pyplot.close(figure)

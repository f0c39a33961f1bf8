"""What a `Fit` offers, and how results are displayed."""

import dataclasses
import pickle
import warnings

import arviz
import numpy as np
import pytest
from inference.running.toys import AWKWARD, ERRORS, SCORES, Counted, schools, simulated
from results.chains import too_short
from scipy import stats

import minippl as mp
from minippl.results import groups
from minippl.results.description import Description


@pytest.fixture(scope="module")
def fit():
    return schools().fit(seed=1, target_accept=0.95)


def test_variables_are_found_by_name(fit):
    assert list(dict(fit)) == ["mu", "tau", "z", "theta"]
    assert fit["theta"].shape == (4, 1000, 8) and "tau" in fit and "y" not in fit
    with pytest.raises(KeyError, match="Did you mean 'theta'") as caught:
        fit["thta"]
    assert isinstance(caught.value, mp.ModelError)


def test_the_summary_has_arviz_columns_and_the_users_labels(fit):
    table = fit.summary(["mu", "theta"])
    assert list(table.index[:3]) == ["mu", "theta[A]", "theta[B]"]
    theirs = arviz.summary(fit.to_arviz(), var_names=["mu", "theta"], round_to="none")
    shared = [column for column in table if column in theirs and column != "ess_tail"]
    assert len(shared) >= 6
    np.testing.assert_allclose(table[shared], theirs[shared].astype(float), rtol=0.01)
    low, high = fit.summary("mu", prob=0.5).loc["mu", ["hdi_25%", "hdi_75%"]]
    assert np.mean((fit["mu"] >= low) & (fit["mu"] <= high)) == pytest.approx(0.5, abs=0.002)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_gets_every_group_with_labels(fit):
    data = fit.to_arviz()
    assert list(data.posterior["theta"].coords["school"].values) == list("ABCDEFGH")
    np.testing.assert_array_equal(data.observed_data["y"], SCORES)
    np.testing.assert_array_equal(data.sample_stats["diverging"], fit.stats["diverging"])
    expected = stats.norm(fit["theta"], ERRORS).logpdf(SCORES)
    np.testing.assert_allclose(data.log_likelihood["y"], expected)
    assert arviz.loo(data, pointwise=True).pareto_k.shape == (8,)


def test_a_huge_log_likelihood_is_left_out_unless_asked_for(fit, monkeypatch):
    monkeypatch.setattr(groups, "MOST_POINTWISE", 100)
    with pytest.warns(mp.InferenceWarning, match="left out"):
        assert not hasattr(fit.to_arviz(), "log_likelihood")
    assert hasattr(fit.to_arviz(log_likelihood=True), "log_likelihood")


def test_a_likelihood_of_factors_alone_is_exported():
    model = mp.model(lambda: mp.factor("f", -((mp.sample("x", mp.Normal(0, 1)) - SCORES) ** 2)))()
    assert model.fit(seed=1).to_arviz().log_likelihood["f"].shape == (4, 1000, 8)


def test_exporting_calls_no_black_box(tmp_path):
    density = Counted()
    result = too_short(simulated(density).fit, "toy-walk", seed=1, warmup=10, draws=50)
    result.to_arviz()
    result.save(tmp_path / "fit.nc")
    assert density.calls == result.n_evals


def test_variables_may_be_named_like_dimensions():
    values = np.arange(24.0).reshape(2, 4, 3)
    description = Description(dims={"k": ("k",)}, coords={"k": np.array(["a", "b", "c"])})
    result = mp.Fit(draws={"draw": values[..., 0], "k": values}, description=description)
    for name in result:
        np.testing.assert_array_equal(result.to_arviz().posterior[name], result[name])


def test_expectation_takes_names_or_a_dict_and_gives_its_error(fit):
    mean, mcse = fit.expectation(lambda mu: mu)
    assert (mean, mcse) == pytest.approx(tuple(fit.summary("mu").loc["mu", ["mean", "mcse_mean"]]))
    assert fit.expectation(lambda draw: draw["mu"]) == (mean, mcse)
    shares = fit.expectation(lambda theta, mu: theta > mu).mean
    np.testing.assert_allclose(shares, (fit["theta"] > fit["mu"][..., None]).mean(axis=(0, 1)))
    assert fit.expectation(lambda tau: tau > 0) == (1, 0)
    with pytest.raises(mp.ModelError, match="Did you mean 'tau'"):
        fit.expectation(lambda mu, taus: mu)


def test_prediction_needs_a_model_once_the_fit_has_left_its_own(fit):
    copy = pickle.loads(pickle.dumps(fit))
    with pytest.raises(mp.ModelError, match=r"Call fit.predict\(model\)"):
        copy.predict()
    with pytest.raises(mp.ModelError, match="bound to its data"):
        copy.predict(schools)
    np.testing.assert_array_equal(copy.predict(schools(), seed=1)["y"], fit.predict(seed=1)["y"])


def test_an_evidence_can_be_pickled():
    evidence = schools().evidence(seed=1)
    assert repr(pickle.loads(pickle.dumps(evidence))) == repr(evidence)


def test_the_printed_table_is_followed_by_what_is_wrong(fit):
    heading, *lines = repr(fit).splitlines()
    columns, *rows = lines[lines.index("") + 1 :]
    assert heading.startswith("Fit of schools by nuts: 4 chains of 1,000 draws, 0 divergences")
    assert columns.split()[-3:] == ["ess_bulk", "ess_tail", "r_hat"] and len(rows) == 18
    assert float(rows[0].split()[1]) == pytest.approx(fit["mu"].mean(), abs=0.005)
    assert "\n\nWarning: " in repr(too_short(schools().fit, seed=1, draws=20))


def test_notes_are_printed_and_saved_and_are_no_warnings(tmp_path):
    noted = mp.Fit(draws={"x": np.arange(8.0).reshape(2, 4)}, notes=["Steps were <short>."])
    noted.save(tmp_path / "fit.nc")
    for each in (noted, mp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(noted))):
        assert repr(each).splitlines()[1] == "Steps were <short>." and not each.warnings
    assert "Steps were &lt;short&gt;." in noted._repr_html_()


def test_a_log_likelihood_that_is_refused_does_not_stop_a_save(fit, tmp_path):
    class Refusing:
        def count_terms(self):
            return 8

        def pointwise_log_likelihood(self, draws, fitted):
            raise mp.ModelError("It has no terms.")

    refused = dataclasses.replace(fit, predictor=Refusing())
    with pytest.warns(mp.InferenceWarning, match="left out.*It has no terms"):
        refused.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(mp.load(tmp_path / "fit.nc")["mu"], fit["mu"])
    with pytest.raises(mp.ModelError, match="It has no terms"):
        refused.to_arviz(log_likelihood=True)


def test_a_large_fit_prints_briefly_and_keeps_its_scalars_in_view():
    rng = np.random.default_rng(0)
    draws = {"big": rng.normal(size=(2, 50, 3000)), "tiny": 1e-12 * rng.normal(5, 1, (2, 50))}
    lines = repr(mp.Fit(draws=draws | {"none": np.empty((2, 50, 0))})).splitlines()
    assert len(lines) < 50 and "2,961 more rows" in lines[-1]
    assert float(lines[3].split()[1]) == pytest.approx(draws["tiny"].mean(), rel=0.01, abs=0)


def test_labels_stay_text_in_html():
    model = schools(labels=AWKWARD)
    for result in (too_short(model.fit, seed=1, draws=20), model.evidence(seed=1)):
        page = result._repr_html_()
        assert "<script>" not in page
        assert "theta[&lt;script&gt;alert(1)&lt;/script&gt;]" in page and "z[a&amp;b]" in page


def test_results_display_in_a_real_jupyter_kernel():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    cells = [
        "import minippl as mp\n"
        "@mp.model\n"
        "def line(f):\n"
        "    mp.observe('y', mp.Normal(f(mp.sample('<mu>', mp.Normal(0, 1))), 1), 1.0)\n"
        "line(lambda x: x)",
        "line(lambda x: x).fit(seed=1)",
        "line(lambda x: x).evidence(seed=1)",
        "import time\n"
        "def slow(x):\n"
        "    time.sleep(0.002)\n"
        "    return x\n"
        "line(mp.blackbox(slow)).fit('rwmh', warmup=50, draws=50, executor='processes')",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    nbclient.NotebookClient(notebook, timeout=300, kernel_name="python3").execute()
    for cell, heading in zip(notebook.cells, ["Model", "Fit", "Evidence", "Fit"], strict=True):
        shown = cell.outputs[-1].data
        assert shown["text/plain"].startswith(heading)
        assert "<table" in shown["text/html"] and "&lt;mu&gt;" in shown["text/html"]
    assert "\rrwmh [" in "".join(output.get("text", "") for output in notebook.cells[-1].outputs)


def test_a_large_log_likelihood_is_saved_on_request_or_warned_of(fit, monkeypatch, tmp_path):
    monkeypatch.setattr(groups, "MOST_SAVED_POINTWISE", 100)
    fit.save(tmp_path / "quiet.nc", log_likelihood=False)
    with pytest.warns(mp.InferenceWarning, match="needs the model.*log_likelihood=True"):
        fit.save(tmp_path / "small.nc")
    mp.load(tmp_path / "small.nc").save(tmp_path / "again.nc")
    loaded = mp.load(tmp_path / "again.nc")
    assert "too large to be saved" in repr(loaded)
    for method in loaded.log_likelihood, loaded.loo:
        with pytest.raises(mp.ModelError, match=r"\(model\).*too large to be saved"):
            method()
    with pytest.warns(mp.InferenceWarning, match="too large to be saved"):
        loaded.to_arviz()
    fit.save(tmp_path / "whole.nc", log_likelihood=True)
    assert mp.load(tmp_path / "whole.nc").log_likelihood()["y"].shape == (*fit.shape, 8)


def test_the_file_is_written_even_if_the_warning_of_its_size_is_an_error(
    fit, monkeypatch, tmp_path
):
    monkeypatch.setattr(groups, "MOST_SAVED_POINTWISE", 100)
    with (
        warnings.catch_warnings(action="error", category=mp.InferenceWarning),
        pytest.raises(mp.InferenceWarning),
    ):
        fit.save(tmp_path / "fit.nc")
    assert np.array_equal(mp.load(tmp_path / "fit.nc")["mu"], fit["mu"])


@pytest.mark.parametrize("has_scale", [False, True])
def test_a_file_holds_the_draws_of_a_large_unbounded_latent_once(has_scale, tmp_path):
    @mp.model
    def wide():
        first = mp.sample("first", mp.Normal(), shape=(20, 10))
        if has_scale:
            mp.sample("scale", mp.LogNormal(0, 1), shape=2)
        mp.deterministic("copy", first[:, :])
        mp.sample("last", mp.Normal(), shape=150)

    fit = wide().fit(method="pathfinder", seed=1)
    fit.save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 1.1 * sum(x.nbytes for x in fit.draws.values())
    assert np.array_equal(mp.load(tmp_path / "fit.nc").unconstrained, fit.unconstrained)

"""Files that an earlier release wrote are still read, resumed, predicted from and bridged."""

import functools
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from compatibility.clinics import (
    CLINIC,
    INTEGRATORS,
    RECOVERY,
    SAMPLERS,
    STORED_DRAWS,
    WARMUP,
    clinics,
    evidence,
    fit,
)
from scipy import special, stats

import minippl as mp

RELEASE = Path(__file__).parent / "release-0.1.0"
NUMBERS = json.loads((RELEASE / "numbers.json").read_text())
MODEL = clinics()

# The runs are short on purpose, to keep the files small.
short_run = pytest.mark.filterwarnings(
    "ignore:.*(R-hat|effective|ESS|diverg):minippl.InferenceWarning"
)


@pytest.fixture
def stored(tmp_path):
    def unpack(name):
        with tarfile.open(RELEASE / "files.tar.xz") as archive:
            (tmp_path / name).write_bytes(archive.extractfile(name).read())
        return tmp_path / name

    return unpack


@functools.cache
def exact():
    """log Z and the posterior mean of mu. Given tau the data are normal, which leaves one sum."""
    nodes, weights = special.roots_hermitenorm(40)
    log_terms, means = [], []
    for tau in np.exp(-0.7 + 0.4 * nodes):
        covariance = 4 + tau**2 * (CLINIC[:, None] == CLINIC) + np.eye(len(CLINIC))
        log_terms.append(stats.multivariate_normal(cov=covariance).logpdf(RECOVERY))
        means.append(4 * np.linalg.solve(covariance, RECOVERY).sum())
    log_terms = np.array(log_terms) + np.log(weights / weights.sum())
    return special.logsumexp(log_terms), special.softmax(log_terms) @ means


def assert_frozen(draws, numbers):
    assert list(draws["mu"].shape) == numbers["shape"]
    weights = np.arange(1, draws["mu"].size + 1)
    for name, total in numbers["sums"].items():
        assert weights @ draws[name].reshape(len(weights), -1).sum(1) == pytest.approx(total, 1e-9)


def assert_right_mean(result):
    mean, error = result.expectation(lambda mu: mu)
    assert error < 0.1 and abs(mean - exact()[1]) < 4 * error


def assert_right_log_z(result):
    assert result.converged and result.log_z_err < 0.3
    assert abs(result.log_z - exact()[0]) < 4 * result.log_z_err


@pytest.mark.parametrize("name", NUMBERS)
def test_a_saved_result_has_its_numbers_and_predicts(name, stored):
    result, numbers = mp.load(stored(f"{name}.nc")), NUMBERS[name]
    assert result.n_evals == numbers["n_evals"]
    if name in INTEGRATORS:
        assert (result.log_z, result.log_z_err) == (numbers["log_z"], numbers["log_z_err"])
        result = result.fit
    assert_frozen(result, numbers)
    assert "effect[east]" in result.summary().index and "mu" in repr(result)
    means = result["effect"][..., CLINIC]
    noise = result.predict(MODEL, seed=1)["y"] - means
    assert abs(noise.std() - 1) < 4 / np.sqrt(2 * noise.size)
    pointwise = result.log_likelihood(MODEL)["y"]
    np.testing.assert_allclose(pointwise, stats.norm(means).logpdf(RECOVERY))


def test_a_saved_fit_bridges(stored):
    old = mp.load(stored("nuts-long.nc"))
    assert_right_log_z(MODEL.evidence("bridge", fit=old, seed=1, progress=False))


@short_run
@pytest.mark.parametrize("method", SAMPLERS)
def test_a_checkpoint_keeps_its_draws_and_goes_on_as_a_valid_chain(method, stored):
    result = fit(method, MODEL, draws=3000, checkpoint=stored(f"{method}-sampling.ckpt"))
    assert_frozen({name: result[name][:, :STORED_DRAWS] for name in result}, NUMBERS[method])
    assert result.complete and result.shape == (2, 3000)
    assert_right_mean(result)


@short_run
@pytest.mark.parametrize("method", SAMPLERS)
def test_a_checkpoint_from_warm_up_goes_on(method, stored):
    path = stored(f"{method}-warmup.ckpt")
    assert_right_mean(fit(method, MODEL, warmup=WARMUP, draws=3000, checkpoint=path))


@short_run
@pytest.mark.parametrize(
    "name", ["nested-early", "nested-late", "nested-finished", "bridge-finished"]
)
def test_an_evidence_goes_on(name, stored):
    assert_right_log_z(evidence(name.split("-")[0], MODEL, checkpoint=stored(f"{name}.ckpt")))


@short_run
def test_a_finished_evidence_loses_none_of_its_work(stored):
    nested = evidence("nested", MODEL, checkpoint=stored("nested-finished.ckpt"))
    assert nested.n_evals == NUMBERS["nested"]["n_evals"] and nested.fit.notes == []
    bridge = evidence("bridge", MODEL, checkpoint=stored("bridge-finished.ckpt"))
    assert_frozen(bridge.fit, NUMBERS["bridge"])


@short_run
def test_an_evidence_goes_on_from_the_warm_up_of_its_chains(stored):
    path = stored("bridge-warmup.ckpt")
    assert_right_log_z(evidence("bridge", MODEL, warmup=WARMUP, checkpoint=path))


# A hash alone cannot single out the part that changed, once the library's formulas have.
CHANGES = [
    ({"y": RECOVERY + 0.01 * (np.arange(9) == 4)}, ": the data of 'y' changed"),
    ({"width": 2.1}, "the prior of 'mu'.* changed"),
    ({"noise": 1.05}, "the likelihood of 'y' changed"),
]


@pytest.mark.parametrize(("change", "message"), CHANGES)
def test_another_model_is_refused_saying_what_differs(change, message, stored):
    other = clinics(**change)
    for method in SAMPLERS:
        with pytest.raises(mp.ModelError, match=message):
            fit(method, other, checkpoint=stored(f"{method}-sampling.ckpt"))
        with pytest.raises(mp.ModelError, match=message):
            fit(method, other, warmup=WARMUP, checkpoint=stored(f"{method}-warmup.ckpt"))
    for stage in ("early", "late", "finished"):
        with pytest.raises(mp.ModelError, match=message):
            evidence("nested", other, checkpoint=stored(f"nested-{stage}.ckpt"))
    with pytest.raises(mp.ModelError, match=message):
        other.evidence("bridge", fit=mp.load(stored("nuts-long.nc")))


def test_the_files_outlive_a_change_to_the_librarys_formulas(stored, monkeypatch, recwarn):
    logp = mp.Normal.logp
    monkeypatch.setattr(mp.Normal, "logp", lambda self, x: (3 * logp(self, x) + 1) / 3 - 1 / 3)
    model = clinics()
    for method in SAMPLERS:
        old = fit(method, model, draws=STORED_DRAWS, checkpoint=stored(f"{method}-sampling.ckpt"))
        assert_frozen(old, NUMBERS[method])
        path = stored(f"{method}-warmup.ckpt")
        assert fit(method, model, warmup=WARMUP, draws=1, checkpoint=path).complete
    assert_right_log_z(evidence("nested", model, checkpoint=stored("nested-early.ckpt")))
    assert_right_log_z(model.evidence("bridge", fit=mp.load(stored("nuts-long.nc")), seed=1))
    assert not [warning for warning in recwarn if "cannot show" in str(warning.message)]

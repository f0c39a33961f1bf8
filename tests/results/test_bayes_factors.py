import numpy as np
import pytest

import minippl as mp
from minippl.results.comparison import check_same_data
from minippl.results.description import Description
from minippl.results.evidence import Evidence
from minippl.results.fit import Fit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def known(name, log_z, error=0.01, warnings=()):
    record = {"method": "nested", "seed": 0, "options": {}, "n_evals": 0, "timings": {}}
    fit = Fit(draws={}, description=Description(name=name), warnings=[], **record)
    return Evidence(log_z=log_z, log_z_err=error, fit=fit, warnings=list(warnings), **record)


@pytest.mark.parametrize(
    ("log_bf", "error", "shown", "reading"),
    [
        (0.5, 0.01, "1.649", "Weak evidence for a over b."),
        (-2.0, 0.01, "0.1353", "Positive evidence for b over a."),
        (3.0, 0.1, "20.09", "Positive to strong evidence for a over b."),
        (300.0, 0.1, "1.94e+130", "Very strong evidence for a over b."),
        (-3000.0, 0.1, "1.31e-1303", "Very strong evidence for b over a."),
        (0.01, 0.1, "1.01", "The data favour neither model."),
        (1.0, 2.0, "2.718", "No conclusion: the error is too large"),
    ],
)
def test_a_bayes_factor_is_printed_and_read(log_bf, error, shown, reading):
    factor = mp.bayes_factor(known("a", log_bf - 7, 0.6 * error), known("b", -7, 0.8 * error))
    assert (factor.log_bf, factor.log_bf_err) == pytest.approx((log_bf, error))
    assert f"a over b: {shown}\n" in str(factor)
    assert factor.reading.startswith(reading)


def test_a_factor_too_large_for_a_float_is_infinite_without_complaint():
    assert mp.bayes_factor(known("a", 800), known("b", 0)).bf == np.inf


def test_each_runs_warnings_are_repeated_and_names_stay_text():
    factor = mp.bayes_factor(known("<b>", 0, warnings=["A mode was missed."]), known("c", 0))
    assert "Warning: <b>: A mode was missed." in str(factor)
    assert "<b>" not in factor._repr_html_()


def test_the_table_weighs_evidence_by_prior_probability():
    models = {"a": known("a", -1000), "b": known("b", -1000 + np.log(3)), "c": known("c", -5000)}
    assert mp.compare(models)["probability"].to_dict() == pytest.approx(
        {"b": 0.75, "a": 0.25, "c": 0}
    )
    table = mp.compare(models, prior={"a": 6, "b": 1, "c": 1})
    assert list(table.index) == ["a", "b", "c"]
    assert list(table["probability"]) == pytest.approx([2 / 3, 1 / 3, 0])
    assert list(table["log_bf"]) == pytest.approx([0, np.log(3), -4000])
    assert table["probability_err"]["a"] == pytest.approx(2 / 9 * 0.01 * np.sqrt(2))


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"a": 1}, "no probability for the model 'b'"),
        ({"a": 1, "bb": 1}, "Did you mean 'b'"),
        ([1, 2, 3], "each of the 2 models"),
        ([1, -1], "not negative"),
        ([0, 0], "not all zero"),
    ],
)
def test_bad_prior_probabilities_are_refused(prior, words):
    with pytest.raises(mp.ModelError, match=words):
        mp.compare({"a": known("a", 0), "b": known("b", 0)}, prior=prior)


Y = np.array([0.1, 2.0, 3.0])


def observing(**data):
    return Description(observed=data)


@pytest.mark.parametrize(
    "same",
    [
        observing(z=Y[::-1]),
        observing(u=Y[:1], v=Y[1:, None]),
        observing(y=Y.astype("f4")),
        observing(),
    ],
)
def test_the_same_data_may_be_named_ordered_and_split_differently(same):
    assert check_same_data({"a": observing(y=Y), "b": same}) is None


@pytest.mark.parametrize(
    ("other", "words"), [(Y[:2], "3 values against 2"), (np.log(Y), "Jacobian")]
)
def test_different_data_are_refused(other, words):
    with pytest.raises(mp.ModelError, match=f"'a'.*'b'.*different data.*{words}"):
        check_same_data({"a": observing(y=Y), "b": observing(y=other)})

"""Data as people have it gives the density of clean float64, or an error that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import minippl as mp

X, Y, GROUP = np.array([1.0, 2, 4, 3]), np.array([2.0, 0, 5, 1]), np.array([0, 1, 1, 0])
POINT = {"a": [0.3, -0.2], "b": 0.4}


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": lambda a: a.tolist(),
    "uint8": lambda a: a.astype(np.uint8),
    "float32": lambda a: a.astype(np.float32 if a.dtype == float else np.int32),
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
    "object": lambda a: a.astype(object),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a[::-1], 2)[::-2],
    "masked": lambda a: np.ma.masked_array(a, mask=False),
    "pandas": lambda a: pd.Series(a, index=list("wxyz")),
    "nullable": lambda a: pd.Series(a).convert_dtypes(),
    "categorical": lambda a: pd.Series(a).astype("category"),
    "index": pd.Index,
    "polars": pl.Series,
    "xarray": lambda a: xr.DataArray(a, coords={"row": list("wxyz")}),
}


@mp.model
def regression(x, y, group, data_first=False):
    a, b = mp.sample("a", mp.Normal(0, 1), shape=2), mp.sample("b", mp.Normal(0, 1))
    slope = x * b if data_first else b * x
    mp.observe("y", mp.Poisson(np.exp(a[group] + slope)), y)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("data_first", [False, True])
def test_every_form_of_data_gives_the_same_density(form, data_first):
    if form == "polars" and data_first:
        with pytest.raises(mp.ModelError, match=r"\.to_numpy\(\)"):
            regression(pl.Series(X), Y, GROUP, data_first)
        return
    model = regression(*map(FORMS[form], (X, Y, GROUP)), data_first)
    assert model.log_prob(POINT) == regression(X, Y, GROUP, data_first).log_prob(POINT)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, xr.DataArray, np.asfortranarray])
def test_a_table_times_a_vector(table):
    @mp.model
    def linear(design):
        mp.observe("y", mp.Normal(np.dot(design, mp.sample("a", mp.Normal(0, 1), shape=2)), 1), Y)

    design, point = np.column_stack([X, GROUP]), {"a": POINT["a"]}
    assert linear(table(design)).log_prob(point) == linear(design).log_prob(point)


def test_a_data_frame_cannot_do_the_product_itself(refused):
    refused(
        lambda: pd.DataFrame(np.eye(2)) @ mp.sample("a", mp.Normal(0, 1), shape=2), ".to_numpy()"
    )


WITH_A_GAP = [
    [1, np.nan, 3],
    [1, None, 3],
    np.ma.masked_array([1, 0, 3], mask=[0, 1, 0]),
    pd.Series([1, pd.NA, 3], dtype="Int64"),
    pd.Series([1, pd.NA, 3]),
    pd.Series([1, None, 3], dtype="category"),
    pl.Series([1, None, 3]),
    xr.DataArray([1, np.nan, 3]),
]


@pytest.mark.parametrize("y", WITH_A_GAP)
def test_a_missing_observation_is_refused(refused, y):
    refused(
        lambda: mp.observe("y", mp.Normal(mp.sample("mu", mp.Normal(0, 1)), 1), y),
        "'y'",
        "position 1",
    )


@pytest.mark.parametrize("x", WITH_A_GAP)
def test_a_missing_predictor_is_refused(refused, x):
    def model():
        mp.observe("y", mp.Normal(mp.sample("b", mp.Normal(0, 1)) * x, 1), [1, 2, 3])

    refused(model, "'y'", "position 1")


def test_a_gap_that_the_model_steps_around_is_legal():
    @mp.model
    def imputed(x):
        filled = np.where(np.isnan(x), mp.sample("gap", mp.Normal(0, 1)), x)
        mp.observe("y", mp.Normal(filled, 1), [1, 2, 3])

    assert imputed(np.array([1, np.nan, 3])).log_prob({"gap": 2}) == pytest.approx(-5.675754)


MEANS = pd.Series([1.0, 2, 3], index=list("abc"))


def test_a_one_column_table_is_refused(refused):
    refused(
        lambda: mp.observe("y", mp.Normal(MEANS.to_numpy(), 1), MEANS.to_frame()), "(3,)", "(3, 1)"
    )


def test_differing_indexes_are_refused(refused):
    def latent():
        return mp.sample("b", mp.Normal(0, 1))

    indexes = "['a', 'b', 'c']", "['c', 'b', 'a']"
    refused(lambda: mp.observe("y", mp.Normal(MEANS, 1), MEANS[::-1]), "'y'", *indexes)
    refused(lambda: mp.observe("y", mp.Normal(np.exp(latent() * MEANS), 1), MEANS[::-1]), *indexes)
    refused(
        lambda: mp.observe(
            "y", mp.Normal(np.dot(MEANS.to_frame(), latent()[None]), 1), MEANS[::-1]
        ),
        *indexes,
    )
    refused(lambda: latent() * MEANS + MEANS[::-1], *indexes)
    refused(lambda: mp.Normal(MEANS, np.exp(latent())).log_prob(MEANS[::-1]), *indexes)
    aligned = mp.model(lambda: mp.observe("y", mp.Normal(MEANS, 1), MEANS[::-1].loc[MEANS.index]))()
    assert aligned.log_prob({}) == pytest.approx(-2.756816, abs=1e-6)


def test_transposed_dimensions_are_refused(refused):
    grid = xr.DataArray(np.arange(4.0).reshape(2, 2), dims=("row", "column"))
    refused(lambda: mp.observe("y", mp.Normal(grid, 1), grid.T), "'row'", "'column'")


def test_dates_are_refused_with_a_remedy(refused):
    dates = pd.Series(pd.date_range("2020-01-01", periods=3))
    refused(lambda: mp.sample("b", mp.Normal(0, 1)) * dates, "mp.standardize")


def test_labels_reach_the_summary_and_arviz():
    @mp.model
    def labelled():
        effect = mp.sample("effect", mp.Normal(0, 1), dims={"city": pd.Index(["Oslo", "Київ"])})
        mp.deterministic("double", 2 * effect, dims="city")
        mp.observe("y", mp.Normal(effect, 1), [0.1, 0.2], dims=["city"])

    fit = labelled().fit(seed=1)
    assert list(fit.summary().index) == [
        "effect[Oslo]",
        "effect[Київ]",
        "double[Oslo]",
        "double[Київ]",
    ]
    assert list(fit.to_arviz().observed_data["y"].coords["city"].values) == ["Oslo", "Київ"]


def test_a_table_in_another_order_than_dims_is_refused(refused):
    names, y = ["a", "b", "c"], pd.Series([3.0, 2.0, 1.0], index=["c", "b", "a"])

    def effects():
        return mp.sample("effect", mp.Normal(0, 1), dims={"group": names})

    refused(lambda: mp.observe("y", mp.Normal(2 * effects(), 1), y), "'y'", "different indexes")
    refused(lambda: mp.observe("y", mp.Normal(0, 1), y, dims={"group": names}), "different indexes")
    refused(lambda: mp.sample("z", mp.Normal(y, 1), dims={"group": names}), "different indexes")
    for aligned in y.loc[names], y.reset_index(drop=True):
        mp.model(lambda y: mp.observe("y", mp.Normal(effects(), 1), y))(aligned)


def test_labels_follow_group_codes_updates_in_place_and_scans(refused):
    codes, y = pd.Series([0, 1, 1]), pd.Series([3.0, 2.0, 1.0], index=[2, 1, 0])

    def effects(n):
        return mp.sample("effect", mp.Normal(0, 1), shape=n)

    def updated():
        mean = effects(3)
        mean += codes
        mp.observe("y", mp.Normal(mean, 1), y)

    refused(lambda: mp.observe("y", mp.Normal(effects(2)[codes], 1), y), "different indexes")
    refused(updated, "different indexes")
    refused(lambda: mp.scan(lambda c, x: (c, None), effects(1), (codes, y)), "different indexes")


def test_observed_labels_come_back_as_integers():
    @mp.model
    def labelled():
        kind = mp.observe("kind", mp.Bernoulli(0.5), [1, 1, 0])
        mp.factor("f", mp.sample("x", mp.Normal(0, 1), shape=2)[kind])

    assert labelled().target().logp_and_grad([0, 0])[1].tolist() == [1, 2]


def test_a_black_box_keeps_and_fingerprints_the_data_in_dicts_and_tuples():
    @mp.model
    def boxed(data):
        box = mp.blackbox(lambda x, data: x * data["y"][0].sum())
        mp.factor("f", box(mp.sample("x", mp.Normal(0, 1)), data))

    data = {"y": (np.ones(2), "metres")}
    first, same = boxed(data), boxed(data)
    data["y"][0][:] = 3
    assert boxed(data).log_prob({"x": 1}) - first.log_prob({"x": 1}) == pytest.approx(4)
    assert first.target().fingerprint() == same.target().fingerprint()
    assert first.target().fingerprint() != boxed(data).target().fingerprint()


def test_columns_in_another_order_are_refused(refused):
    table = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]})

    def weights(*names):
        return mp.sample("w", mp.Normal(0, 1), dims={"column": names})

    def observed(mean, y):
        mp.observe("y", mp.Normal(mean, 1), y)

    refused(lambda: np.dot(table, weights("b", "a")), "different indexes")
    refused(lambda: observed(weights("a", "b") * table, table[["b", "a"]]), "different indexes")
    refused(lambda: observed(np.cumsum(np.dot(table, weights("a", "b"))), table.a[::-1]), "indexes")
    mp.model(lambda: observed(weights("a", "b") * table, table.add_prefix("next ")))()

"""What a model learns from the fitted data is kept for other data, and in files."""

import datetime
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from checks import assert_mean
from scipy import stats

import minippl as mp
from minippl.results import plain

RNG = np.random.default_rng(1)
TABLE = pd.DataFrame({"site": np.tile(["c", "a", "b"], 20), "x": RNG.normal(200, 15, 60)})
TABLE["y"] = RNG.normal(TABLE["x"] / 15 + np.tile([2, -2, 0], 20))
X = TABLE["x"].to_numpy()


@mp.model
def sites(table):
    site, x = mp.index("site", table["site"]), mp.standardize("x", table["x"])
    effect = mp.sample("effect", mp.Normal(13, 3), dims="site")
    mp.deterministic("contrast", effect[2] - effect[0])
    mean = mp.deterministic("mean", effect[site] + mp.sample("slope", mp.Normal(0, 2)) * x)
    mp.observe("y", mp.Normal(mean, 1), table["y"] if "y" in table else None)  # noqa: SIM401


@pytest.fixture(scope="module")
def fit():
    return sites(TABLE).fit(seed=1)


@pytest.fixture(scope="module")
def loaded(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("memory") / "fit.nc"
    fit.save(path)
    return mp.load(path)


def mean_at(fit, code, x):
    return fit["effect"][..., code] + fit["slope"] * (x - X.mean()) / X.std()


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, dict])
def test_new_rows_get_the_fitted_codes_centre_and_scale(fit, loaded, make):
    model = sites(make({"site": ["c", "Z", "b"], "x": [230.0, 230.0, 240.0]}))
    for result in (fit, loaded, pickle.loads(pickle.dumps(fit))):
        new = result.predict(model, seed=1)
        assert np.allclose(new["mean"][..., 0], mean_at(fit, 2, 230))
        assert np.allclose(new["mean"][..., 2], mean_at(fit, 1, 240))
        assert np.array_equal(new["effect"][..., :3], fit["effect"])
    assert_mean((new["effect"][..., 3] - 13) ** 2, 9, 0.4)


def test_one_row_is_scored_though_it_could_not_be_fitted(loaded):
    model = sites(TABLE.iloc[[4]])
    exact = stats.norm.logpdf(TABLE["y"][4], mean_at(loaded, 0, X[4]))
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert np.allclose(loaded.log_likelihood(copy)["y"][..., 0], exact)
    with pytest.raises(mp.ModelError, match="index 2 is out of bounds"):
        model.fit()


def test_scores_do_not_depend_on_the_order_of_the_rows(fit):
    held = TABLE[:9].assign(site=list("cabzyxcab"))
    order = np.random.default_rng(2).permutation(9)
    terms, shuffled = (fit.log_likelihood(sites(x))["y"] for x in (held, held.iloc[order]))
    assert np.allclose(terms[..., order], shuffled)


def test_remembered_levels_and_knots_survive_a_file(tmp_path):
    @mp.model
    def dummies(table):
        levels = mp.remember("levels", table["site"].unique())
        low, high = mp.remember("range", (table["x"].min(), table["x"].max()))
        columns = [*(table["site"] == x for x in levels[1:]), (table["x"] - low) / (high - low)]
        beta = mp.sample("beta", mp.Normal(0, 5), shape=len(columns))
        mean = mp.deterministic("mean", 13 + np.column_stack(columns) @ beta)
        mp.observe("y", mp.Normal(mean, 1), table["y"])

    fit = dummies(TABLE).fit(seed=1)
    fit.save(tmp_path / "fit.nc")
    for rows in ([1], [5, 4]):
        new = mp.load(tmp_path / "fit.nc").predict(dummies(TABLE.iloc[rows]))
        assert np.allclose(new["mean"], fit["mean"][..., rows])


def test_later_changes_to_a_table_do_not_reach_its_model(fit):
    table = TABLE[:6].copy()
    model = sites(table)
    table["x"] = 0.0
    assert np.allclose(fit.predict(model)["mean"], fit["mean"][..., :6])


@pytest.mark.parametrize(
    "value",
    [
        {"a": (1, 2.5, None), 3: [np.float32(2), {"x"}, range(3)]},
        np.array([[1, 2]], np.int8),
        np.array(["2020-01-02"], "M8[D]"),
        np.array(["a", None], object),
        datetime.date(2020, 1, 2),
        pd.Timestamp("2020-01-02 03:00", tz="Europe/Oslo"),
        pd.Timestamp("2020-01-02") - pd.Timestamp("2019-01-02"),
        pd.Categorical(["b", "a"], ["b", "a"], ordered=True),
        pd.Index(["a", "b"], name="site"),
        pd.to_datetime(["2020-01-02"]),
        TABLE[["x", "y"]].mean(),
        TABLE.groupby(["site", TABLE["x"] > 200]).mean(),
        pl.Series("site", ["a", "b"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_values_come_back_with_their_types(value):
    again = plain.unpack(json.loads(json.dumps(plain.pack(value))))
    assert type(again) is type(value) and repr(again) == repr(value)


@pytest.mark.parametrize(
    ("column", "labels", "codes"),
    [
        (pd.Categorical(["low", "high"], ["none", "low", "high"]), ["low", "high"], [0, 1]),
        (pl.Series(["low", "high"], dtype=pl.Enum(["low", "high"])), ["low", "high"], [0, 1]),
        (pl.Series(["b", "a"], dtype=pl.Categorical), ["a", "b"], [1, 0]),
        (np.array([10, 9, 10]), [9, 10], [1, 0, 1]),
        ([("b", 1), ("a", 2)], ["a, 2", "b, 1"], [1, 0]),
        (pd.DataFrame({"home": ["b", "c"], "away": ["a", "b"]}), ["a", "b", "c"], [[1, 0], [2, 1]]),
    ],
)
def test_a_column_gives_its_codes_and_ordered_labels(column, labels, codes):
    model = mp.model(lambda: mp.deterministic("codes", mp.index("group", column)))()
    assert model.description.coords["group"].tolist() == labels
    assert model.prior_predictive(1)["codes"][0].tolist() == codes


@pytest.mark.parametrize(
    ("statement", "phrase"),
    [
        (lambda: mp.index("g", ["a", np.nan]), r"'g' has a missing value at position \[1\]"),
        (lambda: mp.index("g", pd.Series([1, None], dtype="Int64")), "missing value"),
        (lambda: mp.index("g", pl.Series(["a", None])), "missing value"),
        (lambda: mp.index("g", pd.Categorical(["a", None])), "missing value"),
        (lambda: mp.index("g", ["a", 1]), "one type"),
        (lambda: mp.remember("f", np.sin), "'f' could not be saved"),
        (lambda: mp.remember("a", mp.sample("b", mp.Normal(0, 1))), "depends on a latent"),
        (lambda: [mp.standardize("x", X) for _ in "12"], "remembered twice"),
        (lambda: mp.standardize("x", [1, np.inf]), "infinite"),
        (lambda: sites(TABLE.assign(y=np.nan)), "missing"),
        (lambda: mp.observe("y", mp.Normal(mp.remember("m", 3), 1), np.nan), "missing"),
        (lambda: sites(TABLE.assign(site=[None, *TABLE["site"][1:]])), "missing"),
    ],
)
def test_bad_input_is_refused_at_once(statement, phrase):
    with pytest.raises(mp.ModelError, match=phrase):
        mp.model(statement)()


def test_columns_in_another_order_are_refused():
    @mp.model
    def wide(table):
        mp.deterministic("z", mp.standardize("X", table) * mp.sample("a", mp.Normal(0, 1)))

    fit = wide(TABLE[["x", "y"]]).fit(seed=1)
    with pytest.raises(mp.ModelError, match="same columns in the same order"):
        fit.predict(wide(TABLE[["y", "x"]]))


def test_labels_that_are_all_new_or_of_another_type(fit):
    with pytest.warns(mp.InferenceWarning, match="Every label of 'site' is new"):
        fit.predict(sites(TABLE.assign(site="site " + TABLE["site"])), draws=2)
    with pytest.raises(mp.ModelError, match="none would match"):
        fit.predict(sites(TABLE.assign(site=np.arange(60))))


@mp.model
def noisy(x, y=None, rows=None):
    size = {"shape": len(x)} if rows is None else {"dims": {"row": rows}}
    own = mp.sample("own", mp.Normal(0, 1), **size)
    mp.observe("y", mp.Normal(own + mp.sample("slope", mp.Normal(0, 1)) * x, 1), y)


def test_a_latent_for_each_row_does_not_meet_other_rows_in_silence(tmp_path):
    x, y = np.random.default_rng(3).normal(size=(2, 12))
    noisy(x, y, range(12)).fit(seed=1).save(tmp_path / "fit.nc")
    fit = mp.load(tmp_path / "fit.nc")
    for other in (noisy(x[::-1]), noisy(x, -y), noisy(x[5:], None, range(7))):
        with pytest.warns(mp.InferenceWarning, match="'own' has one element for each row of 'y'"):
            fit.predict(other, draws=2)
    for same in (noisy(x), noisy(np.r_[x, 1], None, range(13)), noisy(x[:2], None, [20, 21])):
        fit.predict(same, draws=2)


def test_a_value_for_each_group_follows_its_label_or_is_pointed_out():
    @mp.model
    def heights(table, labels_first):
        height = table.groupby("site")["height"].first()
        codes = None if labels_first else mp.index("site", table["site"])
        dims = {"site": height.index} if labels_first else "site"
        level = mp.sample("level", mp.Normal(height.to_numpy(), 1), dims=dims)
        codes = mp.index("site", table["site"]) if labels_first else codes
        mp.observe("y", mp.Normal(level[codes], 1), table.get("y"))

    table = TABLE.assign(height=TABLE["site"].map(ord) - 85.0)
    few = pd.DataFrame({"site": ["b", "Z"], "height": [13.0, 50.0]})
    every = pd.concat([table[["site", "height"]], few], ignore_index=True)
    fit = heights(table, True).fit(seed=1)
    for new in (few, every):
        assert_mean(fit.predict(heights(new, True), seed=1)["y"][..., -1], 50, 0.06)
    with pytest.raises(mp.ModelError, match="has an array with a value for each site"):
        fit.predict(heights(few, False))
    with pytest.warns(mp.InferenceWarning, match="4 values is paired with 'site' by position"):
        fit.predict(heights(every, False), draws=1)


DAYS = pd.Series(pd.to_datetime(["2020-01-01", "2020-01-05", None]))


@pytest.mark.parametrize(
    "column",
    [
        DAYS,
        DAYS.dt.tz_localize("Asia/Tokyo"),
        DAYS - DAYS[0],
        DAYS.to_numpy().astype("M8[D]"),
        pl.Series([datetime.date(2020, 1, 1), datetime.date(2020, 1, 5), None]),
    ],
)
def test_dates_are_standardized_in_days(column):
    model = mp.model(lambda: mp.deterministic("z", mp.standardize("day", column)))()
    assert np.allclose(model.prior_predictive(1)["z"][0], [-1, 1, np.nan], equal_nan=True)
    assert model.description.remembered["day"]["scale"] == 2

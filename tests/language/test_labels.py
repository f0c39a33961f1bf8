"""A labelled value is never read by position, equal labels match, and a gap is never a group."""

import datetime
import decimal
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import minippl as mp

DAYS = pd.date_range("2024-03-01", periods=2)
TOKYO = DAYS.tz_localize("Asia/Tokyo")
PAIRS = pd.MultiIndex.from_arrays


@mp.model
def levels(labels):
    mp.sample("level", mp.Normal(0, 1), dims={"cell": labels})


def fit_of(model, values=(10.0, 20.0)):
    draws = {"level": np.tile(values, (1, 4, 1))}
    return mp.Fit(draws=draws, description=model.description, predictor=model.predictor)


EQUAL = {
    "floats": ([1, 2], [1.0, 2.0]),
    "float32": (np.array([0.1, 0.2], np.float32), [0.1, 0.2]),
    "large integers": ([2**60, 2**60 + 1], np.array([2**60, 2**60 + 1], np.uint64)),
    "nullable": (pd.array([1, 2], "Int64"), pl.Series([1.0, 2.0])),
    "decimals": ([decimal.Decimal("1.50"), decimal.Decimal("20.00")], [1.5, 20]),
    "truths": ([False, True], [0, 1]),
    "mixed": (["a", 1], ["a", 1.0]),
    "bytes": (np.array([b"a", b"b"]), ["a", "b"]),
    "accents": (["Li\u00e8ge", "b"], ["Lie\u0300ge", "b"]),
    "categorical": (pd.Categorical(["b", "a"]), pl.Series(["b", "a"], dtype=pl.Categorical)),
    "pairs": (PAIRS([["a", "b"], [1, 2]]), [("a", 1.0), ("b", np.float32(2))]),
    "pairs with dates": (PAIRS([["a", "b"], DAYS]), list(zip("ab", DAYS.date))),
    "pairs with zones": (PAIRS([["a", "b"], TOKYO]), list(zip("ab", TOKYO.tz_convert("UTC")))),
    "dates": (DAYS, DAYS.date),
    "datetimes": (DAYS.to_pydatetime(), DAYS.to_numpy().astype("M8[D]")),
    "polars dates": (DAYS.as_unit("ns"), pl.Series(DAYS.date.tolist())),
    "zones": (TOKYO, TOKYO.tz_convert("America/Lima")),
    "polars zones": (TOKYO, pl.Series(TOKYO.to_pydatetime().tolist())),
    "xarray zones": (xr.DataArray([0, 0], coords={"day": TOKYO}).day, TOKYO),
    "durations": (pd.to_timedelta([1, 36], "h"), [datetime.timedelta(hours=h) for h in (1, 36)]),
    "numpy durations": (pd.to_timedelta([1, 36], "h"), np.array([1, 36], "m8[h]")),
    "bins": (pd.interval_range(0, 2), pd.interval_range(0.0, 2.0)),
    "periods": (pd.period_range("2024-01", periods=2, freq="M"), ["2024-01", "2024-02"]),
}


@pytest.mark.parametrize("kind", EQUAL)
def test_equal_labels_match(kind):
    for fitted, given in EQUAL[kind], EQUAL[kind][::-1]:
        predicted = fit_of(levels(fitted)).predict(levels(given[::-1]))["level"]
        assert predicted[0, 0].tolist() == [20, 10]


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (["007", "008"], [7, 8]),
        (TOKYO, DAYS),
        (DAYS, [0, 1]),
        (PAIRS([["a", "b"], [1, 2]]), PAIRS([[1, 2], ["a", "b"]])),
    ],
)
def test_labels_of_another_kind_are_refused(fitted, given):
    with pytest.raises(mp.ModelError, match="none would match"):
        fit_of(levels(fitted)).predict(levels(given))


def test_labels_that_differ_stay_apart():
    with pytest.warns(mp.InferenceWarning, match="looks like the fitted '1'"):
        predicted = fit_of(levels(["1", "1.1"])).predict(levels(["1.0", "1", "1.10"]))["level"]
    assert (predicted[0, 0] > 9).tolist() == [False, True, False]


@pytest.mark.parametrize(("fitted", "given"), [(["Oslo", "b"], ["oslo "]), ([0.3, 1], [0.1 + 0.2])])
def test_a_new_label_that_looks_like_a_fitted_one_is_pointed_out(fitted, given):
    with pytest.warns(mp.InferenceWarning, match="looks like the fitted"):
        fit_of(levels(fitted)).predict(levels(given))


def test_dates_that_were_kept_in_utc_match_with_a_notice():
    fit = fit_of(levels(TOKYO.tz_convert("UTC").tz_localize(None)))
    with pytest.warns(mp.InferenceWarning, match="taken to be in UTC"):
        assert fit.predict(levels(TOKYO[::-1]))["level"][0, 0].tolist() == [20, 10]


def test_dates_keep_their_zone_in_summaries_and_files(tmp_path):
    levels(TOKYO).fit(seed=1).save(tmp_path / "fit.nc")
    fit = mp.load(tmp_path / "fit.nc")
    assert fit.summary().index[0] == "level[2024-03-01 00:00:00+09:00]"
    second = [datetime.datetime(2024, 3, 2, tzinfo=zoneinfo.ZoneInfo("Asia/Tokyo"))]
    assert np.array_equal(fit.predict(levels(second))["level"], fit["level"][..., 1:])


@pytest.mark.parametrize(
    "labels",
    [
        ["a", np.nan],
        pd.array(["a", pd.NA]),
        pd.Categorical(["a", None]),
        pl.Series(["a", None]),
        pd.to_datetime(["2024-03-01", None]),
        PAIRS([["a", "a"], [1, None]]),
    ],
)
def test_a_missing_label_is_refused(refused, labels):
    refused(lambda: levels(labels), "'cell'", "missing value at position 1")


def test_a_gap_that_became_text_is_pointed_out():
    with pytest.warns(mp.InferenceWarning, match="'nan', which looks like a missing value"):
        levels(np.unique(np.array(["a", np.nan])))


# Values given to init= and log_prob


@mp.model
def grid(rows=("a", "b"), columns=(2020, 2021)):
    mp.sample("x", mp.Normal([[0, 1], [2, 3]], 1), dims={"row": rows, "column": columns})


TABLE = pd.DataFrame([[0.0, 1], [2, 3]], index=["a", "b"], columns=[2020, 2021])
LABELLED = xr.DataArray(TABLE, dims=("row", "column"))


@pytest.mark.parametrize(
    "value",
    [
        TABLE.iloc[::-1, ::-1],
        TABLE.reset_index(drop=True),
        LABELLED.T[::-1],
        LABELLED.drop_vars(["row", "column"]).T,
    ],
)
def test_a_labelled_value_is_read_by_its_labels(value):
    assert grid().log_prob({"x": value}) == grid().log_prob({"x": TABLE.to_numpy()})
    assert grid().target().unconstrain({"x": value}).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("kind", ["floats", "pairs", "dates", "zones"])
def test_start_values_are_read_by_their_labels(kind):
    fitted, given = EQUAL[kind]
    value = pd.Series([1.0, 2.0], index=pd.Index(given))[::-1]
    assert levels(fitted).target().unconstrain({"level": value}).tolist() == [1, 2]


def test_a_column_of_a_summary_can_start_a_fit():
    means = pd.Series([2.0, 1.0], index=["level[b]", "level[a]"])
    assert levels(["a", "b"]).target().unconstrain({"level": means}).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("labels", "index", "phrase"),
    [
        (["a", "b"], ["a", "c"], "no entry for the label 'b'"),
        (["a"], ["c"], "no entry for the label 'a'"),
        (["a", "b"], ["a", "b", "a"], "repeats a label"),
        ([1, 0], pd.RangeIndex(2), "same numbers in another order"),
    ],
)
def test_a_value_whose_labels_do_not_fit_is_refused(labels, index, phrase):
    value = pd.Series(1.0, index=index)
    with pytest.raises(mp.ModelError, match=phrase):
        levels(labels).log_prob({"level": value})
    with pytest.raises(mp.ModelError, match=phrase):
        levels(labels).fit(init={"level": value})


def test_a_latent_has_the_labels_of_its_parameters(refused):
    @mp.model
    def guessed(means):
        return mp.sample("level", mp.Normal(means, 1))

    means = pd.Series([1.0, 2.0], index=["a", "b"])
    assert guessed(means).target().unconstrain({"level": means[::-1]}).tolist() == [1, 2]
    refused(lambda: guessed(means) + means[::-1], "different indexes")
    with pytest.raises(mp.ModelError, match="had other labels when it was fitted"):
        fit_of(guessed(means)).predict(guessed(means[::-1]))


# Labelled data inside a model


@pytest.mark.parametrize(
    ("labels", "index"),
    [
        ([2020, 2021], [2021, 2020]),
        ([0, 1], [1, 0]),
        (DAYS, DAYS[::-1]),
        (TOKYO, TOKYO[::-1]),
        (PAIRS([["a", "b"], [1, 2]]), PAIRS([["b", "a"], [2, 1]])),
        (["a", "b"], ["b", "c"]),
        (["a", "b"], pd.CategoricalIndex(["b", "a"])),
    ],
)
def test_data_in_another_order_than_dims_are_refused(refused, labels, index):
    def model(index):
        level = mp.sample("level", mp.Normal(0, 1), dims={"cell": labels})
        mp.observe("y", mp.Normal(level, 1), pd.Series([1.0, 2.0], index=index))

    refused(lambda: model(index), "different indexes")
    mp.model(model)(labels)
    mp.model(model)(None)


def test_shuffled_rows_may_meet_a_dimension_that_only_counts_them():
    y = pd.Series([1.0, 2.0], index=[1, 0])
    mp.model(lambda: mp.observe("y", mp.Normal(0, 1), y, dims={"row": range(2)}))()


def x():
    return mp.sample("x", mp.Normal(0, 1), dims={"row": ["a", "b"], "column": [2020, 2021]})


CODES = pd.Series([0, 1], index=[7, 8])


@pytest.mark.parametrize(
    "clash",
    [
        lambda: x() + TABLE.iloc[:, ::-1],
        lambda: x() + LABELLED.drop_vars(["row", "column"]).T,
        lambda: x()[CODES, 0] + CODES[::-1],
        lambda: x()[CODES, CODES[::-1]],
        lambda: x()[CODES] + TABLE.set_axis([7, 8]).iloc[:, ::-1],
        lambda: x()[:, CODES] + CODES[::-1],
        lambda: np.dot(pl.DataFrame({"b": [1.0], "a": [2.0]}), x()),
        lambda: mp.deterministic("d", np.ones(2) @ x() @ np.eye(2), dims="row") + TABLE[2020][::-1],
        lambda: x()[:, 0] + TABLE[2020][::-1],
        lambda: x().sum(axis=1) + TABLE[2020][::-1],
        lambda: x().T + TABLE.T[::-1],
    ],
)
def test_labels_follow_a_latent_through_its_operations(refused, clash):
    refused(clash, "paired")


COVARIANCE = pd.DataFrame([[1.0, 0], [0, 4]], index=["a", "b"], columns=["a", "b"])
CHANCES = pd.DataFrame([[0.1, 0.9], [0.5, 0.5]], index=["a", "b"])
Y = pd.Series([0.0, 1.0], index=["a", "b"])


@pytest.mark.parametrize(
    "dist",
    [
        lambda: mp.MultivariateNormal(np.zeros(2), COVARIANCE),
        lambda: mp.Categorical(CHANCES),
        lambda: mp.Categorical(logits=CHANCES * mp.sample("b", mp.Normal(0, 1))),
        lambda: mp.Mixture(CHANCES, mp.Normal([0, 1], 1)),
        lambda: mp.Mixture([0.5, 0.5], mp.Normal(CHANCES, 1)),
        lambda: mp.Mixture([0.5, 0.5], [mp.Normal(Y, 1), mp.Normal(0, 1)]),
        lambda: mp.Truncated(mp.Normal(Y, 1), -1),
        lambda: mp.Ordered(mp.Normal(Y, 1)),
    ],
)
def test_the_labels_of_any_parameter_must_be_those_of_the_data(refused, dist):
    mp.model(lambda: mp.observe("y", dist(), Y))()
    refused(lambda: mp.observe("y", dist(), Y.set_axis(["b", "a"])), "different indexes")


def test_a_covariance_must_be_in_the_order_of_the_mean(refused):
    refused(lambda: mp.sample("x", mp.MultivariateNormal(Y[::-1], COVARIANCE)), "different indexes")


@pytest.mark.parametrize(
    "pair",
    [
        np.inner,
        np.vdot,
        lambda a, b: np.einsum("i,i", a, b),
        lambda a, b: np.column_stack([a, b]),
        lambda a, b: np.linalg.solve(COVARIANCE.loc[b.index, b.index], a),
        lambda a, b: mp.solve_triangular(COVARIANCE.loc[b.index, b.index], a),
        lambda a, b: mp.logsumexp(a, b=b),
        lambda a, b: a.fill(b),
    ],
)
def test_functions_that_pair_elements_refuse_another_order(refused, pair):
    def model(data):
        pair(mp.sample("x", mp.Normal(0, 1), dims={"row": ["a", "b"]}), data)

    mp.model(model)(Y)
    refused(lambda: model(Y[::-1]), "different indexes")


# The code -1

GAP = pd.Series(["a", "b", None, "a"])


@pytest.mark.parametrize(
    "codes",
    [
        pd.factorize(GAP)[0],
        pd.factorize(GAP)[0].tolist(),
        GAP.astype("category").cat.codes,
        pd.Index(["a", "b"]).get_indexer(["a", "b", "unseen", "a"]),
        pl.Series([0, 1, None, 0]).fill_null(-1),
    ],
)
@pytest.mark.parametrize(
    "pick",
    [
        lambda level, codes: level[codes],
        lambda level, codes: np.take(1 + 2 * level, codes),
        lambda level, codes: mp.take(level, codes),
        lambda level, codes: (np.ones((3, 1)) * level)[:, codes].sum(axis=0),
    ],
)
def test_a_missing_category_is_refused(refused, codes, pick):
    def model(y):
        level = mp.sample("level", mp.Normal(0, 1), dims={"group": ["a", "b"]})
        mp.observe("y", mp.Normal(pick(level, codes), 1), y)

    for y in np.zeros(4), None:
        refused(lambda y=y: model(y), "'y'", "-1 at position 2", "'b'")


@mp.model
def picking(pick, labels=None):
    size = {"shape": 4} if labels is None else {"dims": {"group": labels}}
    mp.factor("f", pick(mp.sample("level", mp.Normal(0, 1), **size)))


@pytest.mark.parametrize(
    ("codes", "labels"),
    [
        (np.array([0, 1, -1, 2, 3]), None),
        (pd.Categorical(["a", None], categories=list("abcd")).codes, list("abcd")),
        (np.array([0, 0, -1]), list("abcd")),
        (np.array([0, 0, -1]), None),
        (pd.Series([0, -1]), None),
        (np.array([2, 0, -1, 1]), list("abcd")),
        (pd.Series([0, -1]), list("abcd")),
        (pd.Index(list("abcd")).get_indexer(["unseen"]), list("abcd")),
    ],
)
def test_what_may_be_a_missing_category_is_pointed_out(codes, labels):
    with pytest.warns(mp.InferenceWarning, match="pandas's code for a missing"):
        picking(lambda level: level[codes], labels)


@pytest.mark.parametrize("labels", [["a", "unseen"], ["unseen"], ["c", "a", "unseen", "b"]])
def test_an_unknown_label_among_a_few_new_rows_is_pointed_out(labels):
    @mp.model
    def new_rows(codes):
        mp.observe("y", mp.Normal(mp.sample("level", mp.Normal(0, 1), shape=4)[codes], 1), None)

    new_rows(np.arange(4) - 1)
    with pytest.warns(mp.InferenceWarning, match="pandas's code for a missing"):
        new_rows(pd.Index(list("abcd")).get_indexer(labels))


def test_a_gap_among_the_codes_that_a_scan_steps_through_is_pointed_out():
    def stepping(codes):
        return lambda level: mp.scan(lambda total, code: (total + level[code], None), 0.0, codes)[0]

    picking(stepping(np.arange(4) - 1), list("abcd"))
    with pytest.warns(mp.InferenceWarning, match="-1 at position 2"):
        picking(stepping(np.array([0, 1, -1, 2, 3])), list("abcd"))


def test_a_gap_that_a_python_loop_meets_is_pointed_out():
    with pytest.warns(mp.InferenceWarning, match="pandas's code for a missing"):
        picking(lambda level: sum(level[code] for code in np.array([0, -1])), list("abcd"))


MASKED = np.array([0, 1, -1, 2, 3])


@pytest.mark.parametrize("labels", [None, list("abcd"), pd.date_range("2024-03-01", periods=4)])
@pytest.mark.parametrize(
    "pick",
    [
        lambda level: level[-1],
        lambda level: level[np.array([0, -1])],
        lambda level: level[np.arange(4) - 1],
        lambda level: level[np.array([0, 1, 1, 2, 3]) - 1],
        lambda level: level[np.array([-1, -2, 3])],
        lambda level: np.where(MASKED >= 0, level[MASKED], 0),
        lambda level: level[MASKED] * (MASKED >= 0),
        lambda level: level[MASKED][MASKED >= 0],
        lambda level: np.append(level, 0)[MASKED],
    ],
)
def test_an_honest_index_of_minus_one_works(pick, labels):
    level = np.array([1.0, 2.0, 4.0, 8.0])
    prior = picking(lambda level: 0 * level, labels).log_prob({"level": level})
    found = picking(pick, labels).log_prob({"level": level})
    assert found - prior == pytest.approx(np.sum(pick(level)))


# Ready-made models


def test_ready_made_models_read_the_labels_of_any_table():
    y = np.arange(4.0)
    zoned = mp.models.hierarchical_means(y, pl.Series(TOKYO.repeat(2).to_pydatetime().tolist()))
    assert zoned.description.coords["group"].tolist() == [str(day) for day in TOKYO]
    regression = mp.models.linear_regression(LABELLED, TABLE[2020])
    assert regression.description.coords["predictor"].tolist() == [2020, 2021]
    with pytest.raises(mp.ModelError, match="indexes of X and y differ"):
        mp.models.linear_regression(LABELLED, TABLE[2020][::-1])
    with pytest.raises(mp.ModelError, match=r"x_new has \[2021, 2020\]"):
        mp.models.gaussian_process(TABLE, TABLE[2020], TABLE.iloc[:, ::-1])

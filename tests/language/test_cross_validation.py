"""Leave-one-out and K-fold scores, against a regression whose answers have a closed form."""

import arviz
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import minippl as mp
from minippl.results.groups import has_data_tree
from minippl.results.loo import Refitter
from minippl.results.scores import stacking_weights

RNG = np.random.default_rng(1)
CLEAN = pd.DataFrame({"x": RNG.normal(size=12), "group": list("abcd") * 3})
CLEAN["y"] = RNG.normal(1 + 2 * CLEAN["x"])
TABLE = CLEAN.copy()
TABLE.loc[5, ["x", "y"]] = 5.0, -5.0


@mp.model
def line(table, width=3.0):
    level, slope = mp.sample("beta", mp.Normal(0, [3.0, width]))
    mp.observe("y", mp.Normal(level + slope * np.asarray(table["x"]), 1), table["y"])


@mp.model
def grouped(table):
    group = mp.index("group", table["group"])
    effect = mp.sample("effect", mp.Normal(mp.sample("mean", mp.Normal(0, 3)), 1), dims="group")
    mp.observe("y", mp.Normal(effect[group], 2), table["y"])


def covariance_of_line(table):
    return 9 + 9 * np.outer(table["x"], table["x"]) + np.eye(len(table))


def exact(covariance, y, folds):
    """The density of each row given those of the other folds."""
    y, found = np.asarray(y), []
    for row, fold in enumerate(folds):
        kept = np.asarray(folds) != fold
        gain = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept, row])
        spread = np.sqrt(covariance[row, row] - gain @ covariance[kept, row])
        found.append(stats.norm.logpdf(y[row], gain @ y[kept], spread))
    return np.array(found)


def assert_score(score, truth, max_error=0.12):
    assert score.pointwise_mcse.max() < max_error
    assert np.all(np.abs(score.pointwise - truth) < 4.5 * score.pointwise_mcse)
    assert score.elpd == pytest.approx(score.pointwise.sum())


@pytest.fixture(scope="module")
def fit():
    return line(TABLE).fit(seed=1)


@pytest.fixture(scope="module")
def score(fit):
    return fit.loo()


def test_leave_one_out_refits_an_outlier_and_is_exact(fit, score):
    truth = exact(covariance_of_line(TABLE), TABLE["y"], range(12))
    assert 5 in score.refitted and score.pareto_k[5] > 0.7
    assert_score(score, truth, max_error=0.2)
    assert score.se == pytest.approx(np.sqrt(12 * score.pointwise.var()))
    assert "y[5]" in repr(score)
    with pytest.warns(mp.InferenceWarning, match=r"Pareto k is above 0.7.*y\[5\]"):
        assert fit.loo(refit=False).pointwise[5] > truth[5] + 1


def test_k_fold_with_a_fold_for_each_row_is_leave_one_out():
    score = mp.kfold(line, TABLE, folds=12, seed=1)
    assert 5 in score.refitted
    assert_score(score, exact(covariance_of_line(TABLE), TABLE["y"], range(12)))


def test_folds_do_not_depend_on_the_order_of_the_rows_or_the_kind_of_table():
    order = np.random.default_rng(2).permutation(12)
    score = mp.kfold(line, CLEAN, folds=3, seed=1)
    assert_score(score, exact(covariance_of_line(CLEAN), CLEAN["y"], score.folds))
    shuffled = CLEAN.iloc[order].to_dict("list")
    for table in (shuffled, pl.DataFrame(shuffled)):
        assert np.array_equal(mp.kfold(line, table, 3, seed=1).pointwise, score.pointwise[order])


def test_groups_are_held_out_whole_and_scored_as_new():
    score = mp.kfold(grouped, CLEAN, groups="group", seed=1)
    codes = np.arange(12) % 4
    covariance = 9 + np.equal.outer(codes, codes) + 4 * np.eye(12)
    assert_score(score, exact(covariance, CLEAN["y"], codes))


def test_rows_that_are_split_among_statements_are_scored():
    @mp.model
    def split(table):
        level, slope = mp.sample("beta", mp.Normal(0, 3), shape=2)
        for name, rows in {"low": table[table["x"] < 0], "high": table[table["x"] >= 0]}.items():
            mp.observe(name, mp.Normal(level + slope * rows["x"].to_numpy(), 1), rows["y"])

    score = mp.kfold(split, TABLE, folds=12, seed=1)
    assert 5 in score.refitted
    assert_score(score, exact(covariance_of_line(TABLE), TABLE["y"], score.folds))


def test_scores_find_their_rows_when_the_model_sorts_them():
    score = mp.kfold(lambda rows: line(rows.sort_values("x")), CLEAN, folds=3, seed=1)
    assert_score(score, exact(covariance_of_line(CLEAN), CLEAN["y"], score.folds))


def test_a_refit_lifts_the_bound_that_the_left_out_observation_set():
    y = np.array([0.5, 0.7, 1.0, 1.1, 3.0])

    @mp.model
    def bounded():
        mp.observe("y", mp.Uniform(0, np.exp(mp.sample("top", mp.Uniform(0, 5)))), y)

    def evidence(count, largest):
        return (largest**-count - np.exp(-5.0 * count)) / count

    model = bounded()
    refit = Refitter(
        model.predictor, model.description, {"method": "rwmh"}, np.random.default_rng(1)
    )
    found = refit.log_density({"y": y == 3}, {})
    assert abs(found.value - np.log(evidence(5, 3.0) / evidence(4, 1.1))) < 4 * found.error < 0.8


def test_a_point_of_a_process_is_left_out_given_the_others():
    x, bump = np.linspace(0, 5, 15), 1.0 * (np.arange(15) == 7)
    y = np.sin(x) + 2 * bump

    @mp.model
    def curve():
        mean = mp.sample("height", mp.Normal(0, 5)) * bump
        mp.observe("y", mp.GaussianProcess(mp.kernels.ExpQuad(1.0), x, mean, noise=0.2), y)

    covariance = np.exp(-((x[:, None] - x) ** 2) / 2) + np.diag(0.04 + 25 * bump)
    score = curve().fit(seed=1).loo()
    assert 7 in score.refitted
    assert_score(score, exact(covariance, y, range(15)))


def test_a_loaded_fit_scores_alone_and_refits_with_its_model(fit, score, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    with pytest.warns(mp.InferenceWarning, match="Pass the model"):
        assert np.array_equal(loaded.loo().pareto_k, score.pareto_k)
    assert np.allclose(loaded.loo(line(TABLE)).pointwise, score.pointwise)
    with pytest.raises(mp.ModelError, match="data that were fitted"):
        loaded.loo(line(CLEAN))


def test_a_comparison_pairs_observations_whatever_their_order(score):
    flat = line(TABLE[::-1], 0.01).fit(seed=1)
    table = mp.compare({"line": score, "flat": flat}, by="loo")
    difference = score.pointwise - flat.loo().pointwise[::-1]
    assert list(table.index) == ["flat", "line"]
    assert table.loc["line", "elpd_diff"] == pytest.approx(difference.sum())
    assert table.loc["line", "se_diff"] == pytest.approx(np.sqrt(12 * difference.var()))
    with pytest.raises(mp.ModelError, match="observed different data"):
        mp.compare({"line": score, "other": line(CLEAN, 0.01).fit(seed=1)}, by="loo")


def test_ctrl_c_during_one_fit_ends_a_comparison(monkeypatch):
    cut_short = line(CLEAN).fit(seed=1)
    cut_short.interrupted = True
    monkeypatch.setattr(mp.Model, "fit", lambda *_, **__: cut_short)
    with pytest.raises(KeyboardInterrupt):
        mp.compare({"wide": line(CLEAN), "narrow": line(CLEAN, 0.01)}, by="loo")


def test_scores_and_stacking_weights_agree_with_arviz():
    table = pd.DataFrame(np.random.default_rng(3).normal(size=(80, 3)), columns=["x", "z", "y"])
    table["y"] += 0.7 * (table["x"] + table["z"])
    fits = {name: line(table.assign(x=table[name])).fit(seed=1) for name in "xz"}
    ours = mp.compare(fits, by="loo")
    unrounded = {"round_to": "none"} if has_data_tree() else {}
    theirs = arviz.compare({x: fit.to_arviz() for x, fit in fits.items()}, **unrounded)
    theirs = theirs.loc[ours.index]
    assert np.allclose(ours["elpd"], theirs.get("elpd_loo", theirs.get("elpd")), atol=0.06)
    assert np.allclose(ours["se_diff"], theirs["dse"], atol=0.06)
    assert np.allclose(ours["weight"], theirs["weight"], atol=0.01) and ours["weight"].min() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "scored",
    [
        lambda table, seed: line(table).fit(seed=seed).loo(),
        lambda table, seed: mp.kfold(line, table, 2, table["x"] > 0, seed=seed, refit=False),
    ],
    ids=["loo", "kfold"],
)
def test_the_error_of_the_total_is_its_spread_over_seeds(scored):
    table = pd.DataFrame(np.random.default_rng(4).normal(size=(60, 2)), columns=["x", "y"])
    scores = [scored(table, seed) for seed in range(40)]
    claimed = np.mean([score.mcse**2 for score in scores])
    squares = 39 * np.var([score.elpd for score in scores], ddof=1)
    assert 1e-4 < stats.chi2.cdf(squares / claimed, 39) < 1 - 1e-4


def test_observations_that_err_alike_add_their_errors():
    model = line(pd.DataFrame({"x": np.ones(50), "y": 1.0}))
    score = model.fit(seed=1).loo()
    assert score.mcse == pytest.approx(score.pointwise_mcse.sum())


def test_scores_of_different_kinds_or_of_one_term_are_pointed_out(score):
    with pytest.warns(mp.InferenceWarning, match="2 folds of rows and leave-one-out"):
        mp.compare({"a": score, "b": mp.kfold(line, TABLE, 2, seed=1)}, by="loo")
    with pytest.warns(mp.InferenceWarning, match="has the one term"):
        line(CLEAN[:1]).fit(seed=1).loo()


def test_a_far_outlier_leaves_the_stacking_weights_as_they_are():
    terms = np.random.default_rng(5).normal(size=(2, 30))
    shifted = terms - 5000 * (np.arange(30) == 3)
    assert np.allclose(stacking_weights(shifted), stacking_weights(terms))


def test_stacking_gives_each_model_the_share_that_it_alone_explains():
    terms = np.where(np.arange(10) < [[3], [3]], [[0], [-np.inf]], [[-np.inf], [0]])
    assert np.allclose(stacking_weights(terms), [0.3, 0.7])


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda: mp.kfold(line(CLEAN), CLEAN), "function itself"),
        (lambda: mp.kfold(line, CLEAN, folds=1), "at least 2"),
        (lambda: mp.kfold(line, CLEAN, groups="grop"), "Did you mean 'group'"),
        (lambda: mp.kfold(line, CLEAN, groups=[1, 2]), "each of 12 rows"),
        (lambda: mp.kfold(line, CLEAN, groups=[1] * 12), "two groups"),
        (lambda: mp.kfold(line, {"x": [1, 2], "y": [1]}), "one length"),
        (lambda: mp.kfold(lambda rows: None, CLEAN), "must return a model"),
        (lambda: mp.compare({"a": line(CLEAN)}, by="waic"), "Unknown criterion"),
        (lambda: mp.compare({"a": 3}, by="loo"), "a fit or its score"),
    ],
)
def test_bad_requests_are_refused_before_any_fit(call, phrase):
    with pytest.raises(mp.ModelError, match=phrase):
        call()

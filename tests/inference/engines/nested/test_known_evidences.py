import json

import numpy as np
import pytest
from checks import assert_log_z, assert_resampled_mean
from inference.engines.cubes import box, bump, drive, evidence, one_mean
from reference import race_module, reference_dir
from scipy.special import i0e

import minippl as mp
from minippl.inference.function_target import FunctionTarget
from minippl.testing import check_evidence

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    "name",
    "eggbox shells2 shells10 shells30 loggamma10 plateau radiata1 radiata2 pima1 pima2 "
    "eight_schools sn_eds sn_lcdm sn_wcdm".split(),
)
def test_the_reference_problems_are_right_by_both_estimates(name):
    truth = json.loads((reference_dir() / "evidence" / "truth.json").read_text())[name]["log_z"]
    found = evidence(race_module("evidence_minippl").PROBLEMS[name]())
    assert_log_z(found, truth)
    assert abs(found.details["shrinkage_log_z"] - truth) < 4 * found.details["shrinkage_log_z_err"]
    modes = {"eggbox": 18, "loggamma10": 4}.get(name, 2 if name.startswith("shells") else 1)
    assert len(found.modes) == modes


def test_it_passes_the_harness():
    check_evidence("nested", n_live=100)


@pytest.mark.parametrize(
    "options",
    [{}, {"importance": False}, {"importance": False, "sampler": "slice"}],
    ids=["importance", "ellipsoids", "slice"],
)
def test_the_error_matches_the_real_scatter(options):
    model = box(lambda x: bump(x, 0.5, 0.02) + np.log(2 * x[0]), 3)
    runs = [evidence(model, seed=seed, n_live=60, **options) for seed in range(40)]
    scores = np.array([run.log_z / run.log_z_err for run in runs])
    assert abs(scores.mean()) < 4 / np.sqrt(40)
    # The limits are the 0.01% and 99.99% points of a χ² with 40 degrees of freedom.
    assert 14.9 < scores @ scores < 82.1


def test_more_live_points_and_a_smaller_tolerance_buy_precision():
    few, many = (evidence(one_mean(), n_live=n) for n in (100, 1600))
    assert many.log_z_err < few.log_z_err / 2.5
    loose, tight = (evidence(one_mean(), dlogz=d).details["iterations"] for d in (1, 0.001))
    assert tight > loose + 5 * 500


def test_the_default_picks_its_sampler_and_says_which():
    small = evidence(one_mean())
    assert small.details["sampler"] == "ellipsoids"
    assert "ellipsoids" in str(small)
    large = evidence(box(lambda x: bump(x, 0.5, 0.1), 25), n_live=150)
    assert "slice" in large.details["sampler"]
    assert_log_z(large, 0, 0.05)


def test_modes_have_their_own_evidence():
    masses, centres, widths = [3, 1, 0.2], [0.2, 0.5, 0.8], [0.01, 0.03, 0.02]

    def three_bumps(x):
        bumps = [bump(x, centre, width) for centre, width in zip(centres, widths)]
        return mp.logsumexp(np.stack(bumps) + np.log(masses))

    found = evidence(box(three_bumps, 2))
    assert len(found.modes) == 3
    for mode, mass, centre in zip(found.modes, masses, centres):
        assert abs(mode.log_z - np.log(mass)) < 4 * mode.log_z_err < 0.2
        assert mode.mean["x"] == pytest.approx([centre] * 2, abs=0.005)


def test_chance_gaps_between_points_on_a_line_make_no_modes():
    model = box(lambda x: np.logaddexp(bump(x, 0.2, 0.01), bump(x, 0.8, 0.01)), 1)
    assert {len(evidence(model, seed=seed, importance=False).modes) for seed in range(10)} == {2}


def test_too_few_live_points_for_the_modes_are_reported():
    with pytest.warns(mp.InferenceWarning, match="modes for only 60 live points"):
        evidence(box(lambda x: 30 * np.cos(6 * np.pi * (x - 0.5)), 2), n_live=60)


@pytest.mark.parametrize("sampler", ["ellipsoids", "slice"])
def test_a_peak_across_the_ends_of_an_angle_is_one_mode(sampler):
    model = box(lambda x: 200 * (np.cos(2 * np.pi * x) - 1), 3, periodic=True)
    found = evidence(model, sampler=sampler)
    assert_log_z(found, 3 * np.log(i0e(200)))
    assert len(found.modes) == 1
    assert_resampled_mean(found, found.fit["x"][..., 0] > 0.5, 0.5)


def test_ellipsoids_follow_a_funnel_to_its_neck():
    def funnel(x):
        v = 30 * x[0] - 15
        return bump(v, 0, 2) + bump(x[1:], 0.5, np.exp(v / 2) / 600)

    assert_log_z(evidence(box(funnel, 6)), -np.log(30))


def test_slices_stay_exact_when_clusters_differ_in_shape():
    # The contours are thin crosses. Walks along their own cluster's axes alone gain a whole nat.
    model = box(lambda x: mp.Cauchy(0.5, 1e-3).log_prob(x), 4)
    found = evidence(model, sampler="slice", importance=False)
    assert_log_z(found, 4 * np.log(np.arctan(500) * 2 / np.pi), 0.25)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"enlarge": 0.2}, "insertion-rank test failed"),
        ({"sampler": "slice", "slices": 1}, "began"),
    ],
)
def test_a_faulty_constrained_sampler_is_caught(fault, words):
    with pytest.warns(mp.InferenceWarning) as caught:
        evidence(box(lambda x: bump(x, 0.5, 0.001), 3), **fault)
    assert any(words in str(warning.message) for warning in caught)


def test_nan_is_a_counted_rejection_and_infinity_an_error():
    with pytest.warns(mp.InferenceWarning, match="NaN at"):
        assert_log_z(evidence(box(lambda x: np.log(2 * x - 1), 1)), np.log(1 / 4))
    with pytest.raises(mp.ModelError, match=r"\+inf at x = "):
        evidence(box(lambda x: np.where(x > 0.9, np.inf, 0), 1))
    with pytest.raises(mp.ModelError, match="zero or NaN at all"):
        evidence(box(lambda x: np.where(x > 2, 0, -np.inf), 1), n_live=20)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_live": 3}, "too few"),
        ({"n_live": 10.5}, "n_live"),
        ({"dlogz": 0}, "dlogz"),
        ({"enlarge": None}, "enlarge"),
        ({"sampler": "slices"}, "Did you mean 'slice'"),
        ({"importance": "no"}, "importance"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(mp.ModelError, match=words):
        evidence(one_mean(), **options)


@pytest.mark.parametrize("sampler", ["ellipsoids", "slice"])
def test_the_result_is_the_same_however_the_work_is_split_or_sent_away(sampler):
    target = box(lambda x: np.logaddexp(bump(x, 0.3, 0.01), bump(x, 0.7, 0.02)), 3).target()
    options, sizes = {"n_live": 60, "sampler": sampler, "batch_size": 24}, []

    def remote(name, points, _seeds):
        sizes.append(len(points))
        return target.bind(name).batch(points)

    whole, records, _ = drive("nested", target, 10**9, options)
    for pace, way in (101, None), (1, remote):
        split, split_records, _ = drive("nested", target, pace, options, way)
        assert (split.log_z, split.log_z_err) == (whole.log_z, whole.log_z_err)
        for name, rows in records.items():
            np.testing.assert_array_equal(split_records[name], rows)
    assert np.mean(sizes) > 0.98 * 24


def test_the_state_does_not_grow_with_the_run():
    target = box(lambda x: bump(x, 0.5, 1e-3), 2).target()
    short, long = (drive("nested", target, 500, {"n_live": 50, "dlogz": d}) for d in (1e-4, 1e-14))
    assert len(long[1]["dead"]) > 1.5 * len(short[1]["dead"])
    assert long[2] < 1.1 * short[2]


def test_a_black_box_needs_few_calls_and_none_twice():
    seen = []

    def log_likelihood(x):
        seen.append(x.tobytes())
        return -0.5 * np.sum(((x - 0.5) / 0.02) ** 2)

    target = FunctionTarget(3, log_likelihood=log_likelihood, expensive=True)
    found = drive("nested", target, 1000, {})[0]
    assert_log_z(found, 3 * np.log(0.02 * np.sqrt(2 * np.pi)))
    assert len(set(seen)) == len(seen) < 8000

"""A mode that one run loses is found by others, or counted by symmetry, or warned of."""

import math

import numpy as np
import pytest
from inference.engines.cubes import box, bump, evidence, one_mean

import minippl as mp
from minippl.inference.engines.nested import exploration, scouting
from minippl.inference.engines.nested.losses import count_deaths, no_losses
from minippl.inference.engines.nested.symmetry import find_exchanges, group_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CENTRES = np.array([0.15, 0.4, 0.65, 0.85])


def four_lines(x):
    """It has 24 peaks, each of mass 1."""
    return bump(np.sort(x), CENTRES, 0.002)


def test_every_order_of_exchangeable_components_is_counted():
    with pytest.warns(mp.InferenceWarning, match=r"pooled: There are \d+ modes for only 40"):
        found = evidence(box(four_lines, 4), n_live=40, sampler="slice", importance_draws=8000)
    assert found.details["run_log_z"].max() < math.log(24) - 0.2
    assert abs(found.log_z - math.log(24)) < 4 * found.log_z_err < 0.15
    assert [mode.share for mode in found.modes[:24]] == pytest.approx([1 / 24] * 24, abs=0.02)
    assert "all 24 orders" in found.fit.notes[0]
    values = [four_lines(x) for x in found.points["x"][:20]]
    assert found.log_lik[:20] == pytest.approx(values)


PLACES = np.random.default_rng(0).uniform(0.1, 0.9, (40, 5))


def many_peaks(x):
    return mp.logsumexp(mp.Normal(PLACES, 0.001).log_prob(x).sum(axis=1))


def test_runs_that_keep_finding_new_modes_warn_and_widen_the_error():
    with pytest.warns(mp.InferenceWarning) as seen:
        found = evidence(box(many_peaks, 5), n_live=200, slices=10, sampler="slice")
    assert any("only one of 10 runs found" in str(x.message) for x in seen)
    assert abs(found.log_z - math.log(40)) < 4 * found.log_z_err
    assert found.log_z_err >= found.details["found_once"] > 0.1


def with_lesser_peak(x):
    return np.logaddexp(bump(x, 0.3, 0.002), bump(x, 0.7, 0.002) - 400)


def test_a_mode_that_rightly_dies_costs_runs_but_no_alarm_and_a_checkpoint_keeps_them(tmp_path):
    model, path = box(with_lesser_peak, 2), tmp_path / "run.ckpt"
    found = evidence(model, n_live=100, checkpoint=path)
    assert len(found.details["run_log_z"]) == 4
    assert abs(found.log_z) < 4 * found.log_z_err < 0.05
    assert not found.warnings
    again = evidence(model, n_live=100, checkpoint=path)
    assert (again.log_z, again.n_evals) == (found.log_z, found.n_evals)


def test_a_budget_gets_a_warning_in_place_of_further_runs():
    with pytest.warns(mp.InferenceWarning, match="Modes seem to have died out"):
        found = evidence(box(with_lesser_peak, 2), n_live=100, sampler="slice", max_evals=10**6)
    assert "run_log_z" not in found.details


def slab_and_line(x):
    """Two modes of mass 1. The second differs from the first along one coordinate only."""
    along = np.logaddexp(bump(x[0], 0.2, 0.01), bump(x[0], 0.8, 1e-4))
    return along + bump(x[1:], 0.5, 0.01)


def lose_points_beyond(monkeypatch, edge):
    """Plant the loss: partway up, the live points beyond this edge give way to others."""
    rebuild = exploration._rebuild

    def losing(chain, run, settings):
        slots = run.live.slots[: run.level.held]
        is_lost = run.live.points[slots, 0] > edge
        if run.level.log_volume < -4 and is_lost.any():
            kept = np.flatnonzero(~is_lost)
            nearest = kept[abs(np.flatnonzero(is_lost)[:, None] - kept).argmin(1)]
            run.live.points[slots[is_lost]] = run.live.points[slots[nearest]]
        rebuild(chain, run, settings)

    monkeypatch.setattr(exploration, "_rebuild", losing)


def unlike_pair(x):
    return np.logaddexp(bump(x, 0.25, 0.003), bump(x, 0.75, 0.004))


def like_pair(x):
    return np.logaddexp(bump(x, [0.2, 0.7], 0.003), bump(x, [0.7, 0.2], 0.003))


@pytest.mark.parametrize("log_likelihood", [unlike_pair, like_pair])
def test_a_mode_that_died_too_soon_is_recovered_and_reported(monkeypatch, log_likelihood):
    lose_points_beyond(monkeypatch, 0.5)
    model = box(mp.blackbox(log_likelihood), 2)
    with pytest.warns(mp.InferenceWarning) as seen:
        found = evidence(model, n_live=100, sampler="ellipsoids")
    assert any("live points lost" in str(x.message) for x in seen)
    assert found.log_z == pytest.approx(math.log(2), abs=0.1)
    assert [mode.share for mode in found.modes] == pytest.approx([0.5, 0.5], abs=0.06)


def test_an_exchange_that_holds_in_one_mode_only_makes_no_copy_of_another():
    def pair(x):
        return np.logaddexp(bump(x, 0.7, 0.01), bump(x, [0.2, 0.4], 0.02) + 1)

    found = evidence(box(mp.blackbox(pair), 2), sampler="ellipsoids")
    assert not found.details["recovered"] and len(found.modes) == 2
    assert abs(found.log_z - math.log(1 + math.e)) < 4 * found.log_z_err < 0.06


def test_no_draws_are_spent_on_the_error_that_lost_modes_leave(monkeypatch):
    lose_points_beyond(monkeypatch, 0.5)
    model = box(mp.blackbox(unlike_pair), 2)
    options = {"n_live": 80, "sampler": "ellipsoids"}
    with pytest.warns(mp.InferenceWarning):
        usual, asked = (evidence(model, tolerance=x, **options) for x in (None, 0.04))
    assert asked.details["recovered"] > 0.3 and asked.n_evals == usual.n_evals


@pytest.mark.slow
@pytest.mark.parametrize("runs", [2, 4])
def test_runs_of_a_black_box_that_all_lose_a_mode_say_so(monkeypatch, runs):
    lose_points_beyond(monkeypatch, 0.5)
    with pytest.warns(mp.InferenceWarning) as seen:
        evidence(box(mp.blackbox(unlike_pair), 2), n_live=80, sampler="ellipsoids", runs=runs)
    assert any("live points lost" in str(x.message) for x in seen)


def test_a_black_boxs_mode_that_rightly_dies_raises_no_alarm():
    found = evidence(box(mp.blackbox(with_lesser_peak), 2), n_live=100)
    assert found.details["modes_died"] and not found.details["recovered"]
    assert abs(found.log_z) < 4 * found.log_z_err < 0.2


def test_a_redrawn_coordinate_finds_a_line_that_no_live_point_met(monkeypatch):
    lose_points_beyond(monkeypatch, 0.5)
    monkeypatch.setattr(scouting, "_roughness", lambda *_: np.array([1.0, 0.0, 0.0]))
    with pytest.warns(mp.InferenceWarning, match="live points lost"):
        found = evidence(box(slab_and_line, 3), max_evals=10**6, sampler="ellipsoids")
    assert found.log_z == pytest.approx(math.log(2), abs=0.05)


def test_one_peak_takes_one_run():
    assert "run_log_z" not in evidence(one_mean()).details


def test_an_island_dies_only_if_it_has_no_successors():
    rng = np.random.default_rng(0)
    shrinking = rng.choice([-0.1, 0.1], (900, 1)) * np.exp(-np.arange(900) / 100)[:, None]
    centres = rng.choice([0.2, 0.8], (900, 1))
    assert count_deaths(centres + shrinking, 100, ()) == 0
    centres[500:] = 0.2
    assert count_deaths(centres + shrinking, 100, ()) > 0


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1)], ids=["in blocks", "in vectors"])
def test_exchanges_are_found_in_either_layout(axes):
    def values(x):
        parts = x[:, 1:].reshape(-1, 3, 3).transpose(axes)
        return x[:, 0] + (np.sin(parts[..., 0] * 3 + parts[..., 1]) * parts[..., 2]).sum(axis=1)

    points = np.random.default_rng(0).random((6, 10))
    exchanges = find_exchanges(values, points[:3])
    group = group_of(exchanges[:1], exchanges, 10)
    assert len(group) == 6
    for order in group:
        assert values(points[:, order]) == pytest.approx(values(points))


def test_a_point_that_dies_far_from_all_others_is_kept_as_a_stray():
    points = np.random.default_rng(0).uniform(0.2, 0.4, (400, 3))
    points[150] = 0.8
    losses = no_losses(3)
    losses.note(points, 100, ())
    assert losses.strays[:, -1].tolist() == [[0.8] * 3]

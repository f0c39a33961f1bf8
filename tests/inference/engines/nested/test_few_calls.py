"""What a black box is spared: candidates that would fail, needless draws, and second calls."""

import math
import os

import numpy as np
import pytest
from checks import assert_log_z
from inference.engines.cubes import ONE_MEAN_LOG_Z, drive, evidence, one_mean

import minippl as mp
from minippl.inference.engines.nested import network, screening
from minippl.inference.function_target import FunctionTarget

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def bent_ridge(x):
    across = x[1] - 0.3 - 4 * (x[0] - 0.5) ** 2 - 3 * (x[2] - 0.5) ** 2
    return -0.5 * ((across / 1e-3) ** 2 + ((x[0] - 0.5) ** 2 + (x[2] - 0.5) ** 2) / 0.06**2)


RIDGE = FunctionTarget(3, log_likelihood=bent_ridge, expensive=True)
RIDGE_LOG_Z = math.log((2 * math.pi) ** 1.5 * 1e-3 * 0.06**2)


def calls_of(options):
    seen = []
    target = FunctionTarget(
        3, log_likelihood=lambda x: seen.append(0) or bent_ridge(x), expensive=True
    )
    return drive("nested", target, 10**9, options)[0], len(seen)


def test_a_screen_saves_most_calls_on_a_bent_ridge():
    options = {"n_live": 100, "importance": False}
    screened, few = calls_of(options)
    assert screened.details["sampler"] == "ellipsoids, screened"
    assert abs(screened.log_z - RIDGE_LOG_Z) < 4 * screened.log_z_err
    assert screened.details["insertion_p"] > 1e-3
    assert few < calls_of(options | {"sampler": "ellipsoids"})[1] / 3


def test_walks_within_a_screen_give_the_same_result_however_the_work_is_split(monkeypatch):
    monkeypatch.setattr(screening, "_TRIES_PER_STEP", 0)
    options = {"n_live": 60, "dlogz": 2}
    whole, split = (drive("nested", RIDGE, pace, options)[0] for pace in (10**9, 37))
    assert (split.log_z, split.log_z_err) == (whole.log_z, whole.log_z_err)
    assert abs(whole.log_z - RIDGE_LOG_Z) < 4 * whole.log_z_err


def test_a_screen_that_is_dearer_than_slice_moves_is_given_up_early(monkeypatch):
    def let_all_pass(chain, run):
        run.screen.cut = 1.0

    def hopeless(chain, run):
        batches.append(run.level.log_volume)
        run.batch.candidates[:], run.calls.proposed = 0.01, len(run.batch.values)

    batches = []
    monkeypatch.setattr(screening, "learn", let_all_pass)
    monkeypatch.setattr(screening, "fill_batch", hopeless)
    found = calls_of({"n_live": 60, "importance": False, "dlogz": 2, "batch_size": 16})[0]
    assert abs(found.log_z - RIDGE_LOG_Z) < 4 * found.log_z_err
    # A whole bound may cost 30 points at 67.5 calls each, or 127 batches.
    assert 0 < np.unique(batches, return_counts=True)[1].max() < 127 / 2


def with_table(rng):
    """A network for depths that ripple along the second input, and its examples."""
    inputs = rng.random((4000, 3))
    depths = 2 * inputs[:, 0] + np.sin(300 * inputs[:, 1])
    model = network.centred_on(network.untrained(), inputs, rng)
    model = network.trained(model, inputs, depths, 200, rng)
    return network.with_rough_input(model, inputs, depths), inputs, depths


def test_the_network_finds_its_rough_input_and_learns_it():
    rng = np.random.default_rng(0)
    model, inputs, depths = with_table(rng)
    assert model.rough.tolist() == [1]
    model = network.trained(model, inputs[:3000], depths[:3000], 400, rng)
    assert np.std(model.depths(inputs[3000:]) - depths[3000:]) < 0.25
    moved = network.centred_on(model, 0.2 + inputs[:100] @ rng.random((3, 3)) / 9, rng)
    assert moved.depths(inputs) == pytest.approx(model.depths(inputs), abs=1e-2)


def test_a_table_that_predicts_no_better_is_not_kept(monkeypatch):
    trained = network.trained

    def overfitted(model, inputs, depths, steps, rng):
        model = trained(model, inputs, depths, steps // 5, rng)
        tables = network._layers(model.weights, 3).tables
        tables += 10 * rng.standard_normal(tables.shape)
        offered.append(len(tables))
        return model

    offered = []
    monkeypatch.setattr(network, "trained", overfitted)
    monkeypatch.setattr(network, "_ROUGHNESS", 0)
    monkeypatch.setattr(screening, "_POOR", 0)
    few = calls_of({"n_live": 60, "importance": False, "dlogz": 2})[1]
    assert any(offered) and max(offered) == network._KNOTS and few < 20_000


def test_the_networks_gradient_is_that_of_its_loss():
    rng = np.random.default_rng(1)
    model, inputs, depths = with_table(rng)
    weights, encoded = model.weights.astype(float), model.encoded(inputs[:200])

    def loss(own):
        misses = abs(network._forward(network._layers(own, 3), encoded)[0] - depths[:200])
        return np.where(misses < 1, misses**2 / 2, misses - 0.5).sum()

    gradient, step = np.zeros_like(weights), 1e-7 * rng.standard_normal(len(weights))
    layers, slopes = network._layers(weights, 3), network._layers(gradient, 3)
    network._find_slopes(layers, encoded, depths[:200], depths[:200], slopes)
    change = (loss(weights + step) - loss(weights - step)) / 2
    assert gradient @ step == pytest.approx(change, rel=1e-4)


def test_a_tolerance_sets_the_work():
    loose, usual, tight = (evidence(one_mean(), tolerance=x) for x in (0.1, None, 5e-4))
    assert loose.n_evals < usual.n_evals < tight.n_evals
    assert loose.log_z_err <= 0.1 and 3e-4 < tight.log_z_err <= 5e-4
    assert_log_z(loose, ONE_MEAN_LOG_Z)
    assert_log_z(tight, ONE_MEAN_LOG_Z)


def test_without_importance_sampling_more_runs_meet_a_tolerance():
    found = evidence(one_mean(), n_live=50, importance=False, tolerance=0.08)
    assert len(found.details["run_log_z"]) > 3
    assert abs(found.log_z - ONE_MEAN_LOG_Z) < 4 * found.log_z_err <= 4 * 0.08


def test_a_tolerance_out_of_reach_is_reported():
    with pytest.warns(mp.InferenceWarning, match="above tolerance=1e-09"):
        found = evidence(one_mean(), tolerance=1e-9)
    assert found.n_evals < 100_000


def logged(x, folder):
    with open(os.path.join(folder, f"{os.getpid()}.calls"), "ab") as file:
        file.write(x.tobytes())
    return {"log_lik": -0.5 * np.sum((x / 0.3) ** 2), "total": x.sum()}


@mp.model
def with_derived(folder):
    x = mp.sample("x", mp.Normal(0, 1), shape=2)
    results = mp.blackbox(logged, shape={"log_lik": (), "total": ()})(x, str(folder))
    mp.factor("data", results["log_lik"])
    mp.deterministic("total", results["total"])


def repeated_calls(folder):
    points = np.concatenate([np.fromfile(path) for path in folder.glob("*.calls")]).reshape(-1, 2)
    return len(points) - len(np.unique(points.round(12), axis=0))


def assert_totals(found):
    assert found.points["total"] == pytest.approx(found.points["x"].sum(1))
    assert found.fit["total"] == pytest.approx(found.fit["x"].sum(-1))


def test_an_extended_run_repeats_only_the_call_that_checks_its_model(tmp_path):
    options = {"n_live": 50, "checkpoint": tmp_path / "run.ckpt"}
    rough = evidence(with_derived(tmp_path), tolerance=0.1, **options)
    fine = evidence(with_derived(tmp_path), tolerance=0.005, **options)
    assert fine.log_z_err <= 0.005 < rough.log_z_err
    assert_log_z(fine, math.log(0.09 / 1.09))
    assert_totals(fine)
    assert repeated_calls(tmp_path) == 1


@pytest.mark.slow
def test_derived_values_cost_no_calls_with_worker_processes(tmp_path):
    assert_totals(evidence(with_derived(tmp_path), n_live=50, executor=2))
    assert repeated_calls(tmp_path) == 0


@pytest.mark.parametrize("edge", [1.0, 0.4], ids=["constant", "top hat"])
def test_a_flat_black_box_has_no_lost_copies(edge):
    def log_likelihood(x):
        return 0.0 if x[0] < edge else -np.inf

    target = FunctionTarget(3, log_likelihood=log_likelihood, expensive=True)
    found = drive("nested", target, 10**9, {"n_live": 50})[0]
    assert found.details["recovered"] == 0
    assert found.log_z == pytest.approx(math.log(edge), abs=4 * found.log_z_err)

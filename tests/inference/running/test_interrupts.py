"""Ctrl-C, SIGTERM and errors stop a run at once, and keep what it has finished."""

import signal
import sys
import threading
import time

import numpy as np
import pytest
from inference.running.marks import cut_short, may_diverge, too_short
from inference.running.toys import (
    Counted,
    assert_same_draws,
    average,
    normal_target,
    run_script,
    schools,
    simulated,
    standard_normal,
    walk,
)

import minippl as mp
from minippl.inference.running.sampling_job import SamplingJob

pytestmark = too_short


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def interrupted_at(call, action=ctrl_c):
    density = Counted(call, action)
    return density, normal_target(density, expensive=True)


def assert_is_the_start_of(fit, whole, name="x"):
    for chain, full in zip(fit.ragged.get(name, fit[name]), whole[name], strict=True):
        np.testing.assert_array_equal(chain, full[: len(chain)])


@pytest.mark.parametrize("call", [1, 700])
def test_ctrl_c_before_any_draw_is_raised_and_keeps_warm_up_apart(call):
    density, target = interrupted_at(call)
    with pytest.raises(KeyboardInterrupt) as caught:
        walk(target, warmup=1000)
    fit = caught.value.fit
    assert density.calls == call and caught.value.__context__ is None
    assert fit["x"].shape == (4, 0, 1) and fit.interrupted and not fit.complete
    assert call - 102 < len(fit.warmup_draws.get("x", [[]])[0]) < call
    assert repr(fit).startswith("Incomplete fit") and fit.summary().isna().all(axis=None)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_sampling_returns_the_draws_which_export_although_ragged(tmp_path):
    density, target = interrupted_at(1000)
    with pytest.warns(mp.InferenceWarning, match="incomplete: it was interrupted"):
        fit = walk(target, draws=1000)
    assert density.calls == 1000 and fit.interrupted and not fit.complete
    assert sum(map(len, fit.ragged["x"])) >= 1000 - 4 * 21 - 100
    assert_is_the_start_of(fit, walk(draws=1000))
    assert fit.to_arviz().posterior["x"].shape == fit["x"].shape
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert not loaded.complete
    np.testing.assert_equal(loaded.ragged, fit.ragged)


@cut_short
def test_ctrl_c_reaches_into_a_compiled_trajectory_and_the_run_resumes(tmp_path):
    settings = {"warmup": 50, "draws": 200, "chains": 1, "seed": 1}
    unbroken = simulated(Counted(), grad=np.negative).fit(**settings)
    density = Counted(unbroken.n_evals - 30, ctrl_c)
    model = simulated(density, grad=np.negative)
    assert model.fit(checkpoint=tmp_path / "run", **settings).interrupted
    assert density.calls == density.on_call
    assert_same_draws(model.fit(checkpoint=tmp_path / "run", **settings), unbroken)


@cut_short
@may_diverge
def test_ctrl_c_stops_native_chains_on_threads_and_leaves_none_behind(monkeypatch):
    step = SamplingJob.step

    def step_then_interrupt(job, chain, state):
        step(job, chain, state)
        if state.index == 3 and state.iterations > 50 and chain.stop.cause is None:
            ctrl_c()

    model, threads = schools(), threading.active_count()
    with monkeypatch.context() as patch:
        patch.setattr(SamplingJob, "step", step_then_interrupt)
        fit = model.fit(seed=1, draws=10**6)
    assert fit.interrupted and threading.active_count() == threads
    longest = max(map(len, fit.ragged.get("mu", fit["mu"])))
    assert_is_the_start_of(fit, model.fit(seed=1, draws=longest), "mu")


@cut_short
def test_a_second_ctrl_c_breaks_out_of_a_call():
    def endless():
        ctrl_c()
        time.sleep(0.6)
        ctrl_c()
        pytest.fail("the call went on")

    assert walk(interrupted_at(400, endless)[1]).interrupted


@cut_short
def test_an_interrupted_evidence_is_marked_and_resumes(tmp_path):
    target = interrupted_at(1234)[1]
    partial = average(target, checkpoint=tmp_path / "run")
    assert partial.interrupted and not partial.converged and partial.n_evals == 1200
    assert average(target, checkpoint=tmp_path / "run").log_z == average().log_z


@pytest.mark.parametrize("method", ["nested", "bridge"])
@pytest.mark.parametrize("call", [1, 400])
@cut_short
def test_an_evidence_interrupted_early_hides_nothing_behind_a_second_error(method, call):
    try:
        evidence = simulated(Counted(call, ctrl_c)).evidence(method, seed=1)
    except KeyboardInterrupt as interrupt:
        evidence = interrupt.evidence
    assert evidence.interrupted and not evidence.converged and "not converged" in repr(evidence)


def test_an_error_from_a_black_box_carries_the_draws():
    def fail():
        raise OSError("no licence")

    settings = {"warmup": 100, "draws": 1300, "seed": 1}
    with pytest.raises(mp.ModelError, match="no licence") as caught:
        simulated(Counted(5000, fail)).fit("toy-walk", **settings)
    fit = caught.value.fit
    assert (
        not fit.complete and not fit.interrupted and "attribute `fit`" in caught.value.__notes__[0]
    )
    assert sum(map(len, fit.ragged["x"])) >= 5000 - 4 * 101 - 100
    assert_is_the_start_of(fit, simulated(standard_normal).fit("toy-walk", **settings), "score")


def test_a_request_to_end_saves_the_checkpoint_and_ends_the_script(tmp_path):
    request = signal.SIGBREAK if sys.platform == "win32" else signal.SIGTERM
    script = """
        import signal, sys
        import minippl as mp
        from inference.running.toys import *
        mp.register_engine(WALK)
        density = Counted(350, lambda: signal.raise_signal(int(sys.argv[2])))
        walk(normal_target(density, expensive=True), checkpoint=sys.argv[1])
        print("went on")
    """
    process = run_script(script, tmp_path / "run", int(request))
    out, err = process.communicate(timeout=60)
    assert (process.returncode, out) == (128 + request, "") and "resume from" in err
    density = Counted()
    assert_same_draws(
        walk(normal_target(density, expensive=True), checkpoint=tmp_path / "run"), walk()
    )
    assert density.calls <= 4 * 121 - 250 + 2  # two calls check that the model is the same

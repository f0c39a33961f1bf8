"""One seed gives one result on every executor, and a worker's death is survived or reported."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from inference.running.marks import cut_short, may_diverge, too_short
from inference.running.toys import (
    Counted,
    Traveller,
    assert_same_draws,
    normal_target,
    run_script,
    schools,
    simulated,
    standard_normal,
    walk,
)

import minippl as mp
from minippl.inference.running import session
from minippl.inference.running.executors import workers_for

pytestmark = too_short

psutil = pytest.importorskip("psutil")
SHORT = {"warmup": 30, "draws": 60, "seed": 1, "chains": 2}


def spawned():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    local = {"dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["threads", "spawn", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("dask")
    else:
        with ThreadPoolExecutor(3) if request.param == "threads" else spawned() as pool:
            yield pool


@may_diverge
def test_native_chains_are_the_same_on_every_executor(executor):
    model = schools()
    assert_same_draws(model.fit(executor=executor, **SHORT), model.fit(**SHORT))


def test_a_closure_gives_the_same_draws_events_and_derived_values(executor):
    limit = 1.0
    model = simulated(lambda x: standard_normal(x) if x[0] < limit else np.nan)
    with pytest.warns(mp.InferenceWarning, match="returned NaN"):
        there, here = model.fit("rwmh", executor=executor, **SHORT), model.fit("rwmh", **SHORT)
    assert_same_draws(there, here)
    assert there.warnings == here.warnings and "returned NaN" in here.warnings[0]


def test_noise_is_the_same_on_every_executor(executor):
    target = normal_target(lambda x, rng: standard_normal(x) + rng.normal(), noisy=True)
    assert_same_draws(walk(target, executor=executor), walk(target))


@cut_short
def test_stencils_and_candidates_are_evaluated_elsewhere_with_the_same_result(executor):
    density = Counted()

    def run(**extra):
        model = simulated(density)
        evidence = model.evidence(seed=1, n_live=20, max_evals=150, batch_size=16, **extra)
        return evidence, model.fit("fd-hmc", warmup=5, draws=5, chains=2, seed=1, **extra)

    evidence, fit = run(executor=executor)
    assert isinstance(executor, ThreadPoolExecutor) or density.calls == 0
    local_evidence, local_fit = run()
    assert evidence.log_z == local_evidence.log_z
    assert_same_draws(evidence.fit, local_evidence.fit)
    assert_same_draws(fit, local_fit)


def test_a_model_travels_once_to_each_worker(executor, tmp_path):
    simulated(Traveller(tmp_path).density).fit("rwmh", executor=executor, **SHORT | {"chains": 4})
    arrivals = [file.read_text() for file in tmp_path.iterdir()]
    assert set(arrivals) == (set() if isinstance(executor, ThreadPoolExecutor) else {"arrived\n"})


def test_an_error_on_a_worker_comes_back_with_the_draws(executor):
    def simulator(x):
        if x[0] > 2.5:
            raise ZeroDivisionError("out of range")
        return standard_normal(x)

    with pytest.raises(ZeroDivisionError, match="out of range") as caught:
        walk(normal_target(simulator, expensive=True), executor=executor, draws=10**6, warmup=0)
    assert not caught.value.fit.complete and caught.value.fit["x"].max(initial=0) <= 2.5


def test_a_black_box_is_called_from_one_thread_unless_the_user_asks():
    threads = set()

    def simulator(x):
        threads.add(threading.get_ident())
        return standard_normal(x)

    simulated(simulator, grad=np.negative).fit(**SHORT)
    assert threads == {threading.get_ident()}


def test_processes_need_no_main_guard_and_survive_a_simulator_that_prints(tmp_path):
    (tmp_path / "analysis.py").write_text(
        "from inference.running.toys import *\n"
        "def simulator(x):\n"
        "    print('step')\n"
        "    return standard_normal(x)\n"
        "mp.register_engine(WALK)\n"
        "assert_same_draws(walk(normal_target(simulator), executor='processes'), walk())\n"
        "print('finished')\n"
    )
    script = "import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__')"
    out, err = run_script(script, tmp_path / "analysis.py").communicate(timeout=120)
    assert out == "finished\n", err


def test_an_object_that_cannot_be_sent_is_named_before_sampling():
    lock = threading.Lock()

    def guarded(x):
        with lock:
            pytest.fail("it was called")

    with pytest.raises(mp.ModelError, match=r"_thread\.lock.*guarded.*Create it on each worker"):
        simulated(guarded).fit("rwmh", executor="processes")


@may_diverge
def test_an_executor_needs_nothing_but_submit():
    class Immediate(Executor):
        def submit(self, function, *args):
            future = Future()
            future.set_result(function(*args))
            return future

    model, settings = simulated(standard_normal), SHORT | {"warmup": 5, "draws": 5}
    there = model.fit("fd-hmc", executor=Immediate(), **settings)
    assert_same_draws(there, model.fit("fd-hmc", **settings))


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor, ThreadPool])
def test_this_python_shows_the_size_of_a_standard_pool(kind):
    with kind(3) as pool, closing(workers_for(pool, cores=1)) as workers:
        assert workers.count() == 3


def test_a_pool_that_is_shut_down_is_refused():
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.raises(mp.ModelError, match="takes no work"):
        walk(executor=pool)


@pytest.mark.parametrize("kind", ["processes", "spawn"])
def test_a_worker_that_dies_is_reported_and_the_other_draws_are_kept(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "available_cores", lambda: 2)
    marker = tmp_path / "chain 0 has draws"
    near_zero = Counted(2000, marker.touch)

    def simulator(x):
        if x[0] < 100:
            return near_zero(x)
        while not marker.exists():
            time.sleep(0.01)
        os._exit(17)

    before = set(psutil.Process().children())
    pool = spawned()
    target, init = normal_target(simulator, expensive=True), [{"x": 0.0}, {"x": 5000.0}]
    with pool, pytest.raises(mp.ModelError, match="exit status 17") as caught:
        executor = kind if kind == "processes" else pool
        walk(target, executor=executor, chains=2, init=init, draws=10**6)
    assert ("running chain 1" if kind == "processes" else "running chain") in str(caught.value)
    kept = caught.value.fit.ragged["x"][0]
    assert len(kept) > 0
    np.testing.assert_array_equal(kept, walk(chains=1, init=init[0], draws=len(kept))["x"][0])
    left = set(psutil.Process().children()) - before
    assert all("resource_tracker" in " ".join(child.cmdline()) for child in left)


def test_dask_finishes_with_the_same_draws_when_a_worker_is_killed(dask, tmp_path):
    marker, density = tmp_path / "killed", Counted()

    def simulator(x):
        if density.calls >= 100 and not marker.exists():
            marker.touch()
            psutil.Process().kill()
        return density(x)

    fit = walk(normal_target(simulator, expensive=True), executor=dask)
    assert marker.exists()
    assert_same_draws(fit, walk())


@pytest.mark.parametrize("blow", ["interrupt", "kill"])
def test_no_worker_or_child_of_one_outlives_a_run_even_in_a_long_call(blow, tmp_path):
    script = """
        import os, signal, subprocess, sys, threading, time
        from inference.running.toys import *
        signal.signal(signal.SIGINT, signal.default_int_handler)
        mp.register_engine(WALK)

        def stuck():
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            os.write(2, f"{os.getpid()} {child.pid}\\n".encode())
            child.wait()

        def obey():
            while not os.path.exists(sys.argv[1]):
                time.sleep(0.01)
            signal.raise_signal(signal.SIGINT)

        threading.Thread(target=obey, daemon=True).start()
        # So many calls outlast several tasks, so that some draws have come back by then.
        target = normal_target(Counted(10_000, stuck), expensive=True)
        fit = walk(target, executor="processes", chains=1, draws=10**6)
        print(fit.interrupted, fit["x"].size > 0)
    """
    with run_script(script, tmp_path / "interrupt") as process:
        workers = [psutil.Process(int(pid)) for pid in process.stderr.readline().split()]
        if blow == "kill":
            process.kill()
        else:
            (tmp_path / "interrupt").touch()
        process.wait(60)
        assert process.stdout.read() == ("True True\n" if blow == "interrupt" else "")
    assert workers
    for _ in range(1000):
        if not any(is_alive(worker) for worker in workers):
            return
        time.sleep(0.01)
    pytest.fail("a worker survived")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False

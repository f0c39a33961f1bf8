"""What the runner costs and gains: its overhead, checkpoints, and work spread over workers.

    python benchmarks/long_runs.py [--quick] [overhead] [checkpoint] [processes] [sleeping] [nested]

Everything but the overhead is wall time, so run it on an idle machine.
"""

import argparse
import contextlib
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import numpy as np

import minippl as mp
from minippl.inference import registry
from minippl.inference.running import checkpoint, session


@mp.model
def logistic(x, y):
    beta = mp.sample("beta", mp.Normal(0, 2), shape=x.shape[1])
    mp.observe("y", mp.Bernoulli(logits=x @ beta), y)


def regression(rows, columns):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, columns))
    return logistic(x, rng.random(rows) < 1 / (1 + np.exp(-x[:, 0])))


@mp.model
def simulated(seconds, busy):
    def simulator(x):
        end = time.thread_time() + seconds
        while busy and time.thread_time() < end:
            pass
        time.sleep(0 if busy else seconds)
        return -0.5 * (x @ x)

    mp.factor("fit", mp.blackbox(simulator)(mp.sample("x", mp.Uniform(-5, 5), shape=3)))


def timed(run, clock=time.perf_counter):
    start = clock()
    result = run()
    return clock() - start, result


def clocked(function, times, clock):
    """`function`, which now notes the length of each call in `times`."""

    def wrapper(*args):
        seconds, result = timed(lambda: function(*args), clock)
        times.append(seconds)
        return result

    return wrapper


def overhead(quick):
    """The CPU time of a small fit that is not spent in the engine."""
    model, nuts, inside = regression(20, 3), registry.find_engine("nuts"), []
    parts = {
        name: clocked(getattr(nuts, name), inside, time.thread_time) for name in ("init", "advance")
    }
    mp.register_engine(mp.Sampler(**vars(nuts) | parts | {"name": "clocked"}))
    rows = []
    with mock.patch.object(session, "available_cores", lambda: 1):
        for seed in range(10 if quick else 100):
            inside.clear()
            total, _ = timed(lambda seed=seed: model.fit("clocked", seed=seed), time.thread_time)
            rows.append((total, total - sum(inside)))
    total, outside = 1e3 * np.median(rows, axis=0)
    print(f"A default fit of 3 parameters: {total:.1f} ms, {outside:.1f} ms outside the engine")


def checkpoints(quick):
    """The time in checkpoint code is measured directly: two runs differ by more than that.

    It is summed over threads, while the others go on sampling, so it is an upper bound.
    """
    model, length = regression(5000, 25), 5 if quick else 60
    model.fit(draws=10)
    draws = int(3000 * length / model.fit(seed=0, draws=3000).timings["sampling"])
    print(f"4 chains of {draws:,} draws of 25 parameters")
    for every in (60, 5):
        times = []
        with tempfile.TemporaryDirectory(dir=".") as folder, contextlib.ExitStack() as patches:
            for owner, name in [(session.Session, "claim"), (checkpoint.Section, "save")]:
                function = clocked(getattr(owner, name), times, time.perf_counter)
                patches.enter_context(mock.patch.object(owner, name, function))
            path = os.path.join(folder, "run.ckpt")
            options = {"checkpoint": path, "checkpoint_every": every, "progress": False}
            total, _ = timed(lambda options=options: model.fit(seed=1, draws=draws, **options))
            print(
                f"  checkpoint_every={every}: {total:.1f} s, of which {sum(times):.2f} s "
                f"({sum(times) / total:.2%}) in checkpoints; {os.path.getsize(path) / 1e6:.0f} MB"
            )


def processes(quick, busy=True):
    """A black box that computes, or sleeps, for 10 ms. Starting the workers is included."""
    model, length = simulated(0.01, busy), 60 if quick else 750
    model.fit("rwmh", warmup=0, draws=1)

    def run(executor):
        options = {"warmup": length, "draws": length, "seed": 1, "progress": False}
        return timed(lambda: model.fit("rwmh", executor=executor, **options))

    serial, fit = run(None)
    verb = "compute" if busy else "sleep"
    print(f"{fit.n_evals:,} calls that {verb} for 10 ms: {serial:.1f} s in one process")
    with mock.patch.object(session, "available_cores", lambda: 2), ProcessPoolExecutor(2) as pool:
        for name, executor in [("'processes'", "processes"), ("ProcessPoolExecutor", pool)]:
            seconds, other = run(executor)
            assert np.array_equal(other["x"], fit["x"])
            print(f"  {name}, two workers: {seconds:.1f} s, {serial / seconds:.2f} times faster")


def nested(quick):
    """A black box that sleeps for 100 ms. Efficiency is the share of workers' time spent in it."""
    model, workers = simulated(0.1, busy=False), 32
    simulated(0, busy=False).evidence(max_evals=500)

    def run(name, executor):
        print(f"Nested sampling on {name}, with calls of 100 ms")
        for batch_size in (None, 256):
            options = {"seed": 1, "max_evals": 1000 if quick else None, "batch_size": batch_size}
            seconds, evidence = timed(
                lambda options=options: model.evidence(executor=executor, progress=False, **options)
            )
            print(
                f"  batch_size={batch_size}: {evidence.n_evals:,} calls in {seconds:.1f} s, "
                f"efficiency {0.1 * evidence.n_evals / workers / seconds:.0%}, "
                f"log Z = {evidence.log_z:.4f}"
            )

    with ThreadPoolExecutor(workers) as pool:
        run("32 threads", pool)
    from distributed import Client, LocalCluster

    local = {"dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=16, **local) as cluster,
        Client(cluster) as client,
    ):
        run("Dask, 2 processes of 16 threads", client)


PARTS = {
    "overhead": overhead,
    "checkpoint": checkpoints,
    "processes": processes,
    "sleeping": lambda quick: processes(quick, busy=False),
    "nested": nested,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="short runs, to see that it works")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    warnings.simplefilter("ignore", mp.InferenceWarning)
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.quick)

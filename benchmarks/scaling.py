"""How compile time, gradient time and memory grow with rows, loop length and repeated use.

python benchmarks/scaling.py [--quick] [rows] [loops] [repeats]

Each figure comes from a process of its own, so that peak memory is that of one fit.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import minippl as mp


@mp.model
def regression(family, design, group, y):
    beta = mp.sample("beta", mp.Normal(0, 1), shape=design.shape[1])
    spread = mp.sample("spread", mp.HalfNormal(1))
    score = design @ beta + mp.sample("level", mp.Normal(0, spread), shape=20)[group]
    if family == "logistic":
        mp.observe("y", mp.Bernoulli(logits=score), y > 0)
    else:
        mp.observe("y", mp.Normal(score, mp.sample("noise", mp.HalfNormal(1))), y)


def python_scan(step, carry, xs):
    ys = []
    for x in xs:
        carry, y = step(carry, x)
        ys.append(y)
    return carry, np.stack(ys)


@mp.model
def volatility(scan, y):
    level, react, persist = mp.sample("theta", mp.Beta(2, 2), shape=3)
    _, variances = scan(lambda v, x: (level + react * x**2 + persist * v, v), level, y)
    mp.observe("y", mp.Normal(0, np.sqrt(variances)), y)


@mp.model
def kalman_filter(scan, y):
    drift, noise = mp.sample("variances", mp.HalfNormal(1), shape=2)

    def step(belief, x):
        mean, variance = belief[0], belief[1] + drift
        gain = variance / (variance + noise)
        surprise = mp.Normal(mean, np.sqrt(variance + noise)).log_prob(x)
        return (mean + gain * (x - mean), (1 - gain) * variance), surprise

    mp.factor("y", scan(step, (0.0, 1.0), y)[1])


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def compile_and_time(function, *args):
    """The model, the seconds to trace and compile it, and the microseconds for a gradient."""
    mp.model(lambda: mp.sample("imports", mp.Normal(0, 1)))().target()
    start = time.process_time()
    model = function(*args)
    gradient = model.target().bind("logp_and_grad")
    seconds, points, best = time.process_time() - start, np.zeros((20, gradient.in_size)), np.inf
    for _ in range(5):
        start = time.perf_counter()
        gradient.batch(points)
        best = min(best, time.perf_counter() - start)
    return model, seconds, 1e6 * best / len(points)


def rows(family, count):
    rng = np.random.default_rng(1)
    design, group = rng.normal(size=(count, 5)), rng.integers(20, size=count)
    y = design @ rng.normal(size=5) + rng.normal(size=20)[group] + rng.logistic(size=count)
    model, seconds, gradient = compile_and_time(regression, family, design, group, y)
    with warnings.catch_warnings(action="ignore"):  # a few draws show the memory of any number
        model.fit(warmup=10, draws=10, max_tree_depth=3, seed=1, progress=False)
    return f"{family} | {count:,} | {seconds:.2f} | {gradient:,.1f} | {peak_megabytes():.0f}"


def loops(name, count):
    y, cells = np.random.default_rng(1).normal(size=count), [name]
    for scan in mp.scan, python_scan:
        _, seconds, gradient = compile_and_time(globals()[name], scan, y)
        cells += [f"{seconds:.2f}", f"{gradient:.0f}"]
    return " | ".join(cells)


def repeats(count):
    rng, peaks = np.random.default_rng(1), []
    for k in range(count):
        # A new length each time, so that no compiled code is reused.
        with warnings.catch_warnings(action="ignore"):
            volatility(mp.scan, rng.normal(size=20 + k)).fit(
                chains=2, warmup=20, draws=20, seed=k, progress=False
            )
        peaks += [f"{peak_megabytes():.1f}"] * (not (k + 1) % (count // 5))
    return " | ".join(peaks)


def show(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        print(f"| {fresh.submit(function, *args).result()} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["rows", "loops", "repeats"])
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    if "rows" in args.parts:
        print("| Likelihood | Rows | Trace and compile, s | Gradient, µs | Peak memory, MB |")
        for family in "logistic", "normal":
            for power in (3, 4) if args.quick else (4, 5, 6):
                show(rows, family, 10**power)
    if "loops" in args.parts:
        print("| Model | mp.scan: compile, s | gradient, µs | Python: compile, s | gradient, µs |")
        for name in "volatility", "kalman_filter":
            show(loops, name, 200 if args.quick else 2000)
    if "repeats" in args.parts:
        count = 50 if args.quick else 1000
        print(f"Peak memory in MB after each {count // 5} of {count} models compiled and fitted:")
        show(repeats, count)


if __name__ == "__main__":
    main()

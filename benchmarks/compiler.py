"""Large models: costly gradients, matrix products, sparse designs, threads and long models.

python benchmarks/compiler.py [--release FOLDER] [costly] [products] [sparse] [process] [threads]
                              [statements]

`costly` needs MINIPPL_REFERENCE_DIR, and a checkout of another release to compare with. Each part
runs in a process of its own, with one thread for BLAS. Times are CPU times, except for `threads`.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import minippl as mp


def best_times(*functions, rounds=7, calls=1):
    """The least seconds for a call of each, taking turns so that all meet the same noise."""
    best = [np.inf] * len(functions)
    for _ in range(rounds):
        for k, function in enumerate(functions):
            start = time.process_time()
            for _ in range(calls):
                function()
            best[k] = min(best[k], (time.process_time() - start) / calls)
    return best


def beside_hand_written(model, by_hand, x):
    target = model.target()
    np.testing.assert_allclose(target.logp_and_grad(x)[1], by_hand(x)[1], rtol=1e-6, atol=1e-8)
    ours, theirs = best_times(lambda: target.logp_and_grad(x), lambda: by_hand(x))
    return f"{1e3 * ours:.1f} ms, by hand {1e3 * theirs:.1f} ms, ratio {ours / theirs:.2f}"


def costly(release):
    if release is None or "MINIPPL_REFERENCE_DIR" not in os.environ:
        print("costly: skipped, for want of --release or MINIPPL_REFERENCE_DIR")
        return
    judge = Path(os.environ["MINIPPL_REFERENCE_DIR"], "hard", "judge.py")
    results = []
    for folder in release, Path(mp.__file__).parents[1]:
        environment = {**os.environ, "PYTHONPATH": str(folder)}
        lines = subprocess.check_output([sys.executable, judge, "--gradients"], env=environment)
        results.append([json.loads(line) for line in lines.splitlines()])
    print("| Model | Release, µs | Now, µs | Ratio | Compile: release, s | now, s |")
    for old, new in zip(*results):
        before, after = old["gradient_us"], new["gradient_us"]
        times = f"{before} | {after} | {before / after:.1f}"
        print(f"| {old['model']} | {times} | {old['compile_s']} | {new['compile_s']} |")


@mp.model
def product(design, weights):
    latent = mp.sample("latent", mp.Normal(0, 1), shape=(design.shape[1], weights.shape[1]))
    mp.factor("product", np.abs(design @ latent) * weights)


def products(_):
    print("| n | k | m | A gradient's two products, GFLOP/s | NumPy's two alone |")
    shapes = [(100, 784, 10), (54, 1536, 1), (2000, 200, 1), (5000, 8, 8), (20_000, 50, 5)]
    for n, k, m in [*shapes, (40, 40, 40), (150, 150, 150), (600, 600, 600)]:
        design, latent, weights = map(np.random.default_rng(1).random, [(n, k), (k, m), (n, m)])
        gradient, work = product(design, weights).target().bind("logp_and_grad"), 4 * n * k * m
        times = best_times(
            lambda: gradient(latent.ravel()),  # noqa: B023
            lambda: design.T @ (design @ latent),  # noqa: B023
            calls=10**8 // work + 1,
        )
        print(f"| {n} | {k} | {m} |", *[f"{work / seconds / 1e9:.0f} |" for seconds in times])


@mp.model
def logistic(design, y):
    beta = mp.sample("beta", mp.Normal(0, 1), shape=design.shape[1])
    mp.observe("y", mp.Bernoulli(logits=design @ beta), y)


def quick_fit(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(seed=1, progress=False, **options)


def sparse(_):
    import scipy.sparse
    from scipy.special import expit

    rng = np.random.default_rng(1)
    design = scipy.sparse.random_array((200_000, 20_000), density=1e-3, format="csr", rng=rng)
    x, y = rng.normal(size=20_000) / 3, rng.integers(2, size=200_000)

    def by_hand(beta):
        score = design @ beta
        value = y @ score - np.logaddexp(0, score).sum() - beta @ beta / 2
        return value, design.T @ (y - expit(score)) - beta

    model = logistic(design, y)
    times = beside_hand_written(model, by_hand, x)
    quick_fit(model, warmup=20, draws=10, max_tree_depth=3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Sparse 200,000 by 20,000, {design.nnz:,} entries: {times}; {peak:.0f} MB with a fit")


@mp.model
def exact_process(t, y):
    length, scale, noise = np.exp(mp.sample("logs", mp.Normal(0, 1), shape=3))
    smooth = scale**2 * np.exp(-0.5 * np.subtract.outer(t, t) ** 2 / length**2)
    mp.observe("y", mp.MultivariateNormal(0, smooth + noise**2 * np.eye(len(t))), y)


def process(_):
    from scipy.linalg import lapack

    rng = np.random.default_rng(1)
    t, y = rng.uniform(0, 10, 1000), rng.normal(size=1000)
    squares = np.subtract.outer(t, t) ** 2

    def by_hand(logs):
        length, scale, noise = np.exp(logs)
        smooth = np.exp(squares * (-0.5 / length**2))
        smooth *= scale**2
        covariance = smooth.copy()
        covariance.flat[:: len(t) + 1] += noise**2
        factor = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)[0]
        weights = lapack.dpotrs(factor, y, lower=True)[0]
        value = -weights @ y / 2 - np.log(factor.diagonal()).sum() - logs @ logs / 2
        half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
        trace, stretched = half.trace(), smooth * squares
        slopes = [
            (weights @ stretched @ weights / 2 - np.vdot(half, stretched)) / length**2,
            weights @ smooth @ weights - 2 * np.vdot(half, smooth) + scale**2 * trace,
            noise**2 * (weights @ weights - trace),
        ]
        return value, slopes - logs

    times = beside_hand_written(exact_process(t, y), by_hand, np.array([0.1, 0.2, -0.5]))
    print(f"Exact Gaussian process of 1,000 points: {times}")


def threads(_):
    rng = np.random.default_rng(1)
    for width, rounds in (10, 8), (50, 2):
        design = rng.normal(size=(200_000, width))
        model = logistic(design, design[:, 0] + rng.logistic(size=200_000) > 0)
        seconds, fits = {1: np.inf, 2: np.inf}, {}
        for count in [1, 2] * rounds:
            start = time.perf_counter()
            fits[count] = quick_fit(model, chains=1, warmup=100, draws=150, threads=count)
            seconds[count] = min(seconds[count], time.perf_counter() - start)
        assert np.array_equal(fits[1]["beta"], fits[2]["beta"])
        times = f"{seconds[1]:.2f} s on one thread, {seconds[2]:.2f} s on two"
        print(f"One chain, 200,000 rows by {width}: {times}, ratio {seconds[1] / seconds[2]:.2f}")


@mp.model
def long_model(count, rows):
    rng, level = np.random.default_rng(1), 0.0
    scale = mp.sample("scale", mp.HalfNormal(1))
    for k in range(count // 2):
        level = mp.sample(f"level{k}", mp.Normal(level, scale))
        mp.observe(f"y{k}", mp.StudentT(4, level, scale), rng.normal(size=rows))


def statements(_):
    long_model(2, ()).target()  # imports are not compile time
    print("| Shape of each observation | 500 statements, s | 5,000, s | Ratio |")
    for rows in (), (3,), (100,):
        seconds = []
        for count in 500, 5000:
            start = time.process_time()
            long_model(count, rows).target()
            seconds.append(time.process_time() - start)
        print(f"| {rows} | {seconds[0]:.2f} | {seconds[1]:.2f} | {seconds[1] / seconds[0]:.1f} |")


PARTS = {x.__name__: x for x in (costly, products, sparse, process, threads, statements)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--release")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    for part in args.parts:
        if args.here:
            PARTS[part](args.release)
            continue
        release = ["--release", args.release] if args.release else []
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        subprocess.run(
            [sys.executable, __file__, "--here", part, *release], env=environment, check=True
        )


if __name__ == "__main__":
    main()

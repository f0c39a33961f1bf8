"""The Markov chain engines side by side, and how chains scale to two cores.

python benchmarks/samplers.py [--quick] [engines] [cores]

Each cell of the first table is the median over seeds of the smallest bulk ESS per 1,000 calls of
the density, warm-up included; then the same for the distance from the median, which shows how well
spreads are known; then the CPU milliseconds of a fit. A star marks any run that gave a warning.
"""

import argparse
import os
import time
import warnings

import numpy as np

import minippl as mp
from minippl import models
from minippl.results.diagnostics import ess_bulk

# With `draws` given, no fit goes on by itself.
ENGINES = {
    "nuts": {"draws": 1000},
    "nuts, leapfrog": {"integrator": "leapfrog", "draws": 1000},
    "hmc": {"method": "hmc", "draws": 2000},
    "hessian-hmc": {"method": "hessian-hmc", "draws": 2000},
    "rwmh": {"method": "rwmh", "draws": 20_000},
}


@mp.model
def logistic(X, y):
    beta = mp.sample("beta", mp.Normal(0, 5), shape=X.shape[1])
    mp.observe("y", mp.Bernoulli(logits=X @ beta), y)


@mp.model
def counts_by_group(group, y):
    mu, tau = mp.sample("mu", mp.Normal(0, 5)), mp.sample("tau", mp.HalfNormal(1))
    z = mp.sample("z", mp.Normal(0, 1), shape=group.max() + 1)
    mp.observe("y", mp.Poisson(np.exp(mu + tau * z[group])), y)


@mp.model
def heavy_tails():
    mp.sample("x", mp.StudentT(3, 0, 1), shape=10)


def problems():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 10)) @ (np.eye(10) + 0.4)
    y = rng.random(1000) < 1 / (1 + np.exp(-X @ rng.normal(0, 0.4, 10)))
    group = np.arange(400) % 50
    counts = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 50)[group]))
    return {
        "correlated Gaussian, 20": models.correlated_gaussian().model,
        "logistic regression, 10": logistic(X, y.astype(int)),
        "Poisson groups, 52": counts_by_group(group, counts),
        "Student t(3), 10": heavy_tails(),
        "banana, 8": models.banana().model,
    }


def measure(model, seed, options):
    began = time.process_time()
    fit = model.fit(seed=seed, progress=False, **options)
    seconds = time.process_time() - began
    x = fit.unconstrained
    sizes = [ess_bulk(values).min() for values in (x, np.abs(x - np.median(x, axis=(0, 1))))]
    return [*(1000 * size / fit.n_evals for size in sizes), 1000 * seconds, bool(fit.warnings)]


def compare_engines(seeds):
    print(f"{'':24}" + "".join(f"{name:>22}" for name in ENGINES))
    for name, model in problems().items():
        line = f"{name:24}"
        for options in ENGINES.values():
            model.fit(seed=0, progress=False, **options)  # compiles and imports
            runs = np.array([measure(model, seed, options) for seed in range(seeds)])
            bulk, spread, milliseconds, _ = np.median(runs, axis=0)
            star = "*" if runs[:, 3].any() else " "
            line += f"{bulk:.3g} / {spread:.3g} / {milliseconds:.0f}{star}".rjust(22)
        print(line, flush=True)


def compare_cores(repeats):
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        print("Only one core is available.")
        return
    model = problems()["logistic regression, 10"]
    seconds = {1: [], 2: []}
    for _ in range(repeats):
        for count, times in seconds.items():
            os.sched_setaffinity(0, cores[:count])
            began = time.perf_counter()
            model.fit(draws=10_000, seed=1, progress=False)
            times.append(time.perf_counter() - began)
    os.sched_setaffinity(0, cores)
    one, two = min(seconds[1]), min(seconds[2])
    print(f"4 chains of nuts: {one:.3f} s on one core, {two:.3f} s on two, {one / two:.2f} times")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["engines", "cores"])
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mp.InferenceWarning)
    if "engines" in args.parts:
        compare_engines(1 if args.quick else 3)
    if "cores" in args.parts:
        compare_cores(2 if args.quick else 9)


if __name__ == "__main__":
    main()

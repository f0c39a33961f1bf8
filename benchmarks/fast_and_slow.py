"""Calls of a black box for each effective draw, where most parameters never reach it.

    python benchmarks/fast_and_slow.py [--methods rwmh fd-hmc kmc] [--problems ...] [--seeds 3]

Every fit has default settings. The calls are counted inside the box, warm-up included, and the
effective draws are the least bulk ESS of any parameter. It uses nothing that release 0.1.0 lacks.
"""

import argparse
import time
import warnings

import numpy as np

import minippl as mp
from minippl.results.diagnostics import ess_bulk

GRID = np.linspace(0, 1, 60)
TEMPLATES = np.cos(np.pi * np.outer(GRID, np.arange(10)))
NOISE = 0.05 * np.random.default_rng(0).standard_normal(GRID.size)
CALLS = [0]


@mp.blackbox(shape=GRID.size)
def spectrum(*slow):
    CALLS[0] += 1
    return sum(np.sin((12 + 9 * k) * np.exp(x / 10) * GRID) * x for k, x in enumerate(slow))


@mp.blackbox
def unchanged(x):
    CALLS[0] += 1
    return x


def measured(slow):
    return spectrum(*np.full(slow, 1.0)) + TEMPLATES @ np.full(10, 0.3) + NOISE


@mp.model
def templates(y, slow=1):
    """Ten amplitudes that can mimic most of the signal, so the two kinds are tightly correlated."""
    signal = spectrum(*mp.sample("slow", mp.Normal(1, 0.3), shape=slow))
    amplitudes = mp.sample("fast", mp.Normal(0, 1), shape=10)
    mp.observe("y", mp.Normal(signal + TEMPLATES @ amplitudes, 0.05), y)


@mp.model
def calibrated(y):
    """A gain, a noise level and eight shrunken amplitudes: far from normal."""
    signal = spectrum(mp.sample("slow", mp.Uniform(0, 3)))
    gain = mp.sample("gain", mp.LogNormal(0, 0.2))
    sigma = mp.sample("sigma", mp.HalfNormal(1))
    amplitudes = mp.sample("fast", mp.Laplace(0, 0.3), shape=8)
    mp.observe("y", mp.StudentT(3, gain * signal + TEMPLATES[:, :8] @ amplitudes, sigma), y)


@mp.model
def separate(y):
    """The easiest case for a move of all together: a normal posterior with no correlation."""
    mp.observe("y", mp.Normal(unchanged(mp.sample("slow", mp.Normal(0, 1))), 0.3), y[0])
    mp.observe("z", mp.Normal(mp.sample("fast", mp.Normal(0, 1), shape=10), 0.3), y[1:])


PROBLEMS = {
    "separate": lambda: separate(np.linspace(-1, 1, 11)),
    "templates": lambda: templates(measured(1)),
    "calibrated": lambda: calibrated(measured(1)),
    "four-slow": lambda: templates(measured(4), slow=4),
}


def measure(model, method, seed):
    """The calls, the effective draws, the CPU seconds and the number of warnings."""
    CALLS[0], began = 0, time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model.fit(method=method, seed=seed, progress=False)
    seconds = time.process_time() - began
    ess = min(np.min(ess_bulk(draws)) for draws in fit.draws.values())
    return CALLS[0], ess, seconds, len(fit.warnings)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="+", default=["rwmh", "fd-hmc", "kmc"])
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    print("problem     method    calls    ESS  calls/ESS  CPU s  warnings  (medians)")
    for name in given.problems:
        model = PROBLEMS[name]()
        for method in given.methods:
            runs = np.array([measure(model, method, seed) for seed in range(given.seeds)])
            calls, ess, seconds, warned = np.median(runs, axis=0)
            each = np.median(runs[:, 0] / runs[:, 1])
            figures = f"{calls:8.0f}{ess:7.0f}{each:11.1f}{seconds:7.1f}{warned:10.0f}"
            print(f"{name:12}{method:7}{figures}", flush=True)


if __name__ == "__main__":
    main()

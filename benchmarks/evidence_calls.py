"""The calls of a black box that an error of 0.1 in log Z takes, beside nautilus and dynesty.

MINIPPL_REFERENCE_DIR=... python benchmarks/evidence_calls.py [--quick] [--peers ...] [problems...]

The peers must be importable. Each runs once, for at most --cap CPU seconds, and its runs are kept
in --cache. nautilus has its defaults, but stops at the 100 effective points that this error needs.
dynesty has no such rule, so its calls are scaled by the square of its stated error over 0.1.
The columns "real" and "stated" are the root mean square error of log Z and the mean reported one.
"""

import argparse
import json
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import minippl as mp

PROBLEMS = ("bao", "mgh10", "thurber", "k2_24_one")
TOLERANCE = 0.1


class OutOfTime(Exception):
    pass


class Counted:
    """A target's log likelihood on the unit cube, which ends the run when its time is up."""

    def __init__(self, target, cap):
        self.target, self.calls, self.deadline = target, 0, time.process_time() + cap

    def __call__(self, point):
        if time.process_time() > self.deadline:
            raise OutOfTime
        self.calls += 1
        return self.target.log_likelihood(np.clip(point, 1e-15, 1 - 1e-15))


def nautilus(likelihood, dim, periodic):
    from nautilus import Sampler

    wraps = np.array(periodic) if periodic else None
    sampler = Sampler(lambda u: u, likelihood, dim, periodic=wraps, seed=1)
    sampler.run(n_eff=TOLERANCE**-2)
    return sampler.log_z, sampler.n_eff**-0.5, likelihood.calls


def dynesty(likelihood, dim, periodic):
    from dynesty import NestedSampler

    rng = np.random.default_rng(1)
    sampler = NestedSampler(likelihood, lambda u: u, dim, periodic=periodic or None, rstate=rng)
    sampler.run_nested(print_progress=False)
    error = sampler.results.logzerr[-1]
    return sampler.results.logz[-1], error, likelihood.calls * (error / TOLERANCE) ** 2


PEERS = {"nautilus": nautilus, "dynesty": dynesty}


def run_peer(peer, model, cap):
    target, began = model.target(), time.process_time()
    likelihood = Counted(target, cap)
    try:
        log_z, error, calls = PEERS[peer](likelihood, target.cube_dim, list(target.periodic))
    except OutOfTime:
        log_z, error, calls = np.nan, np.nan, likelihood.calls
    return [float(log_z), float(error), float(calls), time.process_time() - began]


def run_ours(model, seed, tolerance):
    began = time.process_time()
    found = model.evidence(seed=seed, progress=False, tolerance=tolerance)
    seconds = time.process_time() - began
    return [found.log_z, found.log_z_err, found.n_evals, seconds], found.warnings


def show(problem, sampler, rows, truth, remark=""):
    log_z, errors, calls, seconds = np.transpose(rows)
    real = np.sqrt(np.mean((log_z - truth) ** 2))
    cells = f"{calls.mean():11,.0f}{real:8.3f}{errors.mean():8.3f}{seconds.mean():7.1f}"
    print(
        f"{problem:15}{sampler:20}{cells}  {'unfinished' if np.isnan(real) else remark}", flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--peers", nargs="*", default=[], choices=PEERS)
    parser.add_argument("--seeds", type=int, default=5, help="of our own runs")
    parser.add_argument("--cap", type=float, default=300)
    parser.add_argument("--cache", type=Path, default=Path("evidence_calls.json"))
    parser.add_argument("--quick", action="store_true", help="one seed of one problem")
    args = parser.parse_args()
    if "MINIPPL_REFERENCE_DIR" not in os.environ:
        parser.error("set MINIPPL_REFERENCE_DIR to the folder of reference problems")
    sys.path.append(str(Path(os.environ["MINIPPL_REFERENCE_DIR"], "likelihoods")))
    from problems import TRUTH, black_box

    problems, seeds = (["bao"], 1) if args.quick else (args.problems, args.seeds)
    cache = json.loads(args.cache.read_text()) if args.cache.exists() else {}
    warnings.simplefilter("ignore", mp.InferenceWarning)  # they are counted instead
    print(f"{'problem':15}{'sampler':20}{'calls':>11}{'real':>8}{'stated':>8}{'CPU s':>7}")
    for problem in problems:
        model, truth = black_box(problem), TRUTH[problem]["log_z"]
        for name, tolerance in ("minippl, tolerance", TOLERANCE), ("minippl, default", None):
            if runs := [run_ours(model, seed, tolerance) for seed in range(seeds)]:
                warned = sum(bool(own) for _, own in runs)
                show(problem, name, [row for row, _ in runs], truth, f"{warned} warned")
                for seed, (_, texts) in enumerate(runs):
                    for text in texts:
                        print(f"  seed {seed}: {text}")
        for peer in args.peers:
            if (key := f"{peer} on {problem}") not in cache:
                cache[key] = run_peer(peer, model, args.cap)
                args.cache.write_text(json.dumps(cache))
            show(problem, peer, [cache[key]], truth)


if __name__ == "__main__":
    main()

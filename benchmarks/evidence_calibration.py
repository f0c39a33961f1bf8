"""Whether the reported error of log Z matches the real one, on problems whose evidence is known.

MINIPPL_REFERENCE_DIR=... python benchmarks/evidence_calibration.py [--quick] [problems...]
MINIPPL_REFERENCE_DIR=... python benchmarks/evidence_calibration.py --planets --seeds 10

The columns headed "volumes" are the same runs' estimates without the importance stage. --planets
prints each run of a search for three planets instead, whose narrow modes are easily lost.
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


def calibration(misses, errors):
    """The share of runs within two errors of the truth, and reported over real error."""
    return np.mean(np.abs(misses) <= 2 * errors), np.sqrt(np.mean(errors**2) / np.mean(misses**2))


def measure(name, model, truth, method, seeds):
    began = time.process_time()
    rows = []
    for seed in range(seeds):
        run = model.evidence(method, seed=seed, progress=False)
        plain = [run.details.get(f"shrinkage_{key}", np.nan) for key in ("log_z", "log_z_err")]
        rows.append([run.log_z, run.log_z_err, *plain, run.n_evals, bool(run.warnings)])
    log_z, errors, plain_log_z, plain_errors, calls, warned = np.array(rows).T
    misses = log_z - truth
    covered, ratio = calibration(misses, errors)
    line = f"{name:14}{covered:7.0%}{ratio:7.2f}{misses.mean():+9.4f}{errors.mean():8.4f}"
    line += f"{calls.mean():11,.0f}{(time.process_time() - began) / seeds:7.2f}{warned.sum():7.0f}"
    if method == "nested":
        line += "{:9.0%}{:7.2f}".format(*calibration(plain_log_z - truth, plain_errors))
    print(line, flush=True)
    return covered, ratio


def search_for_planets(reference, seeds):
    sys.path.append(str(reference / "likelihoods"))
    from problems import TRUTH, planets

    model, truth = planets("hd164922", 3, 1e4), TRUTH["hd164922_three"]["log_z"]
    print("seed    real  stated        calls  CPU s  warnings")
    for seed in range(seeds):
        began = time.process_time()
        run = model.evidence(seed=seed, progress=False)
        line = f"{seed:4}{run.log_z - truth:+8.3f}{run.log_z_err:8.3f}{run.n_evals:13,}"
        print(f"{line}{time.process_time() - began:7.1f}{len(run.warnings):10}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--method", default="nested")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--quick", action="store_true", help="five seeds of three problems")
    parser.add_argument("--planets", action="store_true")
    args = parser.parse_args()
    if "MINIPPL_REFERENCE_DIR" not in os.environ:
        parser.error("set MINIPPL_REFERENCE_DIR to the folder of reference problems")
    reference = Path(os.environ["MINIPPL_REFERENCE_DIR"])
    warnings.simplefilter("ignore", mp.InferenceWarning)  # they are counted instead
    if args.planets:
        search_for_planets(reference, args.seeds)
        return
    sys.path.append(str(reference / "race"))
    from evidence_minippl import PROBLEMS

    truths = json.loads((reference / "evidence" / "truth.json").read_text())
    names = args.problems or (["radiata1", "eight_schools", "sn_lcdm"] if args.quick else PROBLEMS)
    seeds = 5 if args.quick else args.seeds
    print(f"{'':14} within  error     bias   error      calls  CPU s warned  volumes: the same")
    print(f"{'problem':14}  2 err  ratio")
    found = [measure(n, PROBLEMS[n](), truths[n]["log_z"], args.method, seeds) for n in names]
    covered, ratios = np.array(found).T
    print(
        f"Within two errors: {covered.mean():.1%} overall, {covered.min():.0%} at worst. "
        f"Reported over real error: {ratios.min():.2f} to {ratios.max():.2f}."
    )


if __name__ == "__main__":
    main()

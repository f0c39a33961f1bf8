"""Evidence side by side with MultiNest, dynesty and UltraNest: cost times squared error of log Z.

MINIPPL_REFERENCE_DIR=... python benchmarks/evidence_race.py --peers PYTHON [--quick]

PYTHON has dynesty, ultranest and pymultinest, and finds libmultinest through LD_LIBRARY_PATH. The
peers take most of an hour, so their runs are kept in --cache. After two seeds a peer goes on only
where it has finished within the cap and is within a factor of 4 of the best on either measure.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

PEERS = ("multinest", "dynesty", "ultranest")
PROBLEMS = (
    *("eggbox", "shells2", "shells10", "shells30", "loggamma10"),
    *("plateau", "radiata1", "pima1", "eight_schools", "sn_wcdm"),
)
#: The reference folder's own table has no answer from these within the cap, so they are not run.
HOPELESS = {
    ("ultranest", "loggamma10"),
    ("ultranest", "plateau"),
    *((p, "shells30") for p in PEERS),
}
COSTS = ("cpu_seconds", "calls")
SCREENING_SEEDS, WITHIN = 2, 4


class Runs:
    """Runs of the reference folder's own script, each made once."""

    def __init__(self, peers_python, cache, cap):
        self.peers_python, self.cache, self.cap = peers_python, cache, cap
        self.script = Path(os.environ["MINIPPL_REFERENCE_DIR"], "race", "run_nested_peer.py")
        rows = map(json.loads, cache.read_text().splitlines()) if cache.exists() else ()
        self.known = {(row["peer"], row["problem"], row["seed"]): row for row in rows}

    def of(self, peer, problem, seeds):
        """One row per seed, or None as soon as one does not finish."""
        if (peer, problem) in HOPELESS:
            return None
        rows = []
        for seed in range(1, seeds + 1):
            if (peer, problem, seed) not in self.known:
                self.known[peer, problem, seed] = self.run(peer, problem, seed)
            rows.append(self.known[peer, problem, seed])
            if rows[-1]["capped"]:
                return None
        return rows

    def run(self, peer, problem, seed):
        python = sys.executable if peer == "minippl" else self.peers_python
        command = [python, "-B", self.script, peer, problem, f"--seed={seed}", f"--cap={self.cap}"]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, env=one_thread, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{peer} failed on {problem}:\n{done.stderr}")
        if peer != "minippl":
            with self.cache.open("a") as file:
                file.write(done.stdout)
        return json.loads(done.stdout)


def mean(rows, key, power=1):
    return np.mean([row[key] ** power for row in rows])


def score(rows, cost):
    return mean(rows, cost) * mean(rows, "error", 2)


def contenders(runs, problem, seeds):
    """The peers that might be best. Two seeds can be lucky, so the reported error counts too."""
    early = {peer: runs.of(peer, problem, min(seeds, SCREENING_SEEDS)) for peer in PEERS}
    guesses = {
        peer: np.array([mean(rows, cost) for cost in COSTS])
        * max(mean(rows, "error", 2), mean(rows, "reported_error", 2))
        for peer, rows in early.items()
        if rows
    }
    best = np.min([[np.inf] * len(COSTS), *guesses.values()], axis=0)
    close = [peer for peer, guess in guesses.items() if (guess <= WITHIN * best).any()]
    return {peer: rows for peer in close if (rows := runs.of(peer, problem, seeds))}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--peers", default=sys.executable, help="the Python that has the peers")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cap", type=float, default=60, help="CPU seconds for one run")
    parser.add_argument("--cache", type=Path, default=Path("evidence_peers.jsonl"))
    parser.add_argument("--quick", action="store_true", help="two seeds of one problem")
    args = parser.parse_args()
    if "MINIPPL_REFERENCE_DIR" not in os.environ:
        parser.error("set MINIPPL_REFERENCE_DIR to the folder of reference problems")
    problems, seeds = (["shells2"], 2) if args.quick else (args.problems, args.seeds)

    runs, leads = Runs(args.peers, args.cache, args.cap), []
    print(f"{'problem':14}{'sampler':11}{'rms error':>10}{'calls':>11}{'CPU s':>8}")
    for problem in problems:
        peers, ours = contenders(runs, problem, seeds), runs.of("minippl", problem, seeds)
        if ours is None:
            sys.exit(f"minippl did not finish {problem} within the cap")
        for name, rows in {"minippl": ours, **peers}.items():
            cells = f"{mean(rows, 'error', 2) ** 0.5:10.4f}{mean(rows, 'calls'):11,.0f}"
            print(f"{problem:14}{name:11}{cells}{mean(rows, 'cpu_seconds'):8.2f}")
        if peers:
            leads.append([min(score(r, c) for r in peers.values()) / score(ours, c) for c in COSTS])
            print(
                f"{'':14}lead: {leads[-1][0]:,.1f} by CPU, {leads[-1][1]:,.1f} by calls", flush=True
            )
    if leads:
        by_cpu, by_calls = np.exp(np.log(leads).mean(0))
        print(f"Geometric mean of {len(leads)}: {by_cpu:,.1f} by CPU, {by_calls:,.1f} by calls")


if __name__ == "__main__":
    main()

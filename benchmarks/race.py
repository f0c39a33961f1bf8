"""minippl beside the best of CmdStan, stanli, nutpie and NumPyro, on ten posteriors.

MINIPPL_REFERENCE_DIR=... python benchmarks/race.py [--quick] [--peers A B] [--models A B]

The reference folder's own scripts install the peers (once, in --home), time every run on one core
and check its draws. This prints the tables of docs/performance.md. Everyone takes over an hour.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean


def print_table(race, runs, title):
    warm, figure, more_is_better = race.MEASURES[title]
    print(f"\n| {title} | minippl | Best peer | Lead |\n|---|---|---|---|")
    leads = []
    for model in race.MODELS:
        row = race.figures(runs, model, warm, figure)
        if (ours := row.pop("minippl", None)) and row:
            best = (max if more_is_better else min)(row, key=row.get)
            leads.append(ours / row[best] if more_is_better else row[best] / ours)
            mine, theirs = (f"{float(f'{x:.3g}'):,g}" for x in (ours, row[best]))
            print(f"| {model} | {mine} | {theirs} {best} | {leads[-1]:.1f} |")
    if leads:
        print(f"| Geometric mean of {len(leads)} | | | {geometric_mean(leads):.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--home", type=Path, default=Path.home() / "peers")
    parser.add_argument("--log", type=Path, default=Path("build/race.jsonl"))
    parser.add_argument("--quick", action="store_true", help="against stanli only")
    parser.add_argument("--add", action="store_true", help="keep the runs already in the log")
    args, others = parser.parse_known_args()
    if "MINIPPL_REFERENCE_DIR" not in os.environ:
        parser.error("set MINIPPL_REFERENCE_DIR to the folder of reference problems")
    folder = Path(os.environ["MINIPPL_REFERENCE_DIR"], "race")
    python = args.home / "peers" / "bin" / "python"
    if not python.exists():
        subprocess.run(["bash", folder / "setup.sh", args.home], check=True)
    args.log.parent.mkdir(parents=True, exist_ok=True)
    if not args.add:
        args.log.write_text("")

    # The samplers compile once per installation, which is no part of a race.
    subprocess.run([sys.executable, "-m", "minippl"], check=True, capture_output=True)
    others += ["--peers", "stanli", "stanli-dense"] * args.quick
    subprocess.run(
        [python, folder / "race.py", "--minippl", sys.executable, "--log", args.log, *others],
        env={"CMDSTAN": str(args.home / "cmdstan-env" / "bin" / "cmdstan"), **os.environ},
        stdout=subprocess.DEVNULL,
        check=True,
    )

    sys.path.insert(0, str(folder))
    import race

    runs = [json.loads(line) for line in args.log.read_text().splitlines()]
    for title in race.MEASURES:
        print_table(race, runs, title)
    for run in runs:
        if not race.is_correct(run):
            print(f"Left out as wrong: {run['peer']} on {run['model']}, seed {run['seed']}")


if __name__ == "__main__":
    main()

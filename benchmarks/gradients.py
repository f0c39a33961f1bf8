"""Compile time, and the time of a gradient in native code and in autograd, on ten posteriors.

MINIPPL_REFERENCE_DIR=... python benchmarks/gradients.py [--quick]

"NumPy" is the density alone, with no gradient: the same graph, one NumPy call for each operation.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np

FIRST_SIX = ("eight_schools", "kidiq", "diamonds", "radon", "wells", "irt_2pl")
SLOW_IMPORTS = ("arviz", "pandas", "matplotlib", "scipy.stats")


def microseconds(functions, x, rounds):
    """The best time of each function, taking turns so that all meet the same noise."""
    counts, best = [1] * len(functions), [np.inf] * len(functions)
    for _ in range(rounds):
        for k, function in enumerate(functions):
            points = np.tile(x, (counts[k], 1))
            start = time.perf_counter()
            function.batch(points)
            best[k] = min(best[k], (time.perf_counter() - start) / counts[k])
            counts[k] = int(0.005 / best[k]) + 1
    return [1e6 * seconds for seconds in best]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    if "MINIPPL_REFERENCE_DIR" not in os.environ:
        parser.error("set MINIPPL_REFERENCE_DIR to the folder of reference problems")
    sys.path.append(str(Path(os.environ["MINIPPL_REFERENCE_DIR"], "race")))
    import suite
    from models_minippl import MODELS

    from minippl.__main__ import EFFECTS, ERRORS, pooled

    pooled(EFFECTS, ERRORS).target()  # imports are not compile time
    print("| Posterior | Trace and compile, ms | Native, µs | autograd, µs | NumPy, µs | Ratio |")
    ratios = {}
    for name, function in MODELS.items():
        data, start = suite.load_data(name), time.process_time()
        model = function(data)
        native = model.target()
        compiling, oracle = time.process_time() - start, model.target("autograd")
        functions = native.bind("logp_and_grad"), oracle.bind("logp_and_grad"), oracle.bind("logp")
        x = np.random.default_rng(1).uniform(-0.5, 0.5, native.dim)
        ours, autograd, plain = microseconds(functions, x, 5 if args.quick else 30)
        ratios[name] = autograd / ours
        times = f"{1e3 * compiling:.0f} | {ours:.2f} | {autograd:,.0f} | {plain:,.0f}"
        print(f"| {name} | {times} | {ratios[name]:,.0f} |")
    print(f"autograd over native, geometric mean: {geometric_mean(ratios.values()):,.0f}")
    print(f"over {', '.join(FIRST_SIX)}: {geometric_mean(map(ratios.get, FIRST_SIX)):,.0f}")
    check = f"import sys, minippl; print([x for x in {SLOW_IMPORTS} if x in sys.modules] or 'none')"
    print(f"Of {', '.join(SLOW_IMPORTS)}, `import minippl` loads:", end=" ", flush=True)
    subprocess.run([sys.executable, "-c", check], check=True)


if __name__ == "__main__":
    main()

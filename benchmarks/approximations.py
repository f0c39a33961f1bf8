"""`laplace` and `pathfinder` beside NUTS: CPU time, and the worst errors in NUTS's deviations.

python benchmarks/approximations.py [logistic] [correlated] [groups] [banana] [radon_slopes] ...

Any other name is a hard posterior in MINIPPL_REFERENCE_DIR. Compiling is not timed.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import minippl as mp


@mp.model
def logistic(rows=20_000, columns=25, shared=0.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns)) + shared * rng.normal(size=(rows, 1))
    y = rng.logistic(size=rows) < x @ rng.normal(0, 0.3, columns)
    b = mp.sample("b", mp.Normal(0, 2), shape=columns)
    mp.observe("y", mp.Bernoulli(logits=x @ b), y)


@mp.model
def groups(n=50):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(2, 0.3, n)))
    mu, tau = mp.sample("mu", mp.Normal(0, 2)), mp.sample("tau", mp.HalfNormal(1))
    effects = mp.sample("effects", mp.Normal(mu, tau), shape=n)
    mp.observe("counts", mp.Poisson(np.exp(effects)), counts)


@mp.model
def banana():
    a = mp.sample("a", mp.Normal(), shape=4)
    mp.sample("b", mp.Logistic(2 * a**2, 0.1))


def model_named(name):
    own = {"logistic": logistic, "groups": groups, "banana": banana}
    if name == "correlated":
        return logistic(shared=2.0)
    if name in own:
        return own[name]()
    sys.path.append(str(Path(os.environ["MINIPPL_REFERENCE_DIR"]) / "hard"))
    import judge
    import models

    return models.HARD[name](judge.load_data(name))


def timed(model, method, seed):
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mp.InferenceWarning)  # they are counted in the table
        fit = model.fit(method=method, seed=seed, progress=False, threads=1)
    return fit, time.process_time() - began


def compare(name):
    model = model_named(name)
    timed(model, "laplace", 0)
    exact, nuts_seconds = timed(model, "nuts", 1)
    mean, sd = exact.unconstrained.mean(axis=(0, 1)), exact.unconstrained.std(axis=(0, 1))
    print(f"{name}: nuts takes {nuts_seconds:.2f} s and {exact.n_evals:,} calls")
    for method in ("laplace", "pathfinder"):
        for seed in (1, 2):
            fit, seconds = timed(model, method, seed)
            x = fit.unconstrained[0]
            print(
                f"  {method:10} {seconds / nuts_seconds:5.2f} of its time, {fit.n_evals:6,} calls, "
                f"k {fit.pareto_k:5.2f}, worth {fit.sample_size:4.0f}, "
                f"mean off {np.max(np.abs(x.mean(axis=0) - mean) / sd):.2f}, "
                f"sd off {np.max(np.abs(x.std(axis=0) / sd - 1)):.2f}, "
                f"{len(fit.warnings)} warnings"
            )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["logistic", "correlated", "groups", "banana"]:
        compare(name)

"""What each constant of `nuts` buys, on posteriors that played no part in choosing it.

python benchmarks/ablation.py [--quick] [--seeds N] [CONSTANT ...]

Each row changes one constant of minippl/inference/kernels/layout.py, mostly so as to switch its
feature off. It gives the smallest ESS (bulk, tail, or of squares) as a share of the default's: for
each gradient and for each draw as geometric means, and for each gradient on the worst posterior.
A constant earns its place if one of those falls clearly below 1.
"""

import argparse
import dataclasses
import functools
import warnings

import numpy as np
from samplers import counts_by_group, logistic

import minippl as mp
from minippl.inference.engines import nuts
from minippl.inference.kernels.layout import Hamiltonian
from minippl.inference.kernels.records import flat_fields
from minippl.results.diagnostics import ess_bulk, ess_mean, ess_tail

NEVER = 10**6
CHANGES = {
    "dynamics.metric.outlier_limit": NEVER,
    "dynamics.warp.least_misfit": 0.0,
    "dynamics.warp.most_left": 1.0,
    "dynamics.warp.most_narrowness": NEVER,
    "dynamics.warp.least_draws": NEVER,
    "refinement.tolerance_ratio": 1.0,
    "refinement.least_tolerance": 3.0,
    "refinement.most_tolerance": NEVER,
    "refinement.tail_angle": NEVER,
    "tree.stride": 1.0,
    "tree.jitter": 0.0,
    "tree.max_stride_steps": 2,
    "tree.climb_credit": 0.0,
    "fisher.least_saving": 1.0,
    "schedule.epoch_growth": 1.0,
    "schedule.shortest_epoch": 25,
    "schedule.diagonal_iterations": 0,
    "schedule.iterations_per_depth": 1,
    "schedule.search_share": 0.0,
    "schedule.final_change": NEVER,
    "schedule.learning": 50,
    "schedule.tuning": 5,
    "schedule.gaussian_share": 2.0,
    "schedule.fast_gain": 3.0,
    "schedule.slow_gain": 20.0,
}


@mp.model
def robust_line(x, y):
    b = mp.sample("b", mp.Normal(0, 1000), shape=2)
    nu, sigma = mp.sample("nu", mp.Gamma(2, 0.1)), mp.sample("sigma", mp.HalfNormal(10))
    mp.observe("y", mp.StudentT(nu, b[0] + b[1] * x, sigma), y)


@mp.model
def saturation(dose, y):
    top, half = mp.sample("top", mp.LogNormal(0, 2)), mp.sample("half", mp.LogNormal(0, 2))
    sigma = mp.sample("sigma", mp.Exponential(1))
    mp.observe("y", mp.Normal(top * dose / (half + dose), sigma), y)


@mp.model
def regression(X, y):
    b = mp.sample("b", mp.Normal(0, 10), shape=X.shape[1])
    mp.observe("y", mp.Normal(X @ b, mp.sample("sigma", mp.HalfNormal(1))), y)


@mp.model
def volatility(y):
    scale, level = mp.sample("scale", mp.HalfNormal(0.3)), mp.sample("level", mp.Normal(0, 2))
    z = mp.sample("z", mp.Normal(0, 1), shape=len(y))
    mp.observe("y", mp.Normal(0, np.exp(level + scale * np.cumsum(z))), y)


@mp.model
def borrowing(y):
    """Each arm's effect has a robust prior, with a narrow core and a wide shoulder."""
    prior = mp.Mixture([0.8, 0.2], mp.Normal(0, np.array([0.15, 1.0])))
    mp.observe("y", mp.Normal(mp.sample("effect", prior, shape=len(y)), 0.8), y)


@mp.model
def rare_events(y):
    mp.observe("y", mp.Poisson(mp.sample("rate", mp.Gamma(0.7, 0.1), shape=len(y))), y)


@mp.model
def collinear():
    """A long thin valley with straight sides, whose floor a chain has to walk along."""
    x = mp.sample("x", mp.StudentT(5, 1e4, 100), shape=3)
    mp.observe("gaps", mp.Logistic(np.diff(x), 0.01), np.zeros(2))


@mp.model
def units():
    """Quantities in very different units, some known to many digits."""
    mp.sample("x", mp.Normal(3e4, np.logspace(-5, 3, 20)))


def posteriors():
    """Each with its start values: None leaves them to the fit, and 0 makes the chain climb."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 12)) @ (np.eye(12) + 0.4)
    votes = (X @ rng.normal(0, 0.3, 12) + rng.logistic(size=300) > 0).astype(int)
    wide = rng.normal(size=(200, 60)) + 3 * rng.normal(size=(200, 3)) @ rng.normal(size=(3, 60))
    years, dose = np.arange(1990.0, 2020.0), np.linspace(0.2, 4, 15)
    line = robust_line(years, 900 - 0.4 * years + rng.standard_t(3, 30))
    group = np.arange(120) % 30
    counts = rng.poisson(np.exp(1 + rng.normal(0, 0.4, 30)[group]))
    returns = np.exp(np.cumsum(rng.normal(0, 0.1, 60))) * rng.normal(size=60)
    return {
        "logistic": (logistic(X, votes), None),
        "line": (line, None),
        "line from afar": (line, {"b": np.zeros(2)}),
        "saturation": (saturation(dose, 3 * dose / (2 + dose) + rng.normal(0, 0.2, 15)), None),
        "factors from afar": (
            regression(wide, wide @ rng.normal(0, 3, 60) + rng.normal(size=200)),
            {"b": np.zeros(60)},
        ),
        "collinear from afar": (collinear(), {"x": np.zeros(3)}),
        "units from afar": (units(), {"x": np.zeros(20)}),
        "groups": (counts_by_group(group, counts), None),
        "volatility": (volatility(returns), None),
        "borrowing": (borrowing(np.array([0.3, -0.2])), None),
        "rare events": (rare_events(rng.poisson(1.0, 8)), None),
    }


def engine_with(name, constants):
    """Register `nuts` under another name, with these constants changed. Use no transport."""

    def init(chain, x, out):
        state = nuts.ENGINE.init(chain, x, out)
        for dotted, value in constants.items():
            *parts, field = dotted.split(".")
            setattr(functools.reduce(getattr, parts, Hamiltonian(state)), field, value)
        return state

    return mp.register_engine(dataclasses.replace(nuts.ENGINE, name=name, init=init)).name


def measure(method, problems, seeds):
    """The log ESS per gradient and per draw, by posterior and seed."""
    logs = np.empty((len(problems), seeds, 2))
    for row, (model, init) in zip(logs, problems.values()):
        for seed in range(seeds):
            options = {"draws": 1000, "transport": False, "progress": False}
            fit = model.fit(method=method, seed=seed, init=init, **options)
            x = fit.unconstrained
            squares = (x - x.mean(axis=(0, 1))) ** 2
            ess = min(ess_bulk(x).min(), ess_tail(x).min(), ess_mean(squares).min())
            row[seed] = np.log(ess / fit.n_evals), np.log(ess)
    return logs


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--quick", action="store_true", help="2 seeds")
    args = parser.parse_args()
    seeds, problems = 2 if args.quick else args.seeds, posteriors()
    warnings.simplefilter("ignore", mp.InferenceWarning)
    constants = {k: f.default for k, f in flat_fields(Hamiltonian).items() if f.default is not None}
    if constants.keys() != CHANGES.keys():
        parser.error(f"CHANGES and the layout differ in {constants.keys() ^ CHANGES.keys()}")

    default = measure("nuts", problems, seeds)
    noise = np.sqrt(default[..., 0].var(axis=1).mean() * 2 / (seeds * len(problems)))
    print(f"A geometric mean has an error of about {noise:.0%}.\n")
    print("| Constant | Default | Changed to | Per gradient | Per draw | Worst | On |")
    print("|---" * 7 + "|")
    for name in args.names or CHANGES:
        changed = measure(engine_with(name, {name: CHANGES[name]}), problems, seeds)
        logs = changed.mean(axis=1) - default.mean(axis=1)
        worst = logs[:, 0].argmin()
        shares = " | ".join(f"{x:.2f}" for x in np.exp([*logs.mean(axis=0), logs[worst, 0]]))
        values = f"{constants[name]:g} | {CHANGES[name]:g}"
        print(f"| `{name}` | {values} | {shares} | {list(problems)[worst]} |", flush=True)


if __name__ == "__main__":
    main()

"""The structured families: how their cost grows, and how they compare with models written by hand.

python benchmarks/structured.py growth
python benchmarks/structured.py references [NAME ...]    needs MINIPPL_REFERENCE_DIR
"""

import argparse
import json
import os
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

import minippl as mp


def scale(name, shape=None):
    return mp.sample(name, mp.LogNormal(-0.5, 0.4), shape=shape)


def counts(log_rate, y):
    mp.observe("y", mp.Poisson(np.exp(log_rate)), y)


@mp.model
def autoregression(n, y=None):
    coefficients = mp.sample("phi", mp.Uniform(-0.4, 0.4), shape=2)
    counts(mp.sample("level", mp.Autoregressive(coefficients, scale("shock"), 1), shape=n), y)


@mp.model
def state_space(n, y=None):
    system = mp.StateSpace(
        [[1, 1], [0, 0.8]], [1, 0], scale("drift", 2), scale("noise"), 1, num_steps=n
    )
    mp.observe("y", system, y)


@mp.model
def hidden_markov(n, y=None):
    transition = mp.sample("transition", mp.Dirichlet(2 + 6 * np.eye(3)))
    centres = mp.sample("centres", mp.Normal([-3, 0, 3], 0.5))
    chain = mp.HiddenMarkov(np.full(3, 1 / 3), transition, mp.Normal(centres, scale("noise")), n)
    mp.observe("y", chain, y)


def process(n, **options):
    kernel = mp.kernels.Matern52(scale("length"), scale("size"))
    return mp.GaussianProcess(kernel, np.linspace(0, 3, n), **options)


@mp.model
def latent_basis(n, y=None):
    counts(mp.sample("f", process(n, mean=1, basis=30)), y)


@mp.model
def observed_basis(n, y=None):
    mp.observe(
        "y", process(n, mean=mp.sample("mean", mp.Normal()), noise=scale("noise"), basis=30), y
    )


LINEAR = autoregression, state_space, hidden_markov, latent_basis, observed_basis


def simulated(model, n):
    return model(n).prior_predictive(1, seed=1)["y"][0]


def growth(_):
    print(
        "| Model | Length | Compiling, s | Gradient, µs | Peak memory, MB |\n|---|---|---|---|---|"
    )
    for model in LINEAR:
        for n in 1000, 10_000:
            y, start = simulated(model, n), time.process_time()
            target = model(n, y).target()
            compiling, function = time.process_time() - start, target.bind("logp_and_grad")
            start = time.process_time()
            function.batch(np.full((200, target.dim), 0.1))
            each = (time.process_time() - start) / 200
            tracemalloc.start()
            model(n, y).target().logp_and_grad(np.zeros(target.dim))
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            row = f"{n:,} | {compiling:.2f} | {1e6 * each:.0f} | {peak / 1e6:.1f}"
            print(f"| {model.__name__} | {row} |", flush=True)


@mp.model
def traffic(d):
    beta0, sigma = mp.sample("beta0", mp.Normal()), mp.sample("sigma", mp.HalfNormal())
    rho, theta = mp.sample("rho", mp.Beta(0.5, 0.5)), mp.sample("theta", mp.Normal(), shape=d["N"])
    phi = mp.sample("phi", mp.ICAR(np.c_[d["node1"], d["node2"]] - 1))
    effect = np.sqrt(1 - rho) * theta + np.sqrt(rho) * phi
    mp.observe("y", mp.Poisson(d["E"] * np.exp(beta0 + sigma * effect)), d["y"])


@mp.model
def drivers(d):
    """The reference has flat priors for the first values, and these are a thousand times wide."""
    sigma = mp.sample("sigma", mp.HalfStudentT(4), shape=3)
    level = mp.sample("level", mp.Autoregressive(1, sigma[1], initial_scale=100), shape=d["n"])
    season = mp.sample("season", mp.Autoregressive(-np.ones(11), sigma[0], 0, 100), shape=d["n"])
    petrol, law = mp.sample("beta", mp.Flat(), shape=2)
    mp.observe("y", mp.Normal(level + season + petrol * d["x"] + law * d["w"], sigma[2]), d["y"])


@mp.model
def hmm_example(d):
    rows = [mp.sample(name, mp.Dirichlet(np.ones(2))) for name in ("theta1", "theta2")]
    mu = mp.sample("mu", mp.Ordered(mp.Truncated(mp.Normal([3, 10], 1), low=0)))
    chain = mp.HiddenMarkov([0.5, 0.5], rows, mp.Normal(mu, 1), keep_states=False)  # as by hand
    mp.observe("y", chain, d["y"])


def references(names):
    """Each model beside its hand-written form. An error counts Monte Carlo errors."""
    root = Path(os.environ["MINIPPL_REFERENCE_DIR"])
    sys.path += [str(root / "hard"), str(root / "race")]
    import judge
    import models
    import models_minippl

    models.pilots(judge.load_data("pilots")).fit(seed=1, progress=False)  # loads the samplers
    for name in names or ("hmm_example", "drivers", "traffic"):
        if name == "hmm_example":
            folder, by_hand = root / "posteriors" / name, models_minippl.hmm_example
            data = {"y": np.array(json.loads((folder / "data.json").read_text())["y"])}
            known = json.loads((folder / "reference.json").read_text())["parameters"]
            quantiles = {key: [own["q05"], own["q95"]] for key, own in known.items()}
            reference = {"ess": 10_000, "shares": [0.05, 0.95], "quantiles": quantiles}
        else:
            data, reference = judge.load_data(name), judge.load_reference(name)
            by_hand = models.HARD[name]
        for form, model in ("families", globals()[name]), ("by hand", by_hand):
            row = judge.judge(lambda model=model, data=data: model(data), reference, seed=1)
            print(name, form, json.dumps(row), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["growth", "references"])
    parser.add_argument("names", nargs="*")
    args = parser.parse_args()
    globals()[args.task](args.names)

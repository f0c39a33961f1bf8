"""How the transport's cost grows, and whether a model's spelling matters.

python benchmarks/transport.py [growth] [memory] [spellings]
"""

import argparse
import resource
import time
import warnings

import numpy as np

import minippl as mp


@mp.model
def groups(n, is_centred=True):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(n), rng.geometric(0.4, n))
    counts = rng.poisson(np.exp(rng.normal(0, 0.3, n))[group])
    mu, tau = mp.sample("mu", mp.Normal(0, 2)), mp.sample("tau", mp.HalfNormal(1))
    if is_centred:
        effects = mp.sample("effects", mp.Normal(mu, tau), shape=n)
    else:
        effects = mu + tau * mp.sample("effects", mp.Normal(), shape=n)
    mp.observe("counts", mp.Poisson(np.exp(effects[group])), counts)


@mp.model
def series(n, is_centred=True):
    rng = np.random.default_rng(0)
    y = rng.normal(np.cumsum(rng.normal(0, 0.1, n)), 1)
    drift, noise = mp.sample("scales", mp.HalfNormal(1), shape=2)
    if is_centred:
        level = mp.sample("level", mp.GaussianRandomWalk(drift, num_steps=n))
    else:
        level = np.cumsum(drift * mp.sample("level", mp.Normal(), shape=n))
    mp.observe("y", mp.Normal(level, noise), y)


@mp.model
def process(n, is_centred=True):
    x = np.linspace(0, 5, n)
    counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(2 * x)))
    length, size = mp.sample("length", mp.Gamma(4, 4)), mp.sample("size", mp.HalfNormal(1))
    kernel = size**2 * (np.exp(-0.5 * ((x[:, None] - x) / length) ** 2) + 1e-6 * np.eye(n))
    if is_centred:
        f = mp.sample("f", mp.MultivariateNormal(np.zeros(n), kernel))
    else:
        f = np.linalg.cholesky(kernel) @ mp.sample("f", mp.Normal(), shape=n)
    mp.observe("counts", mp.Poisson(np.exp(1 + f)), counts)


def growth():
    print("| Model | Size | Building, s | Gradient, µs | Transported, µs |\n|---|---|---|---|---|")
    for model in groups, series:
        for n in 100, 1000, 10_000, 100_000:
            target = model(n).target()
            x, start = np.zeros((1, target.dim)), time.process_time()
            transport = target.transport()
            parameters = transport.fit(x, np.random.default_rng(0))
            building = time.process_time() - start
            functions = target.bind("logp_and_grad"), transport.bind(parameters)
            own, mapped = (microseconds(function, x[0]) for function in functions)
            print(f"| {model.__name__} | {n:,} | {building:.2f} | {own:.3g} | {mapped:.3g} |")


def microseconds(function, x):
    """The best of many calls, with about two microseconds of Python in each."""
    times = []
    for _ in range(200):
        start = time.perf_counter()
        function(x)
        times.append(time.perf_counter() - start)
    return 1e6 * min(times)


def memory():
    """The draws themselves take 0.8 MB each, so few are kept."""
    start = time.process_time()
    fit = groups(100_000).fit(draws=250, seed=1, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"100,000 groups: {time.process_time() - start:.0f} s and {peak:,.0f} MB. {fit.notes}")


def spellings():
    print("| Model | Centred, ESS per 1,000 gradients | Non-centred |\n|---|---|---|")
    for model, n in (groups, 50), (groups, 1000), (series, 300), (process, 25):
        cells = []
        for is_centred in True, False:
            fits = [model(n, is_centred).fit(seed=seed, progress=False) for seed in (1, 2, 3)]
            least = [
                fit.summary()[["ess_bulk", "ess_tail"]].min().min() / fit.n_evals for fit in fits
            ]
            cells.append(f"{1000 * np.median(least):.0f}")
        print(f"| {model.__name__} of {n:,} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parts = {"memory": memory, "growth": growth, "spellings": spellings}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    warnings.simplefilter("ignore", mp.InferenceWarning)
    for name in parser.parse_args().parts:
        parts[name]()

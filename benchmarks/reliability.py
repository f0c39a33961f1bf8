"""How often the default fit is silently wrong, beside textbook NUTS.

python benchmarks/reliability.py [--quick] [--seeds N] [TARGET ...]

Each target has a variable x whose distribution is known exactly. A fit that gave no warning is
wrong if the mean, the sd or the 5% quantile of x is over 4 Monte Carlo errors out. Textbook NUTS
is this library's with its additions off: leapfrog steps that are never halved, a diagonal metric,
1,000 iterations of warm-up and 1,000 draws, in the model's own coordinates.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import minippl as mp
from minippl.results.diagnostics import ess_mean, mcse_mean, mcse_sd

TEXTBOOK = {
    "integrator": "leapfrog",
    "max_halvings": 0,
    "mass_matrix": "diagonal",
    "transport": False,
    "warmup": 1000,
    "draws": 1000,
}
SHARE, LIMIT = 0.05, 4.0


class Known(NamedTuple):
    """A model, and the truth about x. A moment whose error has no variance is None."""

    model: mp.Model
    mean: float | None
    sd: float | None
    quantile: float


def like(function, frozen, moments=2):
    """A model whose x follows a SciPy distribution, of which so many moments can be checked."""
    mean, sd = frozen.mean() if moments else None, frozen.std() if moments > 1 else None
    return Known(mp.model(function)(), mean, sd, frozen.ppf(SHARE))


def single(distribution, frozen, moments=2):
    return like(lambda: mp.sample("x", distribution), frozen, moments)


def by_quadrature(function, log_density, low, high):
    x = np.linspace(low, high, 400_001)
    weights = special.softmax(log_density(x))
    mean = weights @ x
    quantile = np.interp(SHARE, np.cumsum(weights), x)
    return Known(mp.model(function)(), mean, np.sqrt(weights @ (x - mean) ** 2), quantile)


def shoulder(share, width, others=0):
    """A robust prior and one datum, perhaps among many Gaussian coordinates."""

    def model():
        x = mp.sample("x", mp.Mixture([1 - share, share], mp.Normal(0, np.array([width, 1.0]))))
        mp.observe("y", mp.Normal(x, 1.0), 0.5)
        if others:
            mp.sample("z", mp.Normal(0, 1), shape=others)

    def log_density(x):
        prior = (1 - share) * stats.norm.pdf(x, 0, width) + share * stats.norm.pdf(x)
        return np.log(prior) + stats.norm.logpdf(0.5, x)

    return by_quadrature(model, log_density, -8, 8)


def outlier():
    y = np.array([-0.3, 0.1, 0.4, 6.0])

    def model():
        mp.observe("y", mp.Cauchy(mp.sample("x", mp.Normal(0, 5)), 1.0), y)

    def log_density(x):
        return stats.norm.logpdf(x, 0, 5) + stats.cauchy.logpdf(y[:, None], x).sum(axis=0)

    return by_quadrature(model, log_density, -30, 30)


def separation():
    """Logistic regression on separated data: a wall on one side, and the prior on the other."""
    u = np.array([-2.0, -1.0, -0.5, 0.5, 1.0, 2.0])

    def model():
        x = mp.sample("x", mp.Normal(0, 10))
        mp.observe("y", mp.Bernoulli(logits=x * u), (u > 0).astype(int))

    def log_density(x):
        return stats.norm.logpdf(x, 0, 10) + special.log_expit(np.abs(u)[:, None] * x).sum(axis=0)

    return by_quadrature(model, log_density, -20, 80)


def schools(centred):
    """The scale of the eight schools, under a half-normal prior."""
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def model():
        x = mp.sample("x", mp.HalfNormal(10))
        if centred:
            theta = mp.sample("theta", mp.Normal(0, x), shape=8)
        else:
            theta = x * mp.sample("z", mp.Normal(0, 1), shape=8)
        mp.observe("y", mp.Normal(theta, sigma), y)

    def log_density(x):
        likelihood = stats.norm.logpdf(y[:, None], 0, np.hypot(sigma[:, None], x)).sum(axis=0)
        return stats.norm.logpdf(x, 0, 10) + likelihood

    return by_quadrature(model, log_density, 0, 70)


def funnel():
    mp.sample("z", mp.Normal(0, np.exp(mp.sample("x", mp.Normal(0, 3)) / 2)), shape=9)


def banana():
    x = mp.sample("x", mp.Normal(0, 10))
    y = mp.sample("y", mp.Flat())
    mp.factor("ridge", -0.5 * (y - 0.03 * (x**2 - 100)) ** 2)


def correlated():
    x = mp.sample("x", mp.Normal(0, 1))
    mp.sample("z", mp.Normal(x * np.logspace(-2, 2, 9), 0.1 * np.logspace(-2, 2, 9)))


def student_vector():
    mp.deterministic("x", mp.sample("t", mp.StudentT(5, 0, 1), shape=10)[0])


def simplex_corner():
    mp.deterministic("x", mp.sample("p", mp.Dirichlet(np.full(5, 0.3)))[0])


def jump():
    def model():
        x = mp.sample("x", mp.Normal(0, 1))
        mp.observe("y", mp.Normal(np.where(x > 0, 1, -1), 1), 1.0)

    return by_quadrature(model, lambda x: -0.5 * x**2 - 2.0 * (x <= 0), -8, 8)


def two_peaks():
    locs, weights = np.array([-1.5, 1.5]), np.array([0.3, 0.7])
    return by_quadrature(
        lambda: mp.sample("x", mp.Mixture(weights, mp.Normal(locs, 0.6))),
        lambda x: np.log(weights @ stats.norm.pdf(x, locs[:, None], 0.6)),
        -8,
        8,
    )


def targets():
    return {
        "normal": single(mp.Normal(3, 2), stats.norm(3, 2)),
        "correlated": like(correlated, stats.norm()),
        "shoulder": shoulder(0.1, 0.1),
        "faint-shoulder": shoulder(0.03, 0.2),
        "shoulder-among-10": shoulder(0.1, 0.1, others=10),
        "shoulder-among-50": shoulder(0.1, 0.2, others=50),
        "outlier": outlier(),
        "student": like(student_vector, stats.t(5), moments=1),
        "cauchy": single(mp.Cauchy(0, 1), stats.cauchy(), moments=0),
        "laplace": single(mp.Laplace(0, 1), stats.laplace()),
        "exponential": single(mp.Exponential(1), stats.expon()),
        "small-gamma": single(mp.Gamma(0.2, 1), stats.gamma(0.2)),
        "u-shaped": single(mp.Beta(0.3, 0.3), stats.beta(0.3, 0.3)),
        "simplex": like(simplex_corner, stats.beta(0.3, 1.2)),
        "separation": separation(),
        "jump": jump(),
        "two-peaks": two_peaks(),
        "banana": like(banana, stats.norm(0, 10)),
        "schools": schools(centred=False),
        "centred-schools": schools(centred=True),
        "funnel": like(funnel, stats.norm(0, 3)),
    }


def worst_error(x, known):
    """In Monte Carlo errors. The quantile's is that of the share of draws below the true one."""
    below = (x < known.quantile).astype(float)
    size = ess_mean(below) if below.any() else below.size
    errors = [(below.mean() - SHARE) / np.sqrt(SHARE * (1 - SHARE) / size)]
    if known.mean is not None:
        errors.append((x.mean() - known.mean) / mcse_mean(x))
    if known.sd is not None:
        errors.append((x.std(ddof=1) - known.sd) / mcse_sd(x))
    return np.abs(errors).max()


def count_failures(known, seeds, options):
    """The fits that warned, and those that were wrong without a warning."""
    warned = wrong = 0
    for seed in range(seeds):
        fit = known.model.fit(seed=seed, progress=False, **options)
        warned += bool(fit.warnings)
        wrong += not fit.warnings and not worst_error(fit["x"], known) <= LIMIT
    return warned, wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--quick", action="store_true", help="10 seeds")
    args = parser.parse_args()
    seeds, known = 10 if args.quick else args.seeds, targets()
    warnings.simplefilter("ignore", mp.InferenceWarning)

    def print_row(name, cells):
        print(f"| {name:18} | " + " | ".join(f"{cell:>15}" for cell in cells) + " |", flush=True)

    print_row(f"Of {seeds} fits", ["Default warns", "wrong", "Textbook warns", "wrong"])
    print("|---" * 5 + "|")
    rows = []
    for name in args.names or known:
        rows.append([n for way in ({}, TEXTBOOK) for n in count_failures(known[name], seeds, way)])
        print_row(name, rows[-1])
    print_row("All", [f"{share:.1%}" for share in np.mean(rows, axis=0) / seeds])


if __name__ == "__main__":
    main()

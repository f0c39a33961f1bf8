"""Effective draws per 1,000 calls of a black box, warm-up included, beside emcee.

    python benchmarks/black_boxes.py            # the table
    python benchmarks/black_boxes.py --agree    # the supernova posterior from four engines
    python benchmarks/black_boxes.py --real     # kmc and surrogate on real likelihoods

The supernovae are Union2.1's if MINIPPL_REFERENCE_DIR is set, and simulated otherwise. A short
emcee run overstates its own effective sample size, so emcee gets 30 times the calls. The real
likelihoods need MINIPPL_REFERENCE_DIR, and are run with default settings and no init=.
"""

import argparse
import os
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import integrate

import minippl as mp
from minippl.results.diagnostics import ess_bulk, mcse_mean

REAL = ("bao", "mgh10", "thurber")
ENGINES = {
    "kmc": ("kmc", {}),
    "kmc lite": ("kmc", {"variant": "lite"}),
    "kmc finite": ("kmc", {"variant": "finite"}),
    "fd-hmc": ("fd-hmc", {}),
    "rwmh": ("rwmh", {}),
}


class Problem(NamedTuple):
    log_likelihood: object
    #: The uniform prior's bounds, or None for a flat prior.
    bounds: object
    mean: np.ndarray
    sd: np.ndarray
    log_z: float = np.nan

    def model(self, function=None):
        @mp.model
        def problem():
            prior = mp.Flat() if self.bounds is None else mp.Uniform(*self.bounds)
            x = mp.sample("x", prior, shape=self.mean.size)
            mp.factor("box", mp.blackbox(function or self.log_likelihood)(x))

        return problem()


def supernovae():
    """Flat wCDM, with x = (offset, omega, w). The truth comes from a grid."""
    if folder := os.environ.get("MINIPPL_REFERENCE_DIR"):
        table = np.genfromtxt(Path(folder, "evidence", "union21.csv"), delimiter=",", names=True)
        z, mu, sigma = (table[name].copy() for name in ("z", "mu", "sigma_mu"))
    else:
        z, mu, sigma = mp.models.simulate_supernovae(580, seed=0)[0].values()
    grid, place = np.unique(np.concatenate([z, np.linspace(0, z.max(), 400)]), return_inverse=True)
    constant = -np.log(np.sqrt(2 * np.pi) * sigma).sum()

    def residuals(omega, w):
        expansion = np.sqrt(omega * (1 + grid) ** 3 + (1 - omega) * (1 + grid) ** (3 + 3 * w))
        comoving = integrate.cumulative_trapezoid(1 / expansion, grid, initial=0)
        return mu - 5 * np.log10((1 + z) * 299792.458 / 70 * comoving[..., place[: z.size]]) - 25

    def log_likelihood(x):
        return constant - np.sum(((residuals(x[1], x[2]) - x[0]) / sigma) ** 2) / 2

    # The offset is Gaussian given the other two, and far from its bounds.
    cells, precision = (np.arange(150) + 0.5) / 150, np.sum(sigma**-2)
    rows = []
    for omega in cells:
        r = residuals(omega, 2 * cells[:, None] - 2)
        offset = r @ sigma**-2 / precision
        height = constant - (r**2 @ sigma**-2 - precision * offset**2) / 2
        rows.append(np.column_stack([offset, np.full(cells.size, omega), 2 * cells - 2, height]))
    points, mass = np.concatenate(rows)[:, :3], np.exp(np.concatenate(rows)[:, 3] - constant + 280)
    mean = np.average(points, axis=0, weights=mass)
    variance = np.average((points - mean) ** 2, axis=0, weights=mass) + np.eye(3)[0] / precision
    log_z = np.log(mass.mean() * np.sqrt(2 * np.pi / precision) / 2) + constant - 280
    return Problem(log_likelihood, ([-1, 0, -2], [1, 1, 0]), mean, np.sqrt(variance), log_z)


def banana():
    def log_likelihood(x):
        return -(x[0] ** 2 / 100 + (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2 + x[2:] @ x[2:]) / 2

    known = mp.models.banana()
    return Problem(log_likelihood, None, known.mean, known.sd)


def gaussian():
    known, lags = mp.models.correlated_gaussian(), np.subtract.outer(range(20), range(20))
    precision = np.linalg.inv(np.outer(known.sd, known.sd) * 0.9 ** np.abs(lags))
    return Problem(lambda x: -x @ precision @ x / 2, None, known.mean, known.sd)


def run_engine(problem, name, calls, seed):
    """The draws, the calls made, and the CPU seconds spent outside the black box."""
    inside = 0.0

    def timed(x):
        nonlocal inside
        began = time.thread_time()
        value = problem.log_likelihood(x)
        inside += time.thread_time() - began
        return value

    method, options = ENGINES[name]
    model, began = problem.model(timed), time.process_time()
    fit = model.fit(method, max_evals=calls, seed=seed, progress=False, **options)
    return fit["x"], fit.n_evals, time.process_time() - began - inside


def run_emcee(problem, calls, seed):
    """It starts in a small ball at the true mean, and its calls outside the prior are free."""
    import emcee

    made, dim = 0, problem.mean.size
    low, high = np.array(problem.bounds or (-np.inf, np.inf))

    def log_prob(x):
        nonlocal made
        if problem.bounds and not ((low < x).all() and (x < high).all()):
            return -np.inf
        made += 1
        return problem.log_likelihood(x)

    rng, walkers = np.random.RandomState(seed), max(32, 2 * dim + 2)
    start = problem.mean + 0.1 * problem.sd * rng.standard_normal((walkers, dim))
    sampler = emcee.EnsembleSampler(walkers, dim, log_prob)
    sampler.run_mcmc(emcee.State(start, random_state=rng.get_state()), calls // walkers)
    return sampler.get_chain(discard=calls // walkers // 10).swapaxes(0, 1), made, np.nan


def errors(problem, x):
    """The worst error of a mean in sds, and of an sd as a share."""
    means = np.abs(x.mean(axis=(0, 1)) - problem.mean) / problem.sd
    return means.max(), np.abs(x.std(axis=(0, 1)) / problem.sd - 1).max()


def table(calls, seeds, names):
    print(f"{'problem':11}{'engine':12}{'ESS/1000':>9}{'mean off':>10}{'sd off':>8}{'ms/call':>9}")
    rates = {name: [] for name in names}
    for make in supernovae, banana, gaussian:
        problem = make()
        for name in names:
            rows = []
            for seed in range(1 if name == "emcee" else seeds):
                if name == "emcee":
                    x, made, seconds = run_emcee(problem, 30 * calls, seed)
                else:
                    x, made, seconds = run_engine(problem, name, calls, seed)
                rows.append([ess_bulk(x).min() / made, *errors(problem, x), seconds / made])
            rate, _, _, cost = 1000 * np.median(rows, axis=0)
            _, mean, sd, _ = np.max(rows, axis=0)
            rates[name].append(rate)
            line = f"{make.__name__:11}{name:12}{rate:9.1f}{mean:10.3f}{sd:8.1%}{cost:9.2f}"
            print(line, flush=True)
    for name in names[1:]:
        ratio = np.exp(np.mean(np.log(np.divide(rates[names[0]], rates[name]))))
        print(f"{names[0]} over {name}, geometric mean: {ratio:.3g} times")


def agree(quick):
    problem = supernovae()
    model, scale = problem.model(), 10 if quick else 1
    print(f"{'truth':7}", problem.mean.round(4), problem.sd.round(4), f"log Z {problem.log_z:.3f}")
    evidence = model.evidence(seed=0, progress=False)
    fits = {"nested": evidence.fit}
    for method, calls in ("kmc", 20_000), ("rwmh", 200_000), ("fd-hmc", 400_000):
        fits[method] = model.fit(method, max_evals=calls // scale, seed=0, progress=False)
    for method, fit in fits.items():
        x = fit["x"]
        mean, sd = x.mean(axis=(0, 1)), x.std(axis=(0, 1))
        score = np.abs((mean - problem.mean) / mcse_mean(x)).max()
        print(f"{method:7}", mean.round(4), sd.round(4), f"{score:.1f} errors, {fit.n_evals} calls")
    print(f"nested's log Z: {evidence.log_z:.3f} ± {evidence.log_z_err:.3f}")


def real_likelihoods():
    """The reference problems' module."""
    if not (folder := os.environ.get("MINIPPL_REFERENCE_DIR")):
        sys.exit("--real needs the reference problems: set MINIPPL_REFERENCE_DIR.")
    sys.path.insert(0, str(Path(folder, "likelihoods")))
    import problems

    return problems


def real_draws(names, seeds, calls):
    problems = real_likelihoods()
    print(f"kmc with max_evals={calls}: the worst of {seeds} seeds")
    print(f"{'problem':12}{'calls':>8}{'mean off':>10}{'sd off':>8}{'ESS':>7}{'warned':>8}")
    for name in names:
        model, truth, rows = problems.black_box(name), problems.TRUTH[name], []
        known = Problem(None, None, np.array(truth["mean"]), np.array(truth["sd"]))
        for seed in range(seeds):
            fit = model.fit("kmc", max_evals=calls, seed=seed, progress=False)
            x = np.stack([fit[variable] for variable in fit], axis=-1)
            rows.append([fit.n_evals, *errors(known, x), ess_bulk(x).min(), bool(fit.warnings)])
        made, mean, sd, ess, warned = np.transpose(rows)
        line = f"{name:12}{made.min():8.0f}{mean.max():10.3f}{sd.max():8.1%}{ess.min():7.0f}"
        print(f"{line}{warned.sum():8.0f}", flush=True)


def real_evidences(names, seeds):
    problems = real_likelihoods()
    print(f"surrogate over {seeds} seeds. A miss is in stated errors, the truth's own included.")
    heads = "median calls", "most calls", "rms error", "stated", "within 2", "worst miss", "warned"
    print(f"{'problem':12}" + "".join(f"{head:>13}" for head in heads))
    for name in names:
        model, truth = problems.black_box(name), problems.TRUTH[name]
        runs = [model.evidence("surrogate", seed=seed, progress=False) for seed in range(seeds)]
        calls, stated = np.transpose([(run.n_evals, run.log_z_err) for run in runs])
        off = np.array([run.log_z for run in runs]) - truth["log_z"]
        misses = np.abs(off) / np.hypot(stated, truth["uncertainty"])
        line = f"{name:12}{np.median(calls):13.0f}{calls.max():13.0f}"
        line += f"{np.sqrt(np.mean(off**2)):13.3f}{np.median(stated):13.3f}{np.sum(misses < 2):13}"
        print(f"{line}{misses.max():13.1f}{sum(bool(run.warnings) for run in runs):13}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tenth of the calls, and one seed")
    parser.add_argument("--agree", action="store_true")
    parser.add_argument("--real", nargs="*", metavar="PROBLEM", help=f"by default {REAL}")
    parser.add_argument("--calls", type=int, default=20_000, help="kmc's budget with --real")
    parser.add_argument("--evidence-seeds", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--engines", nargs="+", choices=[*ENGINES, "emcee"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mp.InferenceWarning)
    if arguments.real is not None:
        chosen = arguments.real or REAL[: 1 if arguments.quick else None]
        real_draws(chosen, 1 if arguments.quick else arguments.seeds, arguments.calls)
        real_evidences(chosen, 2 if arguments.quick else arguments.evidence_seeds)
    elif arguments.agree:
        agree(arguments.quick)
    else:
        size = (2000, 1) if arguments.quick else (20_000, arguments.seeds)
        table(*size, arguments.engines or [*ENGINES, "emcee"])

"""Compile time and gradient cost of a one-predictor regression under each common likelihood.

python benchmarks/likelihoods.py [--quick] [names...]
"""

import argparse
import time

import numpy as np

import minippl as mp

CUTS = np.array([-1.0, 0.0, 0.5, 1.5])
#: From the linear predictor and one positive parameter, the distribution of the data.
LIKELIHOODS = {
    "normal": lambda eta, s: mp.Normal(np.sin(eta), s),
    "student-t": lambda eta, s: mp.StudentT(3 + s, eta, s),
    "logit": lambda eta, s: mp.Bernoulli(logits=eta),
    "logit-by-hand": lambda eta, s: mp.Bernoulli(1 / (1 + np.exp(-eta))),
    "binomial": lambda eta, s: mp.Binomial(20, logits=eta),
    "poisson": lambda eta, s: mp.Poisson(np.exp(eta)),
    "negative-binomial": lambda eta, s: mp.NegativeBinomial2(np.exp(eta), s),
    "beta-binomial": lambda eta, s: mp.BetaBinomial(np.exp(eta), s, 20),
    "zero-inflated": lambda eta, s: mp.ZeroInflatedPoisson(s / (1 + s), np.exp(eta)),
    "hurdle": lambda eta, s: mp.HurdlePoisson(s / (1 + s), np.exp(eta)),
    "gamma": lambda eta, s: mp.Gamma(s, s * np.exp(-eta)),
    "beta": lambda eta, s: mp.BetaProportion(1 / (1 + np.exp(-eta)), 5 * s),
    "ordered-logistic": lambda eta, s: mp.OrderedLogistic(eta, s * CUTS),
    "ordered-probit": lambda eta, s: mp.OrderedProbit(eta, s * CUTS),
    "categorical": lambda eta, s: mp.Categorical(logits=eta[:, None] * CUTS),
    "mixture": lambda eta, s: mp.Mixture([0.3, 0.7], [mp.Normal(eta, s), mp.Normal(0, 3)]),
    "von-mises": lambda eta, s: mp.VonMises(eta, s),
    "skew-normal": lambda eta, s: mp.SkewNormal(eta, s, s),
    "truncated-normal": lambda eta, s: mp.TruncatedNormal(eta, s, -1, 2),
    "truncated-t": lambda eta, s: mp.Truncated(mp.StudentT(3 + s, eta, s), low=0),
    "censored-normal": lambda eta, s: mp.Censored(mp.Normal(eta, s), low=-1),
    "censored-weibull": lambda eta, s: mp.Censored(mp.Weibull(np.exp(eta), s), high=2),
    "censored-gamma": lambda eta, s: mp.Censored(mp.Gamma(s, np.exp(eta)), high=3),
}


@mp.model
def regression(likelihood, x, y):
    a, b = mp.sample("coefficients", mp.Normal(0, 1), shape=2)
    mp.observe("y", likelihood(a + b * x, mp.sample("s", mp.HalfNormal(2))), y)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer rows and likelihoods")
    parser.add_argument("names", nargs="*", help=", ".join(LIKELIHOODS))
    options = parser.parse_args()
    rows = 500 if options.quick else 5000
    x, point = np.random.default_rng(1).normal(size=rows), np.array([0.2, 0.5, 0.1])
    mp.model(lambda: mp.sample("x", mp.Normal()))().target().logp([0.0])  # load the compiler
    print(f"{'likelihood':20}{'compile, s':>12}{'gradient, ns a row':>22}")
    for name in options.names or list(LIKELIHOODS)[: 6 if options.quick else None]:
        y = LIKELIHOODS[name](0.2 + 0.5 * x, 1.1).sample(seed=2)
        start = time.process_time()
        gradient = regression(LIKELIHOODS[name], x, y).target().logp_and_grad
        gradient(point)
        compiled, calls = time.process_time(), 0
        while (spent := time.process_time() - compiled) < 0.1:
            gradient(point)
            calls += 1
        print(f"{name:20}{compiled - start:12.2f}{1e9 * spent / calls / rows:22.1f}")


if __name__ == "__main__":
    main()

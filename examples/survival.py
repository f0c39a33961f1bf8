"""Weibull survival times, some of them cut short (Kalbfleisch and Prentice 1980, chapter 2)."""

import numpy as np

import minippl as mp

TRUTH = {"shape": 1.4, "intercept": 1.0, "effects": np.array([0.5, -0.3])}


@mp.model
def model(covariates, time, died):
    shape = mp.sample("shape", mp.Gamma(2, 1))
    intercept = mp.sample("intercept", mp.Normal(0, 3))
    effects = mp.sample("effects", mp.Normal(0, 1), shape=covariates.shape[1])
    mp.deterministic("hazard_ratio", np.exp(-shape * effects))
    lifetime = mp.Weibull(np.exp(intercept + covariates @ effects), shape)
    mp.observe("time", lifetime, mp.between(time, np.where(died, time, np.inf)))


def simulate(rng, patients=300):
    covariates = np.column_stack([rng.integers(0, 2, patients), rng.normal(size=patients)])
    scale = np.exp(TRUTH["intercept"] + covariates @ TRUTH["effects"])
    death, last_seen = scale * rng.weibull(TRUTH["shape"], patients), rng.uniform(1, 8, patients)
    return {
        "covariates": covariates,
        "time": np.minimum(death, last_seen),
        "died": death < last_seen,
    }


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

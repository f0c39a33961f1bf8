"""The year in which a rate of accidents changed (Carlin, Gelfand and Smith 1992).

The year is a discrete latent variable. It is summed out, so that NUTS can fit the rest.
"""

import numpy as np

import minippl as mp

TRUTH = {"switch": 1890, "rates": np.array([3.0, 1.0])}


@mp.model
def model(year, accidents):
    switch = mp.sample("switch", mp.DiscreteUniform(year.min(), year.max()))
    before, after = mp.sample("rates", mp.Exponential(0.5), shape=2)
    mp.observe("accidents", mp.Poisson(np.where(year < switch, before, after)), accidents)


def simulate(rng):
    year = np.arange(1851, 1963)
    return {
        "year": year,
        "accidents": rng.poisson(np.where(year < TRUTH["switch"], *TRUTH["rates"])),
    }


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

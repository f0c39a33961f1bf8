"""Which sites hold a species that surveys can miss (MacKenzie and others 2002)."""

import numpy as np

import minippl as mp

TRUTH = {"habitat": np.array([0.3, 1.2]), "detection": 0.4}


@mp.model
def model(forest, found):
    """`found` has a row for each site and a column for each visit."""
    intercept, slope = mp.sample("habitat", mp.Normal(0, 2), shape=2)
    detection = mp.sample("detection", mp.Beta(2, 2))
    occupied = mp.sample("occupied", mp.Bernoulli(logits=intercept + slope * forest))
    mp.deterministic("sites_occupied", occupied.sum())
    mp.observe("found", mp.Bernoulli(occupied[:, None] * detection), found)


def simulate(rng, sites=200, visits=4):
    forest = rng.normal(size=sites)
    occupied = rng.logistic(TRUTH["habitat"][0] + TRUTH["habitat"][1] * forest) > 0
    found = occupied[:, None] & (rng.random((sites, visits)) < TRUTH["detection"])
    return {"forest": forest, "found": found}


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

"""Survival of marked animals that are not always seen (Cormack 1964, Jolly 1965, Seber 1965)."""

import numpy as np

import minippl as mp

TRUTH = {"survival": np.array([0.8, 0.6, 0.7, 0.75, 0.5]), "detection": 0.55}


@mp.model
def model(seen):
    """`seen` has a row for each animal and a column for each year."""
    years = seen.shape[1]
    first, last = seen.argmax(axis=1), years - 1 - seen[:, ::-1].argmax(axis=1)
    survival = mp.sample("survival", mp.Uniform(0, 1), shape=years - 1)
    detection = mp.sample("detection", mp.Uniform(0, 1))

    # The chance of never being seen again, for an animal alive in each year.
    unseen = [1.0]
    for phi in survival[::-1]:
        unseen.insert(0, 1 - phi + phi * (1 - detection) * unseen[0])

    later = np.arange(1, years)
    animal, year = np.nonzero((later > first[:, None]) & (later <= last[:, None]))
    mp.factor("survived", np.log(survival[year]))
    mp.observe("seen", mp.Bernoulli(detection), seen[animal, year + 1])
    mp.factor("vanished", np.log(np.stack(unseen)[last]))


def simulate(rng, animals=400):
    years = np.arange(len(TRUTH["survival"]) + 1)
    marked = rng.integers(0, years[-1], animals)[:, None]
    lasted = (rng.random((animals, years.size)) < np.append(1, TRUTH["survival"])) | (
        years <= marked
    )
    alive = np.cumprod(lasted, axis=1).astype(bool) & (years >= marked)
    return {"seen": alive & ((rng.random(alive.shape) < TRUTH["detection"]) | (years == marked))}


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

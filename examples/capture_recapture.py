"""Survival of marked animals that are not always seen (Cormack 1964, Jolly 1965, Seber 1965)."""

import numpy as np

import minippl as mp

TRUTH = {"survival": np.array([0.8, 0.6, 0.7, 0.75, 0.5]), "detection": 0.55}


@mp.model
def model(seen):
    """`seen` has a row for each animal and a column for each year."""
    years, marked = np.arange(seen.shape[1]), seen.argmax(axis=1)[:, None]
    survival = mp.sample("survival", mp.Uniform(0, 1), shape=len(years) - 1)
    detection = mp.sample("detection", mp.Uniform(0, 1))

    # An animal is alive or dead. Until it is marked it is alive, and nothing is learned from it.
    lasts = np.where(years[:-1] < marked, 1.0, survival)[..., None, None]
    moves = lasts * np.array([[1, -1], [0, 0]]) + np.array([[0, 1], [0, 1]])
    sighting = mp.Bernoulli(detection * np.array([1, 0]))
    history = mp.HiddenMarkov([1, 0], moves, sighting, keep_states=False)
    mp.observe("seen", history, np.where(years > marked, seen, np.nan), missing="drop")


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

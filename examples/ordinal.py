"""Ratings on a five-point scale, by proportional odds (McCullagh 1980).

The effect of an ordered predictor rises by steps that sum to 1 (Bürkner and Charpentier 2020).
"""

import numpy as np

import minippl as mp

TRUTH = {
    "cutpoints": np.array([-1.0, 0.2, 1.0, 2.5]),
    "age_effect": 0.6,
    "dose_effect": 1.5,
    "steps": np.array([0.6, 0.3, 0.1]),
}


@mp.model
def model(age, dose, rating):
    cutpoints = mp.sample("cutpoints", mp.Ordered(mp.Normal(0, 3)), shape=4)
    age_effect = mp.sample("age_effect", mp.Normal(0, 1))
    dose_effect = mp.sample("dose_effect", mp.Normal(0, 2))
    steps = mp.sample("steps", mp.Dirichlet([2, 2, 2]))
    reached = np.append(0, np.cumsum(steps))
    predictor = age_effect * age + dose_effect * reached[dose]
    mp.observe("rating", mp.OrderedLogistic(predictor, cutpoints), rating)


def simulate(rng, people=500):
    age, dose = rng.normal(size=people), rng.integers(0, 4, people)
    reached = np.append(0, np.cumsum(TRUTH["steps"]))
    feeling = rng.logistic(TRUTH["age_effect"] * age + TRUTH["dose_effect"] * reached[dose])
    return {"age": age, "dose": dose, "rating": np.digitize(feeling, TRUTH["cutpoints"])}


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

"""A local linear trend, whose hidden states a Kalman filter integrates out (Harvey 1989)."""

import numpy as np

import minippl as mp

TRUTH = {"state_noise": np.array([0.5, 0.15]), "noise": 1.0}
ADVANCE = np.array([[1.0, 1.0], [0.0, 1.0]])


@mp.model
def model(y):
    state_noise = mp.sample("state_noise", mp.LogNormal(-1, 1), shape=2)
    noise = mp.sample("noise", mp.LogNormal(0, 1))
    mp.observe("y", mp.StateSpace(ADVANCE, [1, 0], state_noise, noise, initial_scale=10), y)


def simulate(rng, steps=200):
    state, levels = np.zeros(2), []
    for _ in range(steps):
        levels.append(state[0])
        state = rng.normal(ADVANCE @ state, TRUTH["state_noise"])
    return {"y": rng.normal(levels, TRUTH["noise"])}


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

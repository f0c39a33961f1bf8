"""A local linear trend, whose hidden states a Kalman filter integrates out (Harvey 1989)."""

import numpy as np

import minippl as mp

TRUTH = {"state_noise": np.array([0.5, 0.15]), "noise": 1.0}
ADVANCE = np.array([[1.0, 1.0], [0.0, 1.0]])


@mp.model
def model(y):
    state_noise = mp.sample("state_noise", mp.LogNormal(-1, 1), shape=2)
    noise = mp.sample("noise", mp.LogNormal(0, 1))

    def step(belief, y_t):
        mean, covariance = belief
        variance = covariance[0, 0] + noise**2
        gain = covariance[:, 0] / variance
        next_mean = ADVANCE @ (mean + gain * (y_t - mean[0]))
        narrowed = covariance - np.outer(gain, gain) * variance
        next_covariance = ADVANCE @ narrowed @ ADVANCE.T + np.diag(state_noise**2)
        return (next_mean, next_covariance), (mean[0], variance)

    _, (forecast, variance) = mp.scan(step, (np.zeros(2), 100 * np.eye(2)), y)
    mp.observe("y", mp.Normal(forecast, np.sqrt(variance)), y)


def simulate(rng, steps=200):
    state, levels = np.zeros(2), []
    for _ in range(steps):
        levels.append(state[0])
        state = rng.normal(ADVANCE @ state, TRUTH["state_noise"])
    return {"y": rng.normal(levels, TRUTH["noise"])}


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

"""``python -m minippl``: fit the eight schools, and weigh them against complete pooling."""

import numpy as np

import minippl as mp

# The effects of coaching on test scores, and their standard errors (Rubin 1981).
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@mp.model
def schools(y: np.ndarray, sigma: np.ndarray) -> None:
    mu = mp.sample("mu", mp.Normal(0, 5))
    tau = mp.sample("tau", mp.HalfCauchy(5))
    theta = mp.sample("theta", mp.Normal(mu, tau), shape=len(y))
    mp.observe("y", mp.Normal(theta, sigma), y)


@mp.model
def pooled(y: np.ndarray, sigma: np.ndarray) -> None:
    mp.observe("y", mp.Normal(mp.sample("mu", mp.Normal(0, 5)), sigma), y)


if __name__ == "__main__":
    model = schools(EFFECTS, ERRORS)
    print(model.fit(seed=1), end="\n\n")
    print(mp.bayes_factor(model, pooled(EFFECTS, ERRORS), seed=1))

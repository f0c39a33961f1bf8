"""Returns whose log variance follows an autoregression (Kim, Shephard and Chib 1998)."""

import numpy as np

import minippl as mp

TRUTH = {"level": -1.0, "persistence": 0.9, "shock": 0.4}


@mp.model
def model(returns):
    level = mp.sample("level", mp.Normal(0, 3))
    persistence = mp.sample("persistence", mp.Transformed(mp.Beta(20, 1.5), lambda p: 2 * p - 1))
    shock = mp.sample("shock", mp.HalfNormal(1))
    h = mp.sample("h", mp.Autoregressive(persistence, shock, level), shape=len(returns))
    mp.observe("returns", mp.Normal(0, np.exp(h / 2)), returns)


def simulate(rng, days=300):
    h = np.empty(days)
    level, persistence, shock = TRUTH.values()
    h[0] = rng.normal(level, shock / np.sqrt(1 - persistence**2))
    for t in range(1, days):
        h[t] = rng.normal(level + persistence * (h[t - 1] - level), shock)
    return {"returns": rng.normal(0, np.exp(h / 2))}


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

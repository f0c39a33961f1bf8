"""A smooth curve as B-splines whose weights follow a random walk (Lang and Brezger 2004)."""

import numpy as np
from scipy.interpolate import BSpline

import minippl as mp


def curve(x):
    return np.sin(2 * np.pi * x) + 2 * x


CHECKPOINTS = np.linspace(0.1, 0.9, 5)
TRUTH = {"noise": 0.3, "curve": curve(CHECKPOINTS)}


def basis(x, low, high, intervals=12, degree=3):
    knots = low + (high - low) * np.arange(-degree, intervals + degree + 1) / intervals
    return BSpline.design_matrix(x, knots, degree, extrapolate=True).toarray()


@mp.model
def model(x, y):
    ends = mp.remember("ends", (x.min(), x.max()))
    splines = basis(x, *ends)
    roughness = mp.sample("roughness", mp.HalfNormal(1))
    noise = mp.sample("noise", mp.HalfNormal(1))
    offset = mp.sample("offset", mp.Normal(0, 2))
    walk = mp.sample("walk", mp.GaussianRandomWalk(roughness, num_steps=splines.shape[1] - 1))
    weights = offset + np.append(0, walk)
    mp.deterministic("curve", basis(CHECKPOINTS, *ends) @ weights)
    mp.observe("y", mp.Normal(splines @ weights, noise), y)


def simulate(rng, rows=200):
    x = rng.random(rows)
    return {"x": x, "y": rng.normal(curve(x), TRUTH["noise"])}


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

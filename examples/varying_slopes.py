"""Growth curves whose intercepts and slopes vary together by subject (Laird and Ware 1982)."""

import numpy as np

import minippl as mp

TRUTH = {"mean": np.array([2.0, 0.5]), "spread": np.array([1.0, 0.4]), "rho": -0.5, "noise": 0.6}


@mp.model
def model(subject, time, y):
    subject = mp.index("subject", subject)
    mean = mp.sample("mean", mp.Normal(0, 5), dims={"term": ["intercept", "slope"]})
    spread = mp.sample("spread", mp.HalfNormal(2), dims="term")
    factor = mp.sample("factor", mp.LKJCholesky(2, concentration=2))
    mp.deterministic("rho", (factor @ factor.T)[0, 1])
    population = mp.MultivariateNormal(mean, scale_tril=spread[:, None] * factor)
    own = mp.sample("own", population, dims=("subject", "term"))
    noise = mp.sample("noise", mp.HalfNormal(2))
    mp.observe("y", mp.Normal(own[subject, 0] + own[subject, 1] * time, noise), y)


def simulate(rng, subjects=30, visits=8):
    correlation = np.array([[1, TRUTH["rho"]], [TRUTH["rho"], 1]])
    covariance = np.outer(TRUTH["spread"], TRUTH["spread"]) * correlation
    own = rng.multivariate_normal(TRUTH["mean"], covariance, subjects, method="cholesky")
    subject, time = np.divmod(np.arange(subjects * visits), visits)
    y = rng.normal(own[subject, 0] + own[subject, 1] * time, TRUTH["noise"])
    return {"subject": subject, "time": time, "y": y}


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

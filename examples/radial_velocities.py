"""How many planets make a star wobble? Keplerian orbits, compared by evidence (Gregory 2005)."""

import numpy as np

import minippl as mp

TRUTH = {"period": np.array([23.0]), "amplitude": np.array([9.0]), "eccentricity": np.array([0.3])}


def velocity(time, period, amplitude, eccentricity, phase, periapsis):
    """The star's speed along the line of sight that is due to each planet, in the last axis."""
    mean_anomaly = 2 * np.pi * time[:, None] / period + phase
    # Newton's method for Kepler's equation, from Danby's starting point.
    anomaly = mean_anomaly + 0.85 * eccentricity * np.sign(np.sin(mean_anomaly))
    for _ in range(5):
        error = anomaly - eccentricity * np.sin(anomaly) - mean_anomaly
        anomaly = anomaly - error / (1 - eccentricity * np.cos(anomaly))
    across, up = np.cos(anomaly) - eccentricity, np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
    along = (across * np.cos(periapsis) - up * np.sin(periapsis)) / np.hypot(across, up)
    return amplitude * (along + eccentricity * np.cos(periapsis))


@mp.model
def model(time, speed, error, planets=1):
    period = mp.sample("period", mp.Ordered(mp.LogUniform(10, 200)), shape=planets)
    amplitude = mp.sample("amplitude", mp.LogUniform(2, 50), shape=planets)
    eccentricity = mp.sample(
        "eccentricity", mp.Truncated(mp.Rayleigh(0.2), high=0.8), shape=planets
    )
    phase = mp.sample("phase", mp.Uniform(0, 2 * np.pi, periodic=True), shape=planets)
    periapsis = mp.sample("periapsis", mp.Uniform(0, 2 * np.pi, periodic=True), shape=planets)
    drift = mp.sample("drift", mp.Normal(0, 10))
    jitter = mp.sample("jitter", mp.HalfNormal(5))
    wobble = velocity(time, period, amplitude, eccentricity, phase, periapsis).sum(axis=1)
    mp.observe("speed", mp.Normal(drift + wobble, np.hypot(error, jitter)), speed)


def simulate(rng, nights=30):
    time, error = np.sort(rng.uniform(-60, 60, nights)), np.full(nights, 2.0)
    wobble = velocity(time, **TRUTH, phase=1.0, periapsis=4.0).sum(axis=1)
    return {"time": time, "speed": rng.normal(3 + wobble, error), "error": error}


if __name__ == "__main__":
    data = simulate(np.random.default_rng(1))
    print(mp.compare({f"{n} planets": model(**data, planets=n) for n in range(3)}, seed=1))

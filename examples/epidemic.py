"""An outbreak in a closed group, by the SIR equations (Kermack and McKendrick 1927).

The overdispersed counts of the sick follow Grinsztajn, Semenova, Margossian and Riou (2021).
"""

import numpy as np
from scipy.integrate import solve_ivp

import minippl as mp

TRUTH = {"contact": 1.7, "recovery": 0.5, "dispersion": 0.2, "r0": 3.4}
PEOPLE = 800


def flows(t, state, contact, recovery):
    susceptible, sick = state
    infections = contact * susceptible * sick / PEOPLE
    return [-infections, infections - recovery * sick]


@mp.model
def model(days, sick):
    contact = mp.sample("contact", mp.LogNormal(np.log(2), 0.5))
    recovery = mp.sample("recovery", mp.LogNormal(np.log(0.4), 0.5))
    dispersion = mp.sample("dispersion", mp.HalfNormal(0.5))
    mp.deterministic("r0", contact / recovery)
    states = mp.odeint(flows, [PEOPLE - 1, 1], np.append(0, days), args=(contact, recovery))
    mp.observe("sick", mp.NegativeBinomial2(states[1:, 1], dispersion**-2), sick)


def simulate(rng):
    days, rates = np.arange(1, 15), (TRUTH["contact"], TRUTH["recovery"])
    mean = solve_ivp(flows, (0, 14), [PEOPLE - 1, 1], t_eval=days, args=rates, rtol=1e-8).y[1]
    size = TRUTH["dispersion"] ** -2
    return {"days": days, "sick": rng.negative_binomial(size, size / (size + mean))}


if __name__ == "__main__":
    print(model(**simulate(np.random.default_rng(1))).fit(seed=1))

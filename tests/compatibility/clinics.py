"""The model and the calls behind the stored files. Those files depend on every line here."""

import numpy as np

import minippl as mp

CLINIC = np.repeat([0, 1, 2], 3)
RECOVERY = np.array([1.3, 0.4, 2.1, -0.6, 0.2, -1.1, 0.9, 1.6, 0.3])


@mp.model
def clinics(y=RECOVERY, width=2.0, noise=1.0):
    dims = {"clinic": ["north", "east", "south"]}
    mu = mp.sample("mu", mp.Normal(0, width))
    tau = mp.sample("tau", mp.LogNormal(-0.7, 0.4))
    z = mp.sample("z", mp.Normal(0, 1), dims=dims)
    effect = mp.deterministic("effect", mu + tau * z, dims=dims)
    mp.observe("y", mp.Normal(effect[CLINIC], noise), y)


def shift_everything(current, rng):
    return {name: x + 0.3 * rng.standard_normal(np.shape(x)) for name, x in current.items()}


COMMON = {"seed": 1, "progress": False}
#: Each sampler's own arguments. "mh" without a proposal would be "rwmh" again.
SAMPLERS = {
    "nuts": {},
    "hmc": {},
    "hessian-hmc": {},
    "rwmh": {},
    "mh": {"proposal": shift_everything},
    "fd-hmc": {},
    "kmc": {},
}
INTEGRATORS = {
    "nested": {"n_live": 60, "importance_draws": 300},
    "bridge": {"chains": 2, "draws": 300, "proposals": 300},
}
STORED_DRAWS = 40
#: The warm-up of the runs that were stopped in it. The others have their engine's default.
WARMUP = 800


def fit(method, model=None, **settings):
    return (model or clinics()).fit(method, chains=2, **COMMON | SAMPLERS[method] | settings)


def evidence(method, model=None, **settings):
    return (model or clinics()).evidence(method, **COMMON | INTEGRATORS[method] | settings)

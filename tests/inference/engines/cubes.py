"""Models whose evidence is known, and a way to drive an evidence engine by hand."""

import numpy as np

import minippl as mp
from minippl.inference.registry import find_engine


@mp.model
def box(log_likelihood, dim, periodic=False):
    x = mp.sample("x", mp.Uniform(0, 1, periodic=periodic), shape=dim)
    mp.factor("likelihood", log_likelihood(x))


@mp.model
def one_mean(scale=10.0, y=1.0):
    mp.observe("y", mp.Normal(mp.sample("mu", mp.Normal(0, scale)), 1), y)


ONE_MEAN_LOG_Z = -3.231449


def bump(x, centre, width):
    """A normal density, whose integral is 1 if it lies well inside the box."""
    return mp.Normal(centre, width).log_prob(x).sum()


def evidence(model, method="nested", **options):
    return model.evidence(method, **{"seed": 1, "progress": False, **options})


def drive(method, target, pace, options, remote=None, posterior=None):
    """Run to the end, copying the state between steps as a checkpoint does.

    Returns the estimate, the records and the size of the largest state in bytes.
    """
    engine = find_engine(method)
    chain = mp.Chain(target, np.random.default_rng(5), engine.options(**options), remote=remote)
    chain.posterior = posterior
    state, records, largest = engine.init(chain), {}, 0
    while not state["done"]:
        for name, rows in engine.advance(chain, state, pace).items():
            records.setdefault(name, []).append(rows)
        state = {name: np.array(array) for name, array in state.items()}
        largest = max(largest, sum(array.nbytes for array in state.values()))
    records = {name: np.concatenate(parts) for name, parts in records.items()}
    return engine.finish(chain, state, records), records, largest

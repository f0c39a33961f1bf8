"""A script: kill a checkpointed run again and again, and compare its end with an unbroken run."""

import os
import random
import signal
import sys
import time
import warnings

import numpy as np
from inference.running.toys import AVERAGE, WALK, assert_same_draws, simulated, standard_normal

import minippl as mp
from minippl.inference.registry import find_engine

SETTINGS = {
    "bridge": {"warmup": 100, "draws": 300, "chains": 2},
    "nested": {"n_live": 40, "importance_draws": 200},
    "surrogate": {},
    "toy-average": {},
}


def main():
    """Print how many kills came after a run had made progress."""
    method, path = sys.argv[1:]
    warnings.simplefilter("ignore")
    mp.register_engine(WALK)
    mp.register_engine(AVERAGE)
    calls = [0, 0]  # made so far, and the one at which the parent is told to strike

    def density(x):
        calls[0] += 1
        if calls[0] == calls[1]:
            os.write(pipe[1], b"!")
        return standard_normal(x) + np.sin(x[0] * x[1]) / 4

    def slope(x):
        return np.cos(x[0] * x[1]) * x[::-1] / 4 - x

    model = simulated(density, grad=slope)
    is_sampler = isinstance(find_engine(method), mp.Sampler)
    settings = SETTINGS.get(method, {"warmup": 80, "draws": 80, "chains": 2})

    def run(**extra):
        return (model.fit if is_sampler else model.evidence)(method, seed=1, **settings, **extra)

    unbroken = run()
    kills = 0
    for _ in range(3):
        calls[:] = 0, random.randint(unbroken.n_evals // 6, unbroken.n_evals // 3)
        pipe = os.pipe()
        child = os.fork()
        if not child:
            run(checkpoint=path, checkpoint_every=0, progress=False)
            os._exit(0)
        os.close(pipe[1])
        os.read(pipe[0], 1)
        # The delay lets the blow fall anywhere, in a write as well.
        time.sleep(random.uniform(0, 0.005))
        os.kill(child, signal.SIGKILL)
        kills += os.waitpid(child, 0)[1] == signal.SIGKILL
    calls[:] = 0, 0
    resumed = run(checkpoint=path)
    assert calls[0] < unbroken.n_evals, "nothing was saved"
    if not is_sampler:
        assert (resumed.log_z, resumed.log_z_err) == (unbroken.log_z, unbroken.log_z_err)
        resumed, unbroken = resumed.fit, unbroken.fit
    assert_same_draws(resumed, unbroken)
    print(kills)

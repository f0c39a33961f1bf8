"""Sampler loops, written for numba and run without it.

The other modules of this package are sources: only the builder imports them, in a process of its
own, once per installation. `load` links the object code that it left in the cache, which takes
milliseconds where importing numba takes most of a second. `minippl.jit.dialect` says how to write
a kernel.
"""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from minippl.jit import loader

__all__ = ["load", "random_state"]


def load(module: str) -> SimpleNamespace:
    """The entries and densities of the kernel module of this name, compiled if need be."""
    return loader.load(__name__, module)


def random_state(rng: np.random.Generator) -> np.ndarray:
    """A state for the generator in `random`, seeded from `rng`."""
    return rng.bit_generator.random_raw(4) | np.uint64(1)

"""Sampler loops, written for numba and run without it.

The other modules of this package are sources: only the builder imports them, in a process of its
own, once per installation. `load` links the object code that it left in the cache, which takes
milliseconds where importing numba takes most of a second. `language` says how to write a kernel.
"""

from minippl.inference.kernels.loader import load, random_state

__all__ = ["load", "random_state"]

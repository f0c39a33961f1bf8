"""How a run keeps libraries from starting threads of their own."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext

from minippl.jit.blas import one_blas_thread
from minippl.target import Target

# With fewer dimensions, no engine has a matrix for which BLAS would start its threads.
_FEWEST_DIMENSIONS_FOR_BLAS = 64


def blas_limit(target: Target) -> AbstractContextManager[None]:
    """One thread for BLAS, where that matters. The user's own Python code keeps all that it has."""
    may_call_blas = "scipy.linalg" in sys.modules or target.dim >= _FEWEST_DIMENSIONS_FOR_BLAS
    return one_blas_thread() if may_call_blas and not target.expensive else nullcontext()

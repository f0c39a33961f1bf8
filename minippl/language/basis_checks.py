"""Whether the basis of a Gaussian process suits the kernel that was fitted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from minippl.distributions.gaussian_process import GaussianProcess
from minippl.distributions.kernels import Kernel, WaveBasis
from minippl.language.forecasts import Parameters
from minippl.language.trace import Expanded, Stochastic, Trace

#: The shares of a kernel's variance that a basis may miss. The usual rules for its size
#: (Riutort-Mayol and others 2023) miss about 1% in detail, and 10% at the edge.
_MOST_MISSED_DETAIL, _MOST_MISSED_AT_EDGE = 0.03, 0.5
#: A fitted length says little about a basis that is far larger than the fitted one.
_MOST_DOUBLINGS = 3


def approximated(trace: Trace) -> dict[str, GaussianProcess]:
    """The Gaussian processes that have a basis, by name."""
    return {
        site.name: site.distribution
        for site in trace.sites.values()
        if isinstance(site, Expanded | Stochastic)
        if isinstance(site.distribution, GaussianProcess) and site.distribution.basis is not None
    }


def basis_warnings(name: str, process: GaussianProcess, parameters: Parameters) -> Iterator[str]:
    """What is wrong with a basis at most of the draws of its kernel's parameters."""
    assert process.basis is not None
    kernel = process.kernel.rebuilt(
        lambda x: parameters[x.node], len(process.batch_shape), leading=1
    )
    x, basis = process.x, process.basis
    for index, shortfall in enumerate(kernel.shortfalls(x, basis)):
        family = shortfall.kernel.family
        if (missed := _typical(shortfall.in_detail)) > _MOST_MISSED_DETAIL:
            counts = _enough_waves(kernel, x, basis, index).tolist()
            yield (
                f"The basis of {name!r} is too small for the fitted length of its {family} kernel: "
                f"it misses {missed:.0%} of the variance, so the function comes out too smooth. "
                f"Fit again with basis={counts[0] if len(set(counts)) == 1 else tuple(counts)}."
            )
        if (missed := _typical(shortfall.at_edge)) > _MOST_MISSED_AT_EDGE:
            yield (
                f"The basis of {name!r} ends too near its inputs for the fitted length of its "
                f"{family} kernel: at the outermost it misses {missed:.0%} of the variance. Fit "
                "again with a larger boundary=, such as twice this one, and twice the basis=."
            )


def _enough_waves(kernel: Kernel, x: np.ndarray, basis: WaveBasis, index: int) -> np.ndarray:
    """A size of basis to try, with room to spare for the shortfall at this index."""
    for _ in range(_MOST_DOUBLINGS):
        basis = basis._replace(counts=2 * basis.counts)
        if _typical([*kernel.shortfalls(x, basis)][index].in_detail) < _MOST_MISSED_DETAIL / 2:
            break
    return basis.counts


def _typical(shares: np.ndarray | float) -> float:
    """The median over the draws, for the process that is worst off."""
    return float(np.max(np.median(np.atleast_1d(shares), axis=0)))

"""Predictions of a process, given what a fit knows of it, and the check of its basis."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from minippl.distributions.gaussian_process import GaussianProcess
from minippl.distributions.kernels import Kernel, WaveBasis
from minippl.distributions.process import Past, Prediction, Process
from minippl.distributions.recursions import Arrays, compiling_sweeps
from minippl.graph.node import Node, placeholder
from minippl.graph.traced import Traced, as_node
from minippl.language.matching import History
from minippl.language.programs import make_program, run_batch
from minippl.language.trace import Expanded, Observed, Stochastic, Trace

#: Draws are taken in pieces that hold about this many numbers while they are worked on.
_NUMBERS_AT_ONCE = 20_000_000
#: The shares of a kernel's variance that a basis may miss. The usual rules for its size
#: (Riutort-Mayol and others 2023) miss about 1% in detail, and 10% at the edge.
_MOST_MISSED_DETAIL, _MOST_MISSED_AT_EDGE = 0.03, 0.5
#: A fitted length says little about a basis that is far larger than the fitted one.
_MOST_DOUBLINGS = 3

#: The values of the latent parameters of a distribution, with draws along axis 0.
Parameters = Mapping[Node, np.ndarray]


def _in_pieces(
    site: Stochastic, parameters: Parameters, history: History | None, count: int
) -> Iterator[tuple[Process, Past | None, int]]:
    """The distribution and its past for a few draws at a time, and the number of those."""
    dist = site.distribution
    assert isinstance(dist, Process)
    fitted_size = history.past().values.shape[-1] if history else 0
    size = dist.working_size(fitted_size) * math.prod(dist.batch_shape)
    step = max(_NUMBERS_AT_ONCE // max(size, 1), 1)
    for start in range(0, count, step):
        rows = slice(start, start + step)
        own = site.distribution_at({x: parameters[x][rows] for x in site.parameters()})
        assert isinstance(own, Process)
        past = None if history is None else history.rows(rows).past()
        yield own, past, min(step, count - start)


def _natively(function: Callable[[Arrays], Arrays], arrays: Arrays) -> Arrays:
    inputs = [placeholder(np.shape(x)) for x in arrays]
    outputs = dict(enumerate(map(as_node, function(tuple(map(Traced, inputs))))))
    program = make_program("native", inputs, list(outputs.values()))
    row = np.empty((1, program.in_size))
    for x, end in zip(arrays, np.cumsum([x.size for x in inputs])):
        row[0, end - np.size(x) : end].reshape(np.shape(x))[...] = x
    return tuple(x[0] for x in run_batch(program, row, outputs).values())


def predicted(
    site: Stochastic,
    parameters: Parameters,
    history: History | None,
    count: int,
    rng: np.random.Generator,
) -> Prediction:
    """`count` draws of a process, and of what is hidden behind it."""
    with compiling_sweeps(_natively):
        pieces = [
            dist.predict(rng, (size, *site.shape), past)
            for dist, past, size in _in_pieces(site, parameters, history, count)
        ]
    values, hidden = zip(*pieces)
    return Prediction(np.concatenate(values), None if hidden[0] is None else np.concatenate(hidden))


def held_out(site: Observed, parameters: Parameters, history: History, count: int) -> np.ndarray:
    """The log density of each new observation of a Gaussian process, given the fitted ones."""
    data, pieces = site.value.value, []
    for dist, past, size in _in_pieces(site, parameters, history, count):
        assert isinstance(dist, GaussianProcess) and past is not None
        pieces.append(np.broadcast_to(dist.held_out(data, past), (size, *site.shape)))
    terms, seen = np.concatenate(pieces), ~np.isnan(data)
    return terms if seen.all() else terms[:, seen]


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

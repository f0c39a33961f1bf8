"""Predictions of a process, given what a fit knows of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from minippl.distributions.gaussian_process import GaussianProcess
from minippl.distributions.process import Past, Prediction, Process
from minippl.distributions.recursions import Arrays, compiling_sweeps
from minippl.graph.node import Node, placeholder
from minippl.graph.traced import Traced, as_node
from minippl.language.matching import History
from minippl.language.programs import make_program, run_batch
from minippl.language.trace import Observed, Stochastic

#: Draws are taken in pieces that hold about this many numbers while they are worked on.
_NUMBERS_AT_ONCE = 20_000_000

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

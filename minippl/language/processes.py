"""The statements that a process brings with it: its hidden states, its basis, and its anchors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from minippl.distributions.arrays import all_over
from minippl.distributions.base import Distribution
from minippl.distributions.gaussian_process import GaussianProcess
from minippl.distributions.hidden_markov import HiddenMarkov
from minippl.distributions.kernels import WaveBasis
from minippl.distributions.parameters import Parameterised
from minippl.distributions.partial import with_gaps_filled
from minippl.distributions.process import Process
from minippl.distributions.real_line import Normal
from minippl.distributions.vectors import applied
from minippl.errors import ModelError
from minippl.graph import elementwise as ew
from minippl.graph.indexing import broadcast_to
from minippl.graph.node import Node, placeholder
from minippl.graph.traced import Traced, as_node, is_traced
from minippl.language.recorder import Recorder
from minippl.language.trace import (
    Deterministic,
    Expanded,
    Hidden,
    Imputed,
    Latent,
    Observed,
    Place,
    Site,
    Trace,
)


def anchor_name(site: str, key: str) -> str:
    """The name under which a fit keeps one of the anchors of a process."""
    return f"{site}_{key}"


def with_fitted_basis(recorder: Recorder, name: str, dist: Distribution) -> Distribution:
    """A basis is laid around the fitted inputs, and stays there when a fit meets others."""
    if not isinstance(dist, GaussianProcess) or dist.basis is None:
        return dist
    key, fitted = anchor_name(name, "box"), recorder.setting.fitted
    box = np.array([dist.basis.centre, dist.basis.half_width])
    box = box if fitted is None else fitted.remembered.get(key, box)
    _keep(recorder, key, box)
    return dist.within(WaveBasis(box[0], box[1], dist.basis.counts))


def declare_latent(recorder: Recorder, name: str, place: Place, dist: Distribution) -> Site:
    """The site of a latent with this distribution, once those that it needs have been added."""
    dist = with_fitted_basis(recorder, name, dist)
    if isinstance(dist, GaussianProcess) and dist.basis is not None:
        return _expanded(recorder, name, place, dist)
    _keep_anchors(recorder, name, place, dist)
    dist = dist.whitened() if isinstance(dist, GaussianProcess) else dist
    return Latent.of(name, placeholder(dist.shape, name), place, dist)


def add_companions(recorder: Recorder, site: Observed) -> None:
    """Add what an observed process integrates out, and what its predictions will need."""
    dist = site.distribution
    if not isinstance(dist, Process):
        return
    if site.has_data:
        dist.check_data(site.value.value)
    _keep_anchors(recorder, site.name, site.place, dist)
    if dist.hidden is None:
        return
    name, shape = _unused(recorder, f"{site.name}_{dist.hidden}"), dist.hidden_shape(site.shape)
    if dims := recorder.dimensions.dims.get(site.name):
        shared = len(site.shape) - len(dist.event_shape) + 1
        more = {f"{name}_index": range(size) for size in shape[shared:]}
        _declare(recorder, name, dims[:shared], more)
    hidden = Hidden(
        name,
        placeholder(shape, name),
        site.place,
        observed=site.name,
        parameters=tuple(site.parameters()),
        is_discrete=isinstance(dist, HiddenMarkov),
        is_kept=isinstance(dist, HiddenMarkov) and dist.keeps_states,
    )
    recorder.add(hidden)


def drawn_states(trace: Trace, states: Hidden) -> tuple[Node, Node]:
    """An input for uniform numbers, and the draw of a chain's states that they give."""
    site = trace.sites[states.observed]
    assert isinstance(site, Observed) and isinstance(site.distribution, HiddenMarkov)
    uniform, seen = placeholder(states.shape), ~np.isnan(site.value.value)
    data = np.where(seen, site.value.value, 0.0)
    if isinstance(gaps := trace.sites.get(site.name + Imputed.SUFFIX), Imputed) and gaps.value.size:
        data, seen = with_gaps_filled(data, seen, Traced(gaps.value)), np.ones_like(seen)
    with np.errstate(all="ignore"):
        return uniform, as_node(site.distribution.states_given(data, seen, Traced(uniform)))


def point_terms(site: Site) -> Node | None:
    """For an observed process, the log density of each point that was seen, given the others."""
    if not (isinstance(site, Observed) and isinstance(site.distribution, Process)):
        return None
    seen = ~np.isnan(site.value.value)
    with np.errstate(all="ignore"):
        terms = site.distribution.pointwise(np.where(seen, site.value.value, 0.0), seen)
    if terms is None:
        return None
    counted = all_over(seen, seen.ndim - terms.ndim)
    return as_node(terms if counted.all() else terms[counted])


def processes_inside(holder: Parameterised) -> Iterator[Process]:
    """The processes among the parts of a distribution, at any depth."""
    for part in holder.parts():
        if isinstance(part, Process):
            yield part
        yield from processes_inside(part)


def _expanded(recorder: Recorder, name: str, place: Place, dist: GaussianProcess) -> Expanded:
    if dist.has_noise:
        raise ModelError(
            "A latent GaussianProcess with basis= takes no noise=. Observe it with noise=, or add "
            "a latent mp.Normal to it."
        )
    functions, scales = dist.expansion()
    own, count = _unused(recorder, f"{name}_weights"), scales.shape[-1]
    shape = (*dist.shape[:-1], count)
    if dims := recorder.dimensions.dims.get(name, ())[:-1]:
        _declare(recorder, own, dims, {f"{name}_basis": range(count)})
    weights = Latent.of(own, placeholder(shape, own), place, Normal().with_shape(shape))
    recorder.add(replace(weights, labels=recorder.dimensions.labels_of(own, shape)))
    value = dist.mean + applied(functions, scales * Traced(weights.value))
    marked = ew.named(broadcast_to(as_node(value), dist.shape), name)
    return Expanded(name, marked, place, distribution=dist)


def _keep_anchors(recorder: Recorder, name: str, place: Place, dist: Distribution) -> None:
    """Data are remembered, and what depends on a latent becomes a deterministic."""
    if not isinstance(dist, Process):
        for k, inner in enumerate(processes_inside(dist)):
            if (inputs := inner.anchors().get("inputs")) is not None and not is_traced(inputs):
                _keep(recorder, anchor_name(name, f"inner_inputs_{k}"), inputs)
        return
    for key, value in dist.anchors().items():
        own = anchor_name(name, key)
        if is_traced(value):
            recorder.add(Deterministic(_unused(recorder, own), ew.named(value.node, own), place))
        else:
            _keep(recorder, own, value)


def _keep(recorder: Recorder, key: str, value: np.ndarray) -> None:
    if key in recorder.remembered:
        raise ModelError(f"It remembers {key!r}, a name that is taken. Rename one of them.")
    recorder.remembered[key] = np.array(value)


def _unused(recorder: Recorder, name: str) -> str:
    if name in recorder.sites or name in recorder.dimensions.coords:
        raise ModelError(f"It needs the name {name!r}, which is taken. Rename one of them.")
    return name


def _declare(recorder: Recorder, name: str, known: tuple[str, ...], more: dict[str, range]) -> None:
    labels = {dim: recorder.dimensions.coords[dim] for dim in known}
    recorder.dimensions.declare(name, {**labels, **more})

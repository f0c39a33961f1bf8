"""Why a model has no gradient, no evidence, or no finite density at some point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from minippl.distributions.parameters import check
from minippl.errors import ModelError
from minippl.graph.node import topological
from minippl.language.data_checks import first_position
from minippl.language.density import Joint
from minippl.language.passes.black_boxes import calls_python
from minippl.language.points import PointValues
from minippl.language.trace import Observed, Scored, Stochastic, Trace
from minippl.results.text import listing


def why_no_gradient(joint: Joint) -> str | None:
    for site in joint.latents:
        if site.value.size and site.distribution.discrete:
            return (
                f"The discrete latent {site.name!r} has no gradient, and cannot be summed out: "
                "that needs a small finite support, elements that act independently, and no "
                f"bound or black box that depends on it ({site.line})."
            )
        if site.value.size and site.distribution.support.mixed:
            return (
                f"The latent {site.name!r} has points with a probability of their own, so its "
                f"density has jumps and no gradient ({site.line})."
            )
    for node in calls_python([joint.density[1]]) if joint.trace.accepted else ():
        if node.attrs.box.grad is None or node.attrs.noisy:
            why = "is noisy" if node.attrs.noisy else "was given no grad="
            return f"The black box {node.attrs.box.name} {why}, so the model has no gradient."
    return None


def why_no_evidence(trace: Trace) -> str | None:
    for site in trace.latents:
        if site.value.size and not site.distribution.proper:
            return (
                f"{site.name!r} has an improper prior ({site.distribution.family}), which cannot "
                "be drawn from and leaves the evidence undefined. Give it a proper one, such as "
                f"mp.Uniform(low, high) ({site.line})."
            )
    return None


def why_not_finite(joint: Joint, x: np.ndarray) -> str | None:
    """The first site at fault at the point `x`, and what is wrong with it."""
    point = PointValues.at(joint, x)
    summed = {own.value: own for own in joint.summed}
    suspects = []
    for site in joint.trace.scored:
        if not site.value.size or site in joint.deferred:
            continue
        if summed and not summed.keys().isdisjoint(topological(site.expressions())):
            suspects.append(repr(site.name))
        elif fault := _fault(site, point):
            return f"in {site.name!r}, {fault}\n  at {site.line}"
    if not all(point(accepted) for accepted in joint.trace.accepted):
        return "a black box raised one of the exceptions in reject=."
    if summed and not np.isfinite(point(joint.density[0])):
        return f"no state of the discrete latents gives {', '.join(suspects)} a finite density."
    return None


def _fault(site: Scored, point: PointValues) -> str | None:
    if isinstance(site, Stochastic):
        dist = point.distribution(site)
        try:
            for requirement in dist.requirements():
                check(*requirement)
            subject = "the data" if isinstance(site, Observed) else "the value"
            value, event_axes = point(site.value), tuple(range(-len(dist.event_shape), 0))
            known = ~np.isnan(value).any(axis=event_axes) if isinstance(site, Observed) else None
            check(f"under {dist.family}, {subject}", value, dist.support, known)
        except ModelError as error:
            return str(error)
    elif not all(point(condition).all() for condition in site.conditions):
        return "a parameter is invalid, or the value is outside the support."
    density = np.asarray(point(site.log_density))
    faulty = ~np.isfinite(density)
    if not faulty.any():
        return None
    return f"the log density is {density[faulty][0]}{first_position(faulty)}."


def bad_gradient(labels: Sequence[str]) -> str | None:
    if not labels:
        return None
    return (
        f"the density is finite, but its gradient is not, for {listing(dict.fromkeys(labels))}. "
        "Look for sqrt, log, a power or a norm at zero, or use an engine that needs no gradient, "
        "such as method='rwmh'."
    )

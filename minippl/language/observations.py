"""Data that are incomplete: values that are missing, or known only to lie between two limits."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from minippl.distributions.arrays import Value, all_over
from minippl.distributions.base import Distribution
from minippl.distributions.constraints import Elements
from minippl.distributions.constraints.base import show
from minippl.distributions.limited import Truncated, log_between
from minippl.distributions.parameters import check
from minippl.distributions.partial import Gaps, restricted, with_gaps_filled
from minippl.distributions.process import Process
from minippl.distributions.real_line import Normal
from minippl.errors import ModelError
from minippl.graph.axes import Labels, merge_labels
from minippl.graph.indexing import broadcast_to, place_at, scatter, select
from minippl.graph.node import Node, constant, placeholder
from minippl.graph.traced import Traced, as_node, as_value, is_traced, labels_on
from minippl.language.data_checks import first_position
from minippl.language.trace import Imputed, Limits, Observed, Place


@dataclass(frozen=True, eq=False)
class IntervalData:
    """What `between` returns."""

    low: np.ndarray
    high: np.ndarray
    labels: Labels | None = field(default=None, repr=False)

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise ModelError("mp.between(low, high) can only be the data of mp.observe.")


def between(low: ArrayLike | None, high: ArrayLike | None) -> IntervalData:
    """Data for `observe` that are known only to lie from `low` to `high`, both included.

    Equal ends are an exact value. An infinite end, or None for a whole side, is censoring: a
    patient who was alive at the time `t` has ``between(t, np.inf)``. Two missing ends are a gap.
    """
    ends = [
        as_value(absent if end is None else end, f"mp.between's {name}")
        for name, end, absent in (("low", low, -np.inf), ("high", high, np.inf))
    ]
    if is_traced(ends):
        raise ModelError("The ends of mp.between are data. For a latent limit, use mp.Censored.")
    if ends[0].shape != ends[1].shape and ends[0].ndim and ends[1].ndim:
        raise ModelError(
            f"mp.between's low has the shape {ends[0].shape} and its high {ends[1].shape}. They "
            "must be the same, unless one is a single number."
        )
    least, most = (np.array(end) for end in np.broadcast_arrays(*ends))
    for end, other in (ends[0], most), (ends[1], least):
        if not end.ndim:  # one number for all says nothing about a row that has no other end
            least, most = (np.where(np.isnan(other), np.nan, x) for x in (least, most))
    for faulty, rule in (
        (np.isnan(least) != np.isnan(most), "An end that is open is -np.inf or np.inf, not NaN."),
        (least > most, "low cannot be above high."),
        ((least == most) & np.isinf(least), "An exact value must be finite."),
    ):
        if faulty.any():
            found = f"({show(least[faulty][0])}, {show(most[faulty][0])})"
            raise ModelError(f"mp.between was given {found}{first_position(faulty)}. {rule}")
    return IntervalData(least, most, merge_labels(labels_on(low), labels_on(high)))


def _event_axes(dist: Distribution) -> tuple[int, ...]:
    return tuple(range(-len(dist.event_shape), 0))


def check_support(dist: Distribution, limits: Limits) -> None:
    """Refuse data that are impossible whatever the latents are."""
    support, (low, high) = dist.support, limits
    exact, event_axes = low == high, _event_axes(dist)
    label, whole = f"Under {dist.family}, the data", exact.all(axis=event_axes)
    check(label, low, support, among=whole)
    if event_axes and not whole.all():  # what is seen of a vector with gaps
        part = support
        while isinstance(part, Elements):
            part = part.base
        check(label, low, part, among=all_over(exact, part.event_dim))
    if not limits.censored.any() or is_traced(support.bounds()):
        return
    least, most = np.maximum(low, support.bounds()[0]), np.minimum(high, support.bounds()[1])
    if support.discrete:
        least, most = support.restrict(low, high).bounds()
    empty = limits.censored & (least > most if support.discrete or support.mixed else least >= most)
    if empty.any():
        raise ModelError(
            f"Under {dist.family}, a value must be {support.describe()}, so it has no chance of "
            f"lying between {show(low[empty][0])} and {show(high[empty][0])}"
            f"{first_position(empty)}."
        )


def incomplete_site(name: str, place: Place, dist: Distribution, limits: Limits) -> Observed:
    """The likelihood of what is known. It has a term for each observation that is not missing."""
    low, high = limits
    exact, event_axes = low == high, _event_axes(dist)
    whole, kept = exact.all(axis=event_axes), ~np.isnan(low).all(axis=event_axes)
    value = np.where(exact, low, np.nan)
    pieces: list[tuple[np.ndarray, Node]] = []
    conditions: list[Node] = []

    def add(rows: np.ndarray, term: Node, own: tuple[Node, ...]) -> None:
        pieces.append((rows, term))
        conditions.extend(_for_each_term(x, rows, kept) for x in own)

    if limits.censored.any():
        _check_censorable(dist)
    if _is_split(dist, exact):
        term = as_node(dist.marginal_logp(np.where(exact, value, 0.0), exact))
        pieces.append((kept, select(broadcast_to(term, kept.shape), np.flatnonzero(kept))))
        conditions += Observed.parameter_conditions(dist)
    elif whole.any():
        site = Observed.of(name, constant(value[whole]), place, restricted(dist, whole))
        add(whole, site.log_density, site.conditions)
    # Each kind of censoring has its own formula, which may cost a hundred times the density.
    kinds = 2 * np.isinf(low) + np.isinf(high)
    for kind in np.unique(kinds[limits.censored]):
        rows = limits.censored & (kinds == kind)
        part = restricted(dist, rows)
        term = as_node(log_between(part, part.support.before(low[rows]), high[rows]))
        add(rows, broadcast_to(term, part.shape), Observed.parameter_conditions(part))

    parts = [place_at(term, np.flatnonzero(rows[kept])) for rows, term in pieces]
    terms = scatter(kept.shape if kept.all() else (int(kept.sum()),), parts)
    return Observed(
        name,
        constant(value),
        place,
        distribution=dist,
        log_density=terms,
        conditions=tuple(conditions),
        limits=limits,
    )


def _for_each_term(condition: Node, rows: np.ndarray, kept: np.ndarray) -> Node:
    """A condition on some `rows`, lined up with the terms, so that it rules out only its own."""
    if condition.shape[:1] != (rows.sum(),):
        return condition
    always = np.ones((1, *condition.shape[1:]))
    places = np.where(rows, np.cumsum(rows).reshape(rows.shape) - 1, -1)
    table = np.concatenate([Traced(condition), always])
    return as_node(table[places if kept.all() else places[kept]])


def _check_censorable(dist: Distribution) -> None:
    if isinstance(dist, Process):
        raise ModelError(
            "mp.between needs values that are independent given the latents, and those of "
            f"{dist.family} are not. Make the process a latent with mp.sample, and observe the "
            "noise around it. In a HiddenMarkov, give the emission as mp.Censored(...)."
        )
    if not dist.has_cdf:
        raise dist.no_cdf()
    if dist.support.mixed or dist.support.period is not None:
        raise ModelError(
            "mp.between needs a distribution on a line that is either discrete or continuous, "
            f"which {dist.family} is not."
        )


def _is_split(dist: Distribution, seen: np.ndarray) -> bool:
    """Whether the family itself must tell the seen elements of its vectors from the gaps."""
    axes = _event_axes(dist)
    return bool(axes) and (
        dist.splits() or bool(np.any(seen.any(axis=axes) != seen.all(axis=axes)))
    )


def imputed_site(observed: Observed) -> tuple[Imputed, Value]:
    """The latent for all that is not known exactly, and the data with it put in."""
    dist, data, name = observed.distribution, observed.value.value, observed.name + Imputed.SUFFIX
    seen = ~np.isnan(data)
    rows = ~seen.all(axis=_event_axes(dist))
    law: Distribution
    if observed.limits is None or seen.all():
        law = Normal().with_shape((0,))
    elif _is_split(dist, seen):
        # The complete vectors are left out where that can be done, since they say nothing here.
        is_plain = dist.holds_only_parameters() and rows.ndim
        law = (
            Gaps(restricted(dist, rows), data[rows], seen[rows])
            if is_plain
            else Gaps(dist, data, seen)
        )
    else:
        law = restricted(dist, rows)
        if observed.limits.censored.any():
            low, high = (end[rows] for end in observed.limits)
            law = Truncated(law, np.fmax(low, -np.inf), np.fmin(high, np.inf)).with_shape(law.shape)
    value = placeholder(law.shape, name)
    site = Imputed.of(name, value, observed.place, law)
    return site, data if seen.all() else with_gaps_filled(data, seen, Traced(value))


def observed_again(site: Observed, data: np.ndarray) -> Observed:
    """The site with other data, which have the same gaps and are censored at the same limits."""
    if site.limits is None:
        return Observed.of(site.name, constant(data), site.place, site.distribution)
    (low, high), support = site.limits, site.distribution.support
    below, above = data < low, data > high
    # A value beyond a limit is known to be so, and no more.
    before, after = (np.ceil(low) - 1, np.floor(high) + 1) if support.discrete else (low, high)
    new_low = np.where(below, -np.inf, np.where(above, after, low))
    new_high = np.where(above, np.inf, np.where(below, before, high))
    limits = Limits(*(np.where(low == high, data, end) for end in (new_low, new_high)))
    with np.errstate(all="ignore"):
        return incomplete_site(site.name, site.place, site.distribution, limits)

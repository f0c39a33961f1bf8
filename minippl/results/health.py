"""The checks that are made on every set of Markov chains. They return `findings`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from minippl.results import diagnostics, elements
from minippl.results.description import Description, Draws
from minippl.results.findings import (
    BFMI_LIMIT,
    RHAT_LIMIT,
    UNUSABLE_RHAT,
    ChainsFarBelow,
    Cluster,
    Divergences,
    Finding,
    FrozenChains,
    Funnel,
    HighRhat,
    LowEss,
    Reading,
    SlowEnergy,
    StuckElements,
    TooFewDraws,
)

#: The effective sample size that each of the first four chains must contribute.
ESS_PER_CHAIN = 100
#: An estimate of how long chains must be is rough, so it is raised by this factor.
_LENGTH_MARGIN = 1.5
#: A finding lists no more elements than this.
_MOST_READINGS = 4
#: A scale is blamed on its funnel only if its ESS is below this share of the draws.
_SLOW_SHARE = 0.05
#: E-BFMI is too noisy in shorter chains.
_FEWEST_FOR_BFMI = 100

#: A chain with this effective sample size of its own has explored the place where it is.
_SETTLED_ESS = 20
#: Chains are in separate places if they differ this many times more, in variance, than by chance.
_SEPARATION = 10
#: A gap in log density, or in log mass, that leaves the lower place under 1% of the higher.
_FAR_BELOW = 5.0
#: A chain lies below another if their log densities overlap in less than this share of the draws.
_OVERLAP = 0.05

#: Fewer divergences than this have no pattern.
_FEWEST_TO_PLACE = 3
#: To place divergences, about this many of them are ranked among as many draws.
_RANKED_DRAWS = 100
#: The least mean rank, on a scale from -1 to 1, that counts as one end of an element's draws.
_EXTREME_RANK = 0.3

Statistics = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Health:
    """The outcome of the checks. With no findings, the chains pass."""

    findings: tuple[Finding, ...] = ()
    #: The largest R-hat, and the least bulk or tail ESS, of any element. NaN if none has one.
    worst_rhat: float = math.nan
    least_ess: float = math.nan
    #: The effective sample size that every element must have.
    ess_limit: int = 0

    @property
    def more_draws_could_help(self) -> bool:
        """Whether R-hat or ESS fail, and nothing was found that longer chains cannot cure."""
        is_short = any(isinstance(x, TooFewDraws | HighRhat | LowEss) for x in self.findings)
        return is_short and not any(x.outlasts_more_draws for x in self.findings)

    def shortfall(self, ess: float | None = None) -> float:
        """About how many times as long the chains must be to pass, or to reach this `ess`."""
        goal = self.ess_limit if ess is None else ess
        # The excess of R-hat over 1 falls in proportion to the length, as ESS grows.
        ratios = goal / self.least_ess, (self.worst_rhat - 1) / (RHAT_LIMIT - 1)
        failed = [ratio for ratio in ratios if 1 < ratio < math.inf]
        return _LENGTH_MARGIN * max(failed) if failed else 1.0


def examine(
    draws: Draws,
    stats: Statistics,
    description: Description,
    unconstrained: np.ndarray | None = None,
) -> Health:
    """Check these chains, by the very R-hat and ESS that their summary shows.

    The `unconstrained` draws tell a chain in a broad region from one in a region without mass.
    """
    chains, length = next(iter(draws.values())).shape[:2] if draws else (0, 0)
    ess_limit = ESS_PER_CHAIN * min(chains, 4)
    if not chains * length:
        return Health(ess_limit=ess_limit)
    # Rewriting a hierarchy cannot help where the sampler has already changed its coordinates.
    transported = "transported" in stats and stats["transported"].all()
    funnels = [] if transported else [Funnel(k, *v) for k, v in description.centred.items()]
    with np.errstate(all="ignore"):
        divergences = list(_divergences(draws, stats, description, funnels))
        if length < diagnostics.FEWEST_DRAWS:
            return Health((*divergences, TooFewDraws()), ess_limit=ess_limit)
        frozen = _frozen_chains(draws, description)
        table = elements.Elements(draws, description)
        rhat, bulk, tail = diagnostics.convergence(table.parts)
        findings: list[Finding] = (
            [FrozenChains(frozen)] if frozen else [*_stuck(draws, description, unconstrained)]
        )
        findings += divergences
        if (rhat > RHAT_LIMIT).any():
            findings.append(_high_rhat(table, rhat))
            findings += _far_below(stats, unconstrained, frozen)
        findings += _low_ess(table, bulk, tail, ess_limit, funnels)
        findings += _slow_energy(stats, funnels)
    worst_rhat = np.fmax.reduce(rhat, initial=np.nan)
    least_ess = np.fmin.reduce(np.fmin(bulk, tail), initial=np.nan)
    return Health(tuple(findings), float(worst_rhat), float(least_ess), ess_limit)


def _frozen_chains(draws: Draws, description: Description) -> tuple[int, ...]:
    """R-hat and ESS cannot be relied on to notice a chain that repeats a single point."""
    latents = [draws[name] for name in elements.latent_names(draws, description)]
    # A discrete variable may rightly keep one value throughout.
    continuous = [x for x in latents if x.dtype.kind == "f" and x.size]
    chains = range(len(continuous[0]) if continuous else 0)
    return tuple(c for c in chains if all(_is_constant(values[c]) for values in continuous))


def _stuck(
    draws: Draws, description: Description, unconstrained: np.ndarray | None
) -> Iterator[StuckElements]:
    """A constant has no R-hat. Its support may fix it, but no support fixes a coordinate."""
    if unconstrained is None or not len(_unmoved(unconstrained)):
        return
    labels = tuple(
        elements.label(name, draws[name].shape[2:], position, description)
        for name in elements.latent_names(draws, description)
        if draws[name].dtype.kind == "f"
        for position in _unmoved(elements.columns(name, draws[name], description))
    )
    if labels:
        yield StuckElements(labels)


def _unmoved(x: np.ndarray) -> np.ndarray:
    """The elements of a ``(chain, draw, element)`` array that move in no chain."""
    ends_agree = np.flatnonzero((x[:, 0] == x[:, -1]).all(axis=0))
    return ends_agree[(x[..., ends_agree] == x[:, :1, ends_agree]).all(axis=(0, 1))]


def _is_constant(chain: np.ndarray) -> bool:
    return bool((chain[0] == chain[-1]).all() and (chain == chain[0]).all())


def _high_rhat(table: elements.Elements, rhat: np.ndarray) -> HighRhat:
    count = int(np.count_nonzero(rhat > RHAT_LIMIT))
    worst = np.argsort(-rhat, kind="stable")[: min(count, _MOST_READINGS)]
    readings = tuple(Reading(table.label(i), float(rhat[i])) for i in worst)
    separated = any(_are_separated(table.draws_of(i), rhat[i]) for i in worst)
    return HighRhat(count, readings, separated)


def _are_separated(x: np.ndarray, rhat: float) -> bool:
    """Whether the chains of one element differ by more than their slowness explains."""
    if not rhat > UNUSABLE_RHAT:
        return False
    each_alone = diagnostics.ess_bulk(x.T[None])
    # A discrete variable that keeps its value has no ESS, and has surely settled.
    own_ess = np.sort(np.nan_to_num(each_alone, nan=x.shape[1]))[(len(x) - 1) // 2]
    excess_by_chance = 2 / own_ess
    return bool(own_ess >= _SETTLED_ESS and rhat**2 - 1 > _SEPARATION * excess_by_chance)


def _far_below(
    stats: Statistics, unconstrained: np.ndarray | None, frozen: tuple[int, ...]
) -> Iterator[ChainsFarBelow]:
    if "lp" not in stats or not np.isfinite(stats["lp"]).all():
        return
    ordered = np.sort(stats["lp"], axis=1)
    moving = [chain for chain in range(len(ordered)) if chain not in frozen]
    if not moving:
        return
    level, cut = ordered.mean(axis=1), int(_OVERLAP * ordered.shape[1])
    best = max(moving, key=lambda chain: level[chain])
    gaps = level[best] - level
    low = [c for c in moving if gaps[c] > _FAR_BELOW and ordered[c, -1 - cut] < ordered[best, cut]]
    if not low:
        return
    log_mass = level
    if unconstrained is not None:
        # Mass is density times volume, and the widths of a chain's draws give a rough volume.
        widths = np.array([chain.std(axis=0) for chain in unconstrained])
        log_mass = level + np.log(widths[:, (widths[moving] > 0).all(axis=0)]).sum(axis=1)
    negligible = bool((log_mass[best] - log_mass[low] > _FAR_BELOW).all())
    climbing = all(_is_rising(stats["lp"][chain]) for chain in low)
    yield ChainsFarBelow(tuple(low), tuple(gaps[low].tolist()), best, negligible, climbing)


def _is_rising(lp: np.ndarray) -> bool:
    """Whether the last quarter of a chain lies above its first, with hardly any overlap."""
    first, *_, last = np.array_split(lp, 4)
    return bool(last.mean() - first.mean() > max(_FAR_BELOW, 2 * (first.std() + last.std())))


def _low_ess(
    table: elements.Elements, bulk: np.ndarray, tail: np.ndarray, limit: int, funnels: list[Funnel]
) -> Iterator[LowEss]:
    ess = np.fmin(bulk, tail)
    count = int(np.count_nonzero(ess < limit))
    if count:
        worst = np.argsort(ess, kind="stable")[: min(count, _MOST_READINGS)]
        readings = [Reading(table.label(i), float(ess[i]), bool(tail[i] < bulk[i])) for i in worst]
        factor = math.ceil(_LENGTH_MARGIN * limit / ess[worst[0]])
        median = np.sort(ess)[np.count_nonzero(np.isfinite(ess)) // 2]
        stands_out = ess[worst[0]] < min(median / 2, _SLOW_SHARE * table.draws_of(0).size)
        necks = [x for x in funnels if stands_out and table.variable(worst[0]) in x.scales]
        yield LowEss(count, tuple(readings), limit, factor, tuple(necks))


def _slow_energy(stats: Statistics, funnels: list[Funnel]) -> Iterator[SlowEnergy]:
    if "energy" not in stats or stats["energy"].shape[1] < _FEWEST_FOR_BFMI:
        return
    bfmi = diagnostics.bfmi(stats["energy"])
    slow = np.flatnonzero(bfmi < BFMI_LIMIT)
    if len(slow):
        centred = tuple(funnel.variable for funnel in funnels)
        yield SlowEnergy(tuple(slow.tolist()), float(bfmi[slow].min()), centred)


def _divergences(
    draws: Draws, stats: Statistics, description: Description, funnels: list[Funnel]
) -> Iterator[Divergences]:
    if "diverging" not in stats or not stats["diverging"].any():
        return
    diverging = stats["diverging"].astype(bool)
    clusters = _clusters(draws, diverging, description)
    # A chain that avoids a funnel's neck altogether leaves its divergences scattered.
    if clusters:
        necks = {cluster.variable for cluster in clusters if cluster.at_low_end}
        funnels = [funnel for funnel in funnels if necks.intersection(funnel.scales)]
    yield Divergences(int(diverging.sum()), diverging.size, clusters, tuple(funnels))


def _clusters(draws: Draws, diverging: np.ndarray, description: Description) -> tuple[Cluster, ...]:
    """The variables whose ranks at divergent draws are extreme, most extreme first."""
    divergent = np.flatnonzero(diverging)
    if len(divergent) < _FEWEST_TO_PLACE:
        return ()
    divergent = divergent[:: len(divergent) // _RANKED_DRAWS + 1]
    found = []
    for name in elements.latent_names(draws, description):
        if not draws[name].size:
            continue
        x = elements.columns(name, draws[name], description).reshape(diverging.size, -1)
        everywhere = x[:: max(1, len(x) // _RANKED_DRAWS)]
        signs = sum(np.sign(x[draw] - everywhere).sum(axis=0) for draw in divergent)
        rank = np.asarray(signs) / (len(divergent) * len(everywhere))
        position = int(np.argmax(np.abs(rank)))
        # Ranks scaled to (-1, 1) have variance 1/3; the best of many elements must stand out more.
        noise = math.sqrt((6 + 2 * math.log(len(rank))) / (3 * len(divergent)))
        if abs(rank[position]) > max(noise, _EXTREME_RANK):
            label = elements.label(name, draws[name].shape[2:], position, description)
            cluster = Cluster(name, label, at_low_end=bool(rank[position] < 0))
            found.append((abs(rank[position]) - noise, cluster))
    return tuple(cluster for _, cluster in sorted(found, reverse=True))

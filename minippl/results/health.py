"""What is wrong with a set of Markov chains, and what to try.

Every fit is checked, so this has to cost far less than sampling. A cheap screen by batch means
picks the elements that might fail, and only those get the rank-based diagnostics.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from minippl.results import diagnostics, elements
from minippl.results.description import Description, Draws

RHAT_LIMIT = 1.01
ESS_PER_CHAIN = 100
BFMI_LIMIT = 0.3

_BATCHES = 10
# Of the suspects, and of each large deterministic, no more elements than these are looked at.
_MOST_SUSPECTS = 24
_MOST_DERIVED = 100
_CHUNK = 1 << 17


def problems(draws: Draws, stats: Mapping[str, np.ndarray], description: Description) -> list[str]:
    """One message for each sign that these chains do not represent the posterior."""
    if not draws:
        return []
    chains, length = next(iter(draws.values())).shape[:2]
    if not chains * length:
        return []
    divergences = _divergences(draws, stats, description)
    if length < diagnostics.FEWEST_DRAWS:
        return [*divergences, "There are too few draws to judge convergence. Ask for more draws."]
    with np.errstate(all="ignore"):
        frozen = _frozen(draws, description)
        return [*frozen, *divergences, *_mixing(draws, description), *_energy(stats)]


def listing(items: Iterable[object], most: int = 4) -> str:
    """``a, b and c``, cut short if there are many."""
    words = [str(item) for item in items]
    if len(words) > most + 1:
        words[most:] = [f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _chains(indices: np.ndarray) -> str:
    return f"Chain{'s' if len(indices) > 1 else ''} {listing(indices, 8)}"


def _frozen(draws: Draws, description: Description) -> list[str]:
    """R-hat and ESS cannot be relied on to notice a chain that repeats a single point."""
    latents = [draws[name] for name in elements.latent_names(draws, description)]
    # A discrete variable may rightly keep one value throughout.
    continuous = [x for x in latents if x.dtype.kind == "f" and x.size]
    if not continuous:
        return []
    still = np.arange(len(continuous[0]))
    for values in continuous:
        still = still[[_is_constant(values[chain]) for chain in still]]
        if not len(still):
            return []
    return [
        f"{_chains(still)} never moved: every proposal was rejected, so these draws say nothing "
        "about the posterior. Try a longer warmup=, a smaller step or another init=, and check "
        "that the density is finite around the start point."
    ]


def _is_constant(chain: np.ndarray) -> bool:
    return bool((chain[0] == chain[-1]).all() and (chain == chain[0]).all())


def _mixing(draws: Draws, description: Description) -> Iterator[str]:
    chains = len(next(iter(draws.values())))
    enough = ESS_PER_CHAIN * min(chains, 4)
    names, x = _suspects(draws, description, enough)
    if not names:
        return
    rhat = diagnostics.rhat(x)
    if (rhat > RHAT_LIMIT).any():
        worst = [i for i in np.argsort(-rhat) if rhat[i] > RHAT_LIMIT]
        shown = [f"{names[i]} ({rhat[i]:.{2 if rhat[i] > 1.05 else 3}f})" for i in worst]
        advice = (
            "Do not use these draws. The posterior may have several modes, which method='nested' "
            "can weigh, or a variable that the data do not determine, which needs a tighter prior; "
            "otherwise try a longer warmup= and more draws=."
            if rhat[worst[0]] > 1.1
            else "Ask for more draws=; if that does not help, try a longer warmup=."
        )
        finding = f"R-hat is above {RHAT_LIMIT} for {_some(shown)}"
        yield f"The chains have not converged: {finding}. {advice}"
    bulk, tail = diagnostics.ess_bulk(x), diagnostics.ess_tail(x)
    ess = np.fmin(bulk, tail)
    if (ess < enough).any():
        worst = [i for i in np.argsort(ess) if ess[i] < enough]
        shown = [
            f"{names[i]} ({ess[i]:.0f}{' in the tails' * int(tail[i] < bulk[i])})" for i in worst
        ]
        yield (
            f"The effective sample size (ESS) is below {enough} for {_some(shown)}, so estimates "
            f"are noisy. Ask for at least {math.ceil(1.5 * enough / ess[worst[0]])} times as many "
            "draws=."
        )


def _some(items: list[str]) -> str:
    return listing(items if len(items) <= 4 else [*items[:3], "others"])


def _suspects(draws: Draws, description: Description, enough: int) -> tuple[list[str], np.ndarray]:
    """The labels and the draws of the elements that are most likely to fail a diagnostic."""
    latents = elements.latent_names(draws, description)
    parts, places = [], []
    for name, values in draws.items():
        size = math.prod(values.shape[2:])
        stride = 1 if name in latents else size // _MOST_DERIVED + 1
        parts.append(elements.columns(name, values, description)[..., ::stride])
        places += [(name, position) for position in range(0, size, stride)]
    chains, length = parts[0].shape[:2]
    if not places:
        return [], np.empty((chains, length, 0))
    scores = np.concatenate([_suspicion(x, enough) for x in _regrouped(parts)])
    order = [i for i in np.argsort(-scores)[:_MOST_SUSPECTS] if scores[i] > 1]
    starts = np.cumsum([0] + [part.shape[2] for part in parts])
    x = np.empty((chains, length, len(order)))
    names = []
    for column, i in enumerate(order):
        part = np.searchsorted(starts, i, side="right") - 1
        x[..., column] = parts[part][..., i - starts[part]]
        name, position = places[i]
        names.append(elements.label(name, draws[name].shape[2:], position, description))
    return names, x


def _regrouped(parts: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The same columns as ``(element, chain, draw)`` arrays that fit in the processor's cache."""
    width = max(1, _CHUNK // math.prod(parts[0].shape[:2]))
    group, filled = np.empty((width, *parts[0].shape[:2])), 0
    for part in parts:
        for start in range(0, part.shape[2], width):
            piece = part[..., start : start + width].transpose(2, 0, 1)
            if filled + len(piece) > width:
                yield group[:filled]
                filled = 0
            group[filled : filled + len(piece)] = piece
            filled += len(piece)
    yield group[:filled]


def _suspicion(x: np.ndarray, enough: int) -> np.ndarray:
    """For each element, a score that is above 1 if its R-hat or ESS is anywhere near failing.

    It follows the share of draws below four quantiles from batch to batch. Like ranks, such
    shares do not mind heavy tails, and they respond to both location and scale.
    """
    count, chains, length = x.shape
    size = length // _BATCHES
    if size < 10:
        return np.where(np.ptp(x, axis=(1, 2)) > 0, 2 + np.nan_to_num(_drift(x)), 0)
    x = x[..., : size * _BATCHES]
    sample = np.sort(x[..., :: max(1, chains * length // 500)].reshape(count, -1))
    cuts = sample[:, (np.array([0.05, 0.3, 0.7, 0.95]) * sample.shape[1]).astype(int)]
    below = np.empty((4, count, chains, _BATCHES))
    counter = np.uint8 if size < 256 else np.uint32
    for k in range(4):
        is_below = (x <= cuts[:, k, None, None]).reshape(count, chains, _BATCHES, size)
        below[k] = np.add.reduce(is_below.view(np.uint8), axis=3, dtype=counter)
    below /= size

    # Two scores of each draw, constant between the cuts: one for location, one for scale.
    bins = np.diff(below, axis=0, prepend=0.0, append=1.0).reshape(5, -1)
    means = (_SCORES @ bins).reshape(len(_SCORES), count, 2 * chains, _BATCHES // 2)
    squares = (_SCORES**2 @ bins).reshape(len(_SCORES), count, -1).mean(axis=2)
    variance = squares - means.mean(axis=(2, 3)) ** 2
    variance[variance < 1e-12] = np.inf
    ess = chains * _BATCHES * variance / means.var(axis=(2, 3), ddof=1)
    between = means[:2].mean(axis=3).var(axis=2, ddof=1) / variance[:2]
    rhat_excess = (between - 2 / length) / 2
    scores = np.fmax(
        2 * enough / ess.min(axis=0), rhat_excess.max(axis=0) / (0.5 * (RHAT_LIMIT - 1))
    )
    return np.nan_to_num(scores)


# The value of each of five bins: as a location, as a distance from the median, and in each tail.
_SCORES = np.array(
    [[-2.1, -0.95, 0, 0.95, 2.1], [1.75, 0.4, -0.95, 0.4, 1.75], [1, 0, 0, 0, 0], [0, 0, 0, 0, 1]]
)


def _drift(x: np.ndarray) -> np.ndarray:
    """The share of the variance that lies between chains, to rank elements of very short runs."""
    return x.mean(axis=2).var(axis=1) / x.var(axis=(1, 2))


def _energy(stats: Mapping[str, np.ndarray]) -> list[str]:
    if "energy" not in stats or stats["energy"].shape[1] < 100:
        return []
    fraction = diagnostics.bfmi(stats["energy"])
    slow = np.flatnonzero(fraction < BFMI_LIMIT)
    if not len(slow):
        return []
    return [
        f"{_chains(slow)} explored the energy slowly (E-BFMI {fraction[slow].min():.2f}, below "
        f"{BFMI_LIMIT}), so the tails may be missed. Look for a funnel or a heavy tail: write "
        "hierarchies in non-centred form, or tighten very wide priors."
    ]


def _divergences(
    draws: Draws, stats: Mapping[str, np.ndarray], description: Description
) -> list[str]:
    if "diverging" not in stats or not stats["diverging"].any():
        return []
    diverging = stats["diverging"].astype(bool)
    message = (
        f"{diverging.sum():,} of {diverging.size:,} draws ended in a divergence, so part of the "
        "posterior may have been missed."
    )
    places = _where_they_gather(draws, diverging, description)
    if places:
        message += f" They gather where {listing(phrase for _, phrase in places[:3])}."
    small = {name for name, phrase in places if phrase.endswith("small")}
    centred = [name for name, (scales, _) in description.centred.items() if small & set(scales)]
    # A chain that avoids a funnel's neck altogether leaves its divergences scattered.
    for name in (centred or ([] if places else list(description.centred)))[:3]:
        scales, line = description.centred[name]
        message += (
            f" {name!r} is centred, and forms a funnel with {listing(map(repr, scales))}. Write it "
            f"in non-centred form:\n    {line}\n"
        )
    if message.endswith("\n"):
        return [message.replace("\n '", "\n'").rstrip()]
    return [
        f"{message} Try target_accept=0.95; if they remain, give the variables at fault a "
        "tighter prior or a smoother parameterisation."
    ]


def _where_they_gather(
    draws: Draws, diverging: np.ndarray, description: Description
) -> list[tuple[str, str]]:
    """The variables whose ranks at divergent draws are extreme, most extreme first."""
    found = []
    stride = max(1, diverging.size // 200)
    divergent = np.flatnonzero(diverging)
    divergent = divergent[:: len(divergent) // 100 + 1]
    for name in elements.latent_names(draws, description):
        x = elements.columns(name, draws[name], description).reshape(diverging.size, -1)
        if not x.size:
            continue
        everywhere = x[::stride]
        rank = np.mean([(np.sign(x[i] - everywhere)).mean(axis=0) for i in divergent], axis=0)
        position = int(np.argmax(np.abs(rank)))
        # Ranks scaled to (-1, 1) have variance 1/3; the best of many elements must stand out more.
        noise = math.sqrt((6 + 2 * math.log(len(rank))) / (3 * len(divergent)))
        if abs(rank[position]) > max(noise, 0.3):
            label = elements.label(name, draws[name].shape[2:], position, description)
            side = "small" if rank[position] < 0 else "large"
            found.append((abs(rank[position]) - noise, name, f"{label} is {side}"))
    return [(name, phrase) for _, name, phrase in sorted(found, reverse=True)]

"""What is wrong with a set of Markov chains, and what to try."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from minippl.results import diagnostics, elements
from minippl.results.description import Description, Draws
from minippl.results.screening import suspects

RHAT_LIMIT = 1.01
ESS_PER_CHAIN = 100
BFMI_LIMIT = 0.3
_HOPELESS_RHAT = 1.1
_FEWEST_TO_PLACE = 3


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
    unmixed, scarce = suspects(draws, description, RHAT_LIMIT, enough)
    names = list(unmixed)
    rhat = diagnostics.rhat(np.stack([*unmixed.values()], axis=2)) if names else np.empty(0)
    if (rhat > RHAT_LIMIT).any():
        worst = [i for i in np.argsort(-rhat) if rhat[i] > RHAT_LIMIT]
        shown = [f"{names[i]} ({rhat[i]:.{2 if rhat[i] > 1.05 else 3}f})" for i in worst]
        advice = (
            "Do not use these draws. The posterior may have several modes, which method='nested' "
            "can weigh, or a variable that the data do not determine, which needs a tighter prior; "
            "otherwise try a longer warmup= and more draws=."
            if rhat[worst[0]] > _HOPELESS_RHAT
            else "Ask for more draws=; if that does not help, try a longer warmup=."
        )
        finding = f"R-hat is above {RHAT_LIMIT} for {_some(shown)}"
        yield f"The chains have not converged: {finding}. {advice}"
    scarce |= {name: unmixed[name] for name, value in zip(names, rhat) if value > RHAT_LIMIT}
    if not scarce:
        return
    names, x = list(scarce), np.stack(list(scarce.values()), axis=2)
    bulk, tail = diagnostics.ess_bulk(x), diagnostics.ess_tail(x)
    ess = np.fmin(bulk, tail)
    if (ess < enough).any():
        worst = [i for i in np.argsort(ess) if ess[i] < enough]
        shown = [
            f"{names[i]} ({ess[i]:.0f}{' in the tails' * int(tail[i] < bulk[i])})" for i in worst
        ]
        finding = f"The effective sample size (ESS) is below {enough} for {_some(shown)}"
        # Chains that sit in different places gain nothing by growing longer.
        factor = math.ceil(1.5 * enough / ess[worst[0]])
        advice = "" if (rhat > _HOPELESS_RHAT).any() else f" Ask for {factor} times as many draws=."
        yield f"{finding}, so estimates are noisy.{advice}"


def _some(items: list[str]) -> str:
    return listing(items if len(items) <= 4 else [*items[:3], "others"])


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
    divergent = np.flatnonzero(diverging)
    if len(divergent) < _FEWEST_TO_PLACE:
        return []
    found = []
    divergent = divergent[:: len(divergent) // 100 + 1]
    for name in elements.latent_names(draws, description):
        x = elements.columns(name, draws[name], description).reshape(diverging.size, -1)
        if not x.size:
            continue
        everywhere = x[:: max(1, len(x) // 100)]
        pieces = np.array_split(x[divergent, None], min(len(divergent), x.shape[1] // 100 + 1))
        signs = sum(np.sign(piece - everywhere).sum(axis=(0, 1)) for piece in pieces)
        rank = np.asarray(signs) / (len(divergent) * len(everywhere))
        position = int(np.argmax(np.abs(rank)))
        # Ranks scaled to (-1, 1) have variance 1/3; the best of many elements must stand out more.
        noise = math.sqrt((6 + 2 * math.log(len(rank))) / (3 * len(divergent)))
        if abs(rank[position]) > max(noise, 0.3):
            label = elements.label(name, draws[name].shape[2:], position, description)
            side = "small" if rank[position] < 0 else "large"
            found.append((abs(rank[position]) - noise, name, f"{label} is {side}"))
    return [(name, phrase) for _, name, phrase in sorted(found, reverse=True)]

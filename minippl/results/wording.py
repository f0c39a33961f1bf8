"""The warnings of a fit, in words. Advice is chosen by all the findings together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

from minippl.results.findings import (
    BFMI_LIMIT,
    RHAT_LIMIT,
    UNUSABLE_RHAT,
    Cause,
    ChainsFarBelow,
    Divergences,
    FailedEvaluations,
    Finding,
    FrozenChains,
    Funnel,
    HighRhat,
    LowEss,
    NanGradient,
    SlowEnergy,
    StuckElements,
    TooFewDraws,
    Wall,
    WrongGradient,
)
from minippl.results.text import listing

_MOST_PLACES = 3

Kind = TypeVar("Kind", bound=Finding)


def warnings(findings: Iterable[Finding]) -> list[str]:
    """One message for each finding, causes first."""
    ordered = sorted(findings, key=lambda finding: not isinstance(finding, Cause))
    return [_message(finding, ordered) for finding in ordered]


def _message(finding: Finding, everything: Sequence[Finding]) -> str:
    match finding:
        case TooFewDraws():
            return "There are too few draws to judge convergence. Ask for more draws."
        case FrozenChains():
            return _frozen(finding, everything)
        case StuckElements():
            return (
                f"{listing(finding.labels)} never moved in any chain, so the other draws are "
                "conditional on the start point. Check that the proposal changes every variable."
            )
        case Divergences():
            return _divergences(finding, everything)
        case HighRhat():
            return _high_rhat(finding, everything)
        case ChainsFarBelow():
            return _far_below(finding)
        case LowEss():
            return _low_ess(finding, everything)
        case SlowEnergy():
            return _slow_energy(finding, everything)
        case WrongGradient():
            return _wrong_gradient(finding)
        case NanGradient():
            return _nan_gradient(finding)
        case FailedEvaluations():
            return _failed_evaluations(finding)
        case Wall():
            return _wall(finding)
    raise TypeError(f"There is no wording for {finding!r}.")


def _find(kind: type[Kind], findings: Sequence[Finding]) -> Kind | None:
    return next((finding for finding in findings if isinstance(finding, kind)), None)


def _chains(indices: Sequence[int]) -> str:
    return f"Chain{'s' if len(indices) > 1 else ''} {listing(indices, 8)}"


def _some(shown: list[str], count: int) -> str:
    """The worst few of `count` elements."""
    return listing(shown if count == len(shown) else [*shown[:-1], "others"])


def _frozen(frozen: FrozenChains, everything: Sequence[Finding]) -> str:
    message = (
        f"{_chains(frozen.chains)} never moved: every proposal was rejected, so these draws say "
        "nothing about the posterior."
    )
    if _find(Cause, everything):
        return message
    return (
        f"{message} Try a longer warmup=, a smaller step or another init=, and check that the "
        "density is finite around the start point."
    )


def _divergences(divergences: Divergences, everything: Sequence[Finding]) -> str:
    message = (
        f"{divergences.count:,} of {divergences.total:,} draws ended in a divergence, so part of "
        "the posterior may have been missed."
    )
    if divergences.clusters:
        places = [
            f"{cluster.label} is {'small' if cluster.at_low_end else 'large'}"
            for cluster in divergences.clusters[:_MOST_PLACES]
        ]
        message += f" They gather where {listing(places)}."
    # Funnels are a guess unless the divergences gather in their necks.
    if _find(Cause, everything) and not (divergences.funnels and divergences.clusters):
        return f"{message} Smaller steps will not help: mend the cause that is named above."
    if not divergences.funnels:
        return (
            f"{message} Try target_accept=0.95; if they remain, give the variables at fault a "
            "tighter prior or a smoother parameterisation."
        )
    return f"{message} {_rewrites(divergences.funnels)}"


def _rewrites(funnels: Sequence[Funnel]) -> str:
    rewrites = [
        f"{funnel.variable!r} is centred, and forms a funnel with "
        f"{listing(map(repr, funnel.scales))}. Write it in non-centred form:\n    {funnel.line}"
        for funnel in funnels[:_MOST_PLACES]
    ]
    return "\n".join(rewrites)


def _high_rhat(high: HighRhat, everything: Sequence[Finding]) -> str:
    shown = [f"{label} ({value:.{2 if value > 1.05 else 3}f})" for label, value, _ in high.worst]
    sentences = [
        f"The chains have not converged: R-hat is above {RHAT_LIMIT} for "
        f"{_some(shown, high.count)}."
    ]
    unusable = high.worst[0].value > UNUSABLE_RHAT
    if unusable:
        sentences.append("Do not use these draws.")
    if high.separated and not _is_explained(everything):
        sentences.append(
            "Each chain mixes well by itself, but in a place of its own, so longer chains will "
            "not help. The posterior seems to have several modes: method='nested' can weigh them, "
            "and if they are mirror images, as in a mixture, an ordered prior removes them."
        )
    elif _more_draws_are_useless(everything):
        pass  # the finding that makes them so has the advice
    elif unusable:
        sentences.append(
            "The chains move slowly. Look for a variable that the data do not determine, which "
            "needs a tighter prior, or for several modes, which method='nested' can weigh; "
            "otherwise try a longer warmup= and more draws=."
        )
    else:
        sentences.append("Ask for more draws=; if that does not help, try a longer warmup=.")
    return " ".join(sentences)


def _is_explained(everything: Sequence[Finding]) -> bool:
    """Whether another finding says why the chains are apart, and what to do about it."""
    return any(isinstance(x, WrongGradient | FrozenChains | ChainsFarBelow) for x in everything)


def _more_draws_are_useless(everything: Sequence[Finding]) -> bool:
    return any(finding.outlasts_more_draws for finding in everything)


def _far_below(below: ChainsFarBelow) -> str:
    several = len(below.chains) > 1
    gaps = listing(
        dict.fromkeys(f"{gap:,.0f}" if gap < 1e6 else f"{gap:.1e}" for gap in below.gaps)
    )
    message = (
        f"{_chains(below.chains)} {'lie' if several else 'lies'} far below the others in log "
        f"density, by {gaps},"
    )
    if below.climbing:
        return (
            f"{message} and still {'climb' if several else 'climbs'}: warm-up ended too early. "
            f"Try a longer warmup=, or start from a draw of chain {below.best} with init=."
        )
    if below.negligible:
        return (
            f"{message} probably in a mode that has next to no mass. Longer chains will not help. "
            f"Start every chain from a draw of chain {below.best} with init=, or tighten the "
            "priors that allow that mode."
        )
    return (
        f"{message} but in a broader region, which may hold as much mass. Drop no chain: "
        f"chain {below.best} may be caught in a narrow peak, or in the neck of a funnel. "
        "method='nested' can weigh the regions."
    )


def _low_ess(low: LowEss, everything: Sequence[Finding]) -> str:
    shown = [
        f"{label} ({min(value, low.limit - 1):.0f}{' in the tails' if in_tails else ''})"
        for label, value, in_tails in low.worst
    ]
    message = (
        f"The effective sample size (ESS) is below {low.limit} for {_some(shown, low.count)}, "
        "so estimates are noisy."
    )
    high = _find(HighRhat, everything)
    # The ESS of chains that disagree says little about how long they would have to be.
    is_unusable = high is not None and high.worst[0].value > UNUSABLE_RHAT
    if not (is_unusable or _more_draws_are_useless(everything)):
        message += f" Ask for {low.factor} times as many draws=."
    divergences = _find(Divergences, everything)
    is_said = divergences is not None and divergences.funnels
    if low.funnels and not is_said and not _find(Cause, everything):
        message += f" {_rewrites(low.funnels)}"
    return message


def _slow_energy(slow: SlowEnergy, everything: Sequence[Finding]) -> str:
    message = (
        f"{_chains(slow.chains)} explored the energy slowly (E-BFMI {slow.bfmi:.2f}, below "
        f"{BFMI_LIMIT}), so the tails may be missed."
    )
    if _find(WrongGradient, everything):
        return message
    rewrite = f"write {listing(map(repr, slow.centred))} in non-centred form, or "
    return (
        f"{message} Look for a funnel or a heavy tail: {rewrite if slow.centred else ''}"
        "tighten very wide priors."
    )


def _wrong_gradient(wrong: WrongGradient) -> str:
    advice = (
        "Check the grad= of each black box: it must be the derivative of what the function "
        "returns, at full precision."
        if wrong.black_box
        else "Look for an ill-conditioned step, such as eigenvectors of close eigenvalues, or an "
        "ODE whose tolerances are loose."
    )
    return (
        f"The gradient is wrong for {listing(wrong.labels)}: at one draw it is "
        f"{wrong.gradient:.4g} for {wrong.labels[0]} on the unconstrained scale, where differences "
        f"of the log density give {wrong.slope:.4g}. {advice} method='rwmh' needs no gradient."
    )


def _nan_gradient(nan: NanGradient) -> str:
    return (
        f"The gradient is NaN or infinite for {listing(nan.labels)} in a part of the posterior "
        "where the density is finite, so the chains cannot enter that part. Look for sqrt, log, "
        "a power or a norm at zero, or for a black box's grad=. method='rwmh' needs no gradient."
    )


def _failed_evaluations(failed: FailedEvaluations) -> str:
    events = "; ".join(phrase.rstrip(".") for phrase in failed.events)
    return (
        "The posterior is cut off, right beside the draws, where the density could not be "
        f"computed. Beyond that edge, {events}."
    )


def _wall(wall: Wall) -> str:
    message = (
        f"The density {'becomes NaN' if wall.is_nan else 'drops to zero'} right beside the draws, "
        "and trajectories that cross that edge diverge. If the edge is meant, make it a bound of "
        "a prior, as with mp.Truncated, or use method='rwmh'."
    )
    return f"{message} {wall.explanation}".rstrip()

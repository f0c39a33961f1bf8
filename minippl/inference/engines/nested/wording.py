"""The sentences of nested sampling's warnings."""

from __future__ import annotations

OUT_OF_REACH = (
    "The posterior, or a part of it, lies so far into a tail of the prior that nested sampling "
    "cannot follow it, and log Z is too low. Widen the prior, or use method='bridge'."
)
MODES_DIED = (
    "Modes seem to have died out, and one run cannot tell whether they mattered: "
    "log Z may be too low by much more than its error. Compare several runs, with runs=4."
)
MODES_NOT_POOLED = (
    "The runs have lost modes, or copies of them, and those that they found are too irregular to "
    "be counted together. log Z is probably too low. Raise n_live."
)
UNRESOLVED = (
    "The posterior is so narrow, for where it lies in the prior, that nested sampling's numbers "
    "cannot resolve it, and log Z may be wrong. Choose a prior on the scale of the data, or use "
    "method='bridge'."
)


class AboutVolumes(str):
    """A warning about the estimate from the shrinking volumes, which pooled runs do not use."""


def missed_peak(excess: float) -> str:
    return (
        f"There is a narrow peak that the live points missed: the log likelihood there is "
        f"{excess:.3g} above theirs. Its share of the evidence is unknown, so log Z may be too "
        "low by much more than its error. Raise n_live, or narrow the prior."
    )


def too_many_modes(count: int, n_live: int) -> str:
    return (
        f"There are {count} modes for only {n_live} live points, so others may have died out, "
        "which would leave log Z too low. Raise n_live."
    )


def disagreement(by_volumes: tuple[float, float], by_importance: tuple[float, float]) -> str:
    first, second = ("{:.2f} ± {:.2f}".format(*pair) for pair in (by_volumes, by_importance))
    return AboutVolumes(
        f"The two estimates of log Z disagree: {first} from the shrinking volumes and {second} "
        "from importance sampling. The error has been widened to half of the gap. Raise n_live, "
        "or slices."
    )


def uneven_ranks(p_value: float, by_slices: bool) -> str:
    remedy = "Raise slices" if by_slices else "Raise enlarge, or use sampler='slice'"
    return (
        f"The insertion-rank test failed (p = {p_value:.1g}): new points were not drawn evenly "
        f"from the prior above the threshold, so log Z may be biased. {remedy}."
    )


def short_walks(correlation: float) -> str:
    return (
        f"Slice walks ended close to where they began (rank correlation {correlation:.2f}), so "
        "log Z may be biased. Raise slices."
    )


def nan_values(count: int, calls: int) -> str:
    return (
        f"The log likelihood was NaN at {count:,} of {calls:,} points. They were counted as "
        "having zero likelihood."
    )


def recovered(share: float) -> str:
    return (
        f"{share:.0%} of the posterior lies in modes that the live points lost, and a later search "
        "found again. Others may still be missing. The error has been widened, but log Z may be "
        "too low. Compare several runs, with runs=4, or raise n_live."
    )


def runs_agree(count: int) -> str:
    return f"A single run might have lost a mode, so {count} runs were compared. They agree."


def pooled(count: int, orders: int) -> str:
    copies = f", in all {orders} orders of the exchangeable components" if orders > 1 else ""
    return f"Single runs lost modes. This result counts those that any of {count} found{copies}."


def found_once(share: float, count: int) -> str:
    return (
        f"{share:.0%} of the posterior lies in modes that only one of {count} runs found, so there "
        "are probably others that none found. The error has been widened, but log Z may still be "
        "too low. Raise n_live, or narrow the prior."
    )


def in_one_run(warning: str) -> str:
    return f"In one of the runs that were pooled: {warning}"

"""What the runner tells the user about a run, in warnings and in notes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from minippl.inference.running.extension import Outcome
from minippl.inference.running.session import Session
from minippl.inference.running.state import ChainState, Length
from minippl.results.findings import ChainsFarBelow, FrozenChains, HighRhat
from minippl.results.health import Health
from minippl.results.text import listing


def chain_warnings(states: Sequence[ChainState]) -> list[str]:
    """The chains' own doubts, and what the target has counted, such as rejected calls."""
    events = sum((state.events for state in states), Counter[str]())
    total = sum(state.n_evals for state in states)
    doubts = dict.fromkeys(message for state in states for message in state.warnings)
    return [*doubts, *_counted(f"In {total:,} evaluations", events)]


def warmup_notes(states: Sequence[ChainState]) -> list[str]:
    """What the target has counted in warm-up, where chains stray far from the posterior."""
    return _counted("In warm-up", sum((state.warmup_events for state in states), Counter[str]()))


def _counted(when: str, events: Counter[str]) -> list[str]:
    return [f"{when}: {count} {phrase.rstrip('.')}." for phrase, count in sorted(events.items())]


def incomplete(
    session: Session,
    max_evals: int | None,
    counts: Sequence[int],
    wanted: int | None,
    rows: int,
    columns: int,
) -> str:
    """The warning of a fit whose chains have `counts` draws, of which a rectangle is shown.

    No number was `wanted` of chains that were being extended and thinned.
    """
    if session.stop.cause is None and not any(counts):
        return (
            f"max_evals={max_evals} ran out in warm-up, so there are no draws. Raise it, or ask "
            "for fewer chains= or a shorter warmup=."
        )
    is_ragged = len(set(counts)) > 1
    shown = listing(f"{n:,}" for n in (counts if is_ragged else counts[:1]))
    message = f"This fit is incomplete: {_why_stopped(session, max_evals)} with {shown}"
    if wanted is None:
        message += " draws per chain, while it was running longer to converge."
    else:
        message += f" of {wanted:,} draws per chain."
    if is_ragged:
        message += (
            f" fit[name] holds the first {columns:,} of {rows} of the chains, and "
            "fit.ragged[name] holds them all."
        )
    return f"{message} {_way_to_continue(session)}"


def unconverged(session: Session, max_evals: int | None, is_spent: bool) -> str:
    """The warning of an evidence that has not met its tolerance."""
    if session.stop.cause is None and not is_spent:
        return "This evidence has not converged, so do not rely on log Z or its error."
    return (
        f"This evidence is incomplete and has not converged: {_why_stopped(session, max_evals)}, "
        f"so do not rely on log Z or its error. {_way_to_continue(session)}"
    )


def _why_stopped(session: Session, max_evals: int | None) -> str:
    if session.stop.cause is None:
        return f"it stopped at max_evals={max_evals}"
    if session.stop.by_signal:
        return "it was interrupted"
    return f"it was stopped by {type(session.stop.cause).__name__}"


def _way_to_continue(session: Session) -> str:
    if session.stop.cause is None:
        return "Raise max_evals to go further."
    if session.checkpoint is None:
        return "With checkpoint= a run can be resumed."
    return "Make the same call again to resume from the checkpoint."


def extended(first: Length, last: Length, reached: int, ess: float | None) -> str:
    """How chains were extended towards `last`. The shortest has `reached` this many iterations."""
    goal = "to converge" if ess is None else f"for an ESS of {ess:,.0f}"
    start = f"The chains were extended {goal}, from {first.iterations:,} to"
    if reached < last.iterations:
        return f"{start} at least {reached:,} iterations each, of {last.iterations:,} planned."
    kept = f", keeping one in {last.thin}" if last.thin > 1 else ""
    return f"{start} {last.iterations:,} iterations each{kept}."


def not_extended(further: bool, outcome: Outcome, health: Health, max_evals: int | None) -> str:
    """Why chains that are no answer were not extended, or no `further`."""
    start = "They were not extended further" if further else "The chains were not extended"
    if outcome is Outcome.INCURABLE:
        return f"{start}: {_obstacle(health)}, which more draws will not cure."
    if outcome is Outcome.OUT_OF_BUDGET and max_evals is not None:
        return f"{start}, since they would need more than max_evals={max_evals}."
    limit = "the default budget" if outcome is Outcome.OUT_OF_BUDGET else "this machine's memory"
    return (
        f"{start}, since they would need more than {limit}. For longer ones, pass draws= and thin=."
    )


def _obstacle(health: Health) -> str:
    for finding in health.findings:
        match finding:
            case FrozenChains():
                return "a chain is stuck"
            case ChainsFarBelow() | HighRhat(separated=True):
                return "they are in different modes"
    return "many draws diverge"


def goal_missed(health: Health, ess: float) -> str:
    """The warning of a fit that stopped short of the user's goal."""
    return (
        f"The goal ess={ess:,.0f} was not reached: the least effective sample size is "
        f"{health.least_ess:,.0f}. fit.notes says why the chains stopped."
    )

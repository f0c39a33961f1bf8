"""Whether stored work, a checkpoint or a saved fit, belongs to the model at hand.

Fingerprints are compared first. They cannot see inside a black box, and those of release 0.1.0
change with the library's own formulas. So the model is also evaluated again at a few points where
the stored run knows its value.
"""

from __future__ import annotations

import dis
import math
from collections.abc import Iterator, Mapping, Sequence
from types import CodeType, FunctionType
from typing import NamedTuple

import numpy as np

from minippl.inference.running.streams import GeneratorState, restored
from minippl.results.record import SOLVER_MARGIN, Fingerprint, compare_fingerprints, solver_error
from minippl.target import Target

#: The most evaluations to repeat, where they are cheap and where each calls a black box.
_MOST_REPEATS, _MOST_EXPENSIVE_REPEATS = 8, 2
#: A change of the log density by this much is far below any Monte Carlo error.
_ABSOLUTE_TOLERANCE = 1e-5
#: A black box may work in single precision.
_RELATIVE_TOLERANCE, _EXPENSIVE_RELATIVE_TOLERANCE = 1e-9, 1e-6
#: A solver's relative error acts on terms of about this size, even where their sum is near zero.
_TYPICAL_TERMS, _LOOSEST_SOLVER_TOLERANCE = 30.0, 1e-3
#: A function that disagrees with itself may differ from a stored value by this many times as much.
_JITTER_MARGIN = 30
_MOST_PARTS_NAMED = 6


class Evaluation(NamedTuple):
    """A call of one of the target's functions, and the finite log density that it gave."""

    function: str
    point: np.ndarray
    value: float
    #: For a noisy target, the state of its generator before the call.
    rng: GeneratorState | None = None


class Verdict(NamedTuple):
    """The outcome of comparing stored work with a model. Both phrases are empty if they agree."""

    #: What has changed.
    changes: str = ""
    #: What could not be checked.
    doubts: str = ""
    #: The calls of the target that it took.
    calls: int = 0


def numbers_in(function: FunctionType) -> list[str]:
    """The numbers written in a function. Unlike its byte code, they are alike in every Python."""
    placed = sorted(_constants_in(function.__code__), key=lambda pair: pair[0])
    written = dict.fromkeys(repr(x) for _, x in placed if isinstance(x, int | float))
    return [*written, *(repr(x) for x in function.__defaults__ or () if isinstance(x, int | float))]


def _constants_in(code: CodeType) -> Iterator[tuple[tuple[int, int], object]]:
    """Each constant, with the line and column at which it is written."""
    for step in dis.get_instructions(code):
        if step.opname not in ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST"):
            continue
        where = step.positions or dis.Positions()
        place, value = (where.lineno or 0, where.col_offset or 0), step.argval
        if isinstance(value, CodeType):  # before Python 3.12, a comprehension has code of its own
            yield from _constants_in(value)
        elif isinstance(value, slice):  # from Python 3.14 on, a slice is one constant
            yield from ((place, part) for part in (value.start, value.stop, value.step))
        else:
            yield place, value


def evaluations_at(points: np.ndarray, stats: Mapping[str, np.ndarray]) -> list[Evaluation]:
    """The last of one chain's draws, if its engine recorded the log density."""
    if "lp" not in stats or not len(points) or not np.isfinite(stats["lp"][-1]):
        return []
    return [Evaluation("logp", points[-1], float(stats["lp"][-1]))]


def verify(
    target: Target, before: Fingerprint, stored: Sequence[Evaluation], max_evals: int | None
) -> Verdict:
    """Compare the target with the fingerprint and the evaluations of a stored run."""
    now = target.fingerprint()
    changes, undecided = compare_fingerprints(before, now)
    if changes:
        return Verdict(changes=_listed(changes, "; "))
    usable = [one for one in stored if one.rng is not None or not target.noisy]
    most = _MOST_EXPENSIVE_REPEATS if target.expensive else _MOST_REPEATS
    if target.expensive and max_evals is not None:
        most = min(most, max_evals // 2)  # each may have to be made twice
    relative = _EXPENSIVE_RELATIVE_TOLERANCE if target.expensive else _RELATIVE_TOLERANCE
    from_solver = min(SOLVER_MARGIN * solver_error(now), _LOOSEST_SOLVER_TOLERANCE)
    calls = 0
    for evaluation in usable[:most]:
        try:
            value, calls = _repeated(target, evaluation), calls + 1
        except Exception as error:  # a simulator may run on the executor's machines only
            reason = str(error).partition("\n")[0]
            return Verdict(doubts=f"the model, which fails here ({reason}),", calls=calls + 1)
        size, gap = abs(evaluation.value), abs(value - evaluation.value)
        tolerance = _ABSOLUTE_TOLERANCE + relative * size + from_solver * max(size, _TYPICAL_TERMS)
        if gap <= tolerance:
            continue
        jitter, calls = abs(_repeated(target, evaluation) - value), calls + 1
        if not (math.isfinite(value) and gap <= tolerance + _JITTER_MARGIN * jitter):
            return Verdict(changes=_mismatch(target, undecided, evaluation, value), calls=calls)
    return Verdict(doubts="" if calls else _listed(undecided, " or "), calls=calls)


def _repeated(target: Target, evaluation: Evaluation) -> float:
    rng = None if evaluation.rng is None else restored(evaluation.rng)
    return float(target.bind(evaluation.function, rng)(evaluation.point)[0])


def _mismatch(target: Target, suspects: list[str], evaluation: Evaluation, value: float) -> str:
    if target.expensive:
        suspects = [*suspects, "a black box's code or the data that it reads"]
    quantity = "log likelihood" if evaluation.function == "log_likelihood" else "log density"
    return (
        f"{_listed(suspects, ' or ') or 'the model'} changed, since the {quantity} at a stored "
        f"point was {evaluation.value:.9g} and is now {value:.9g}"
    )


def _listed(phrases: list[str], separator: str) -> str:
    more = ["..."] if len(phrases) > _MOST_PARTS_NAMED else []
    return separator.join(phrases[:_MOST_PARTS_NAMED] + more)

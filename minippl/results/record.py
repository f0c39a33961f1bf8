"""How a result was made, and from which model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

#: Two versions of a solver may differ by this many times its tolerance, which is for one step.
SOLVER_MARGIN = 100


class Measurement(TypedDict):
    """One part of a model, in a form that survives rounding. Files hold it under these names."""

    #: A hash of what must be equal: family, shape, the names of black boxes.
    form: str
    #: Numbers that must agree within `tolerance`, such as the density at some fixed points.
    values: list[float]
    tolerance: float
    #: A hash of its expressions. Where two are equal, their `constants` must agree too.
    structure: NotRequired[str]
    constants: NotRequired[list[float]]
    #: The relative tolerance of a numerical solver behind `values`, which loosens theirs.
    solver_error: NotRequired[float]
    #: What release 0.1.0 stored in place of all this. Only that of data is sure to be stable.
    digest: NotRequired[str]
    is_data: NotRequired[bool]


#: Each part of a model, under a phrase such as ``"the data of 'y'"``. A string must be equal.
Fingerprint = Mapping[str, str | Measurement]


@dataclass(kw_only=True, eq=False, repr=False)
class RunRecord:
    """What every result remembers about its run."""

    #: The engine's name.
    method: str = ""
    #: The seed that repeats the run, also when none was given.
    seed: int | None = None
    #: The run's settings and the engine's options, as plain values.
    options: Mapping[str, Any] = field(default_factory=dict)
    #: Evaluations of the density or the likelihood, warm-up included.
    n_evals: int = 0
    #: Seconds by phase: ``compile``, ``warmup`` and ``sampling``.
    timings: Mapping[str, float] = field(default_factory=dict)
    #: One message for each thing that is wrong, with what to do about it.
    warnings: list[str] = field(default_factory=list)
    #: False if the run was cut short by an interrupt, an error or `max_evals`.
    complete: bool = True
    #: Whether Ctrl-C or SIGTERM cut it short.
    interrupted: bool = False
    #: For a result from importance weights, their Pareto shape. Above 0.7, do not trust it.
    pareto_k: float | None = None
    #: The versions of the libraries that made it. They are filled in when it is saved.
    versions: Mapping[str, str] = field(default_factory=dict)
    #: Gives what identifies the model. Measuring it is put off until it is needed.
    fingerprint: Callable[[], Fingerprint] = dict

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fingerprint": dict(self.fingerprint()).copy}


def compare_fingerprints(before: Fingerprint, now: Fingerprint) -> tuple[list[str], list[str]]:
    """A phrase for each part that differs, and the parts of which the two cannot tell."""
    changes, undecided = [], []
    for part in {**before, **now}:
        if part not in before or part not in now:
            changes.append(f"{part} is {'new' if part in now else 'gone'}")
        elif (is_same := _is_same(before[part], now[part])) is None:
            undecided.append(part)
        elif not is_same:
            changes.append(f"{part} changed")
    return changes, undecided


def _is_same(before: str | Measurement, now: str | Measurement) -> bool | None:
    if isinstance(now, str):
        return before == now
    if isinstance(before, str):
        if before == now.get("digest"):
            return True
        return False if now.get("is_data") else None
    tolerance = now["tolerance"]
    if before.get("structure") == now.get("structure") and not _are_close(
        before.get("constants", []), now.get("constants", []), tolerance
    ):
        return False
    tolerance += SOLVER_MARGIN * now.get("solver_error", 0.0)
    return before["form"] == now["form"] and _are_close(before["values"], now["values"], tolerance)


def _are_close(old: list[float], new: list[float], tolerance: float) -> bool:
    return len(old) == len(new) and all(abs(a - b) <= tolerance for a, b in zip(old, new))


def solver_error(fingerprint: Fingerprint) -> float:
    """The loosest relative tolerance of the model's solvers, or 0 if it has none."""
    measured = [part for part in fingerprint.values() if not isinstance(part, str)]
    return max([0.0, *[part.get("solver_error", 0.0) for part in measured]])

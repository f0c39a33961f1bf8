"""How a result was made."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(kw_only=True, eq=False, repr=False)
class Record:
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
    #: The versions of the libraries that made it. They are filled in when it is saved.
    versions: Mapping[str, str] = field(default_factory=dict)
    #: Gives a digest of each part of the model. Hashing large data is put off until it is needed.
    fingerprint: Callable[[], Mapping[str, str]] = dict

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fingerprint": dict(self.fingerprint()).copy}


def differences(before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """How two fingerprints differ, in words. It is empty if they do not."""
    phrases = [
        f"{part} {'is new' if part not in before else 'is gone' if part not in now else 'changed'}"
        for part in {**before, **now}
        if before.get(part) != now.get(part)
    ]
    return "; ".join(phrases[:6]) + "; ..." * (len(phrases) > 6)

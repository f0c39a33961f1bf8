"""Bayes factors and posterior model probabilities, from evidences that are already known."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from minippl.errors import ModelError, unknown, warn
from minippl.results.description import Description
from minippl.results.fit import Evidence
from minippl.results.text import with_error

if TYPE_CHECKING:
    import pandas as pd

# Kass and Raftery (1995): each word holds from this Bayes factor upward.
STRENGTHS = ((150, "very strong"), (20, "strong"), (3, "positive"), (0, "weak"))


@dataclass(frozen=True, repr=False)
class BayesFactor:
    """How much better the data are predicted by one model, `a`, than by another, `b`."""

    #: ln(Z_a / Z_b): positive when the data favour `a`.
    log_bf: float
    #: The standard error of `log_bf`.
    log_bf_err: float
    #: The names of the two models.
    names: tuple[str, str]
    #: The evidence of the first model.
    a: Evidence
    #: The evidence of the second model.
    b: Evidence
    #: What is wrong with either evidence, under its model's name.
    warnings: list[str]

    @property
    def bf(self) -> float:
        """Z_a / Z_b. It is infinite from ``log_bf = 710``, where only `log_bf` is of use."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bf))

    @property
    def converged(self) -> bool:
        """Whether both evidence runs reached their end."""
        return bool(self.a.converged and self.b.converged)

    @property
    def reading(self) -> str:
        """The result in words, on the scale of Kass and Raftery (1995)."""
        if not self.converged:
            return "No conclusion: an evidence run stopped before it converged."
        size, margin = abs(self.log_bf), 2 * self.log_bf_err
        if not size > margin:
            if _strength(size + margin) == "weak":
                return "The data favour neither model."
            return "No conclusion: the error is too large to tell which model the data favour."
        winner, loser = self.names if self.log_bf > 0 else self.names[::-1]
        words = dict.fromkeys(_strength(size + shift) for shift in (-margin, margin))
        return f"{' to '.join(words).capitalize()} evidence for {winner} over {loser}."

    def __repr__(self) -> str:
        lines = [
            f"Bayes factor of {self.names[0]} over {self.names[1]}: {_exp_text(self.log_bf)}",
            f"log B = {with_error(self.log_bf, self.log_bf_err)}",
            self.reading,
        ]
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def bayes_factor_of(a: Evidence, b: Evidence) -> BayesFactor:
    """The Bayes factor of `a` over `b`, whose errors are taken to be independent."""
    first, second = a.description.name, b.description.name
    if first == second:
        first, second = f"{first} (a)", f"{second} (b)"
    warnings = _review({first: a, second: b})
    log_bf, error = a.log_z - b.log_z, math.hypot(a.log_z_err, b.log_z_err)
    return BayesFactor(log_bf, error, (first, second), a, b, warnings)


def comparison_table(
    evidences: Mapping[str, Evidence], prior: Mapping[str, float] | Sequence[float] | None = None
) -> pd.DataFrame:
    """One row per model, the most probable first.

    `log_bf` is against the first row. `probability` is the posterior probability of the model,
    given the `prior` probabilities, which are equal by default and are scaled to sum to one.
    The runs' warnings are in ``table.attrs["warnings"]``.
    """
    import pandas as pd

    shares = prior_probabilities(list(evidences), prior)
    warnings = _review(evidences)
    log_z = np.array([evidence.log_z for evidence in evidences.values()])
    error = np.array([evidence.log_z_err for evidence in evidences.values()])
    with np.errstate(divide="ignore"):
        log_odds = log_z + np.log(shares)
    order = np.argsort(-log_odds, kind="stable")
    best = order[0]
    probability = np.exp(log_odds - np.logaddexp.reduce(log_odds))
    slopes = np.diag(probability) - np.outer(probability, probability)
    # pandas hides the middle columns on a narrow screen, so the answer comes first.
    columns = {
        "probability": probability,
        "log_z": log_z,
        "log_z_err": error,
        "log_bf": log_z - log_z[best],
        "log_bf_err": np.where(np.arange(len(order)) == best, 0, np.hypot(error, error[best])),
        "prior": shares,
        "probability_err": np.linalg.norm(slopes * error, axis=1),
        "converged": [bool(evidence.converged) for evidence in evidences.values()],
    }
    table = pd.DataFrame(columns, index=pd.Index(list(evidences), name="model")).iloc[order]
    table.attrs["warnings"] = warnings
    return table


def prior_probabilities(
    names: Sequence[str], prior: Mapping[str, float] | Sequence[float] | None
) -> np.ndarray:
    """The models' prior probabilities, checked and scaled to sum to one."""
    if not names:
        raise ModelError("There are no models to compare. Pass {name: model, ...}.")
    if prior is None:
        return np.full(len(names), 1 / len(names))
    if hasattr(prior, "keys"):
        given = dict(prior)  # type: ignore[arg-type]
        for name in given:
            if name not in names:
                raise unknown("model", name, map(str, names))
        if missing := [name for name in names if name not in given]:
            raise ModelError(f"The prior gives no probability for the model {missing[0]!r}.")
        prior = [given[name] for name in names]
    try:
        shares = np.array(prior, dtype=float).reshape(len(names))
    except (TypeError, ValueError):
        raise ModelError(
            f"The prior must be one number for each of the {len(names)} models, not {prior!r}."
        ) from None
    if not (np.isfinite(shares).all() and shares.min() >= 0 and shares.sum() > 0):
        raise ModelError(
            f"Prior model probabilities must be finite, not negative and not all zero: {prior!r}."
        )
    return shares / shares.sum()


def check_same_data(descriptions: Mapping[str, Description]) -> None:
    """Refuse models that observed different data, since their evidences answer different questions.

    Names, order and the division among `observe` calls do not matter. A model with no `observe`
    keeps its data inside a `factor`, out of sight, so it cannot be checked.
    """
    pooled = {name: _pooled(found) for name, found in descriptions.items() if found.observed}
    names = list(pooled)
    for other in names[1:]:
        ours, theirs = pooled[names[0]], pooled[other]
        if ours.size != theirs.size:
            difference = f"{ours.size} values against {theirs.size}"
        # The tolerance lets the same data pass when one copy went through float32.
        elif (unequal := ~np.isclose(ours, theirs, rtol=2e-7, atol=0)).any():
            at = unequal.argmax()
            difference = f"in sorted order, {ours[at]:.8g} stands against {theirs[at]:.8g}"
        else:
            continue
        first, second = (
            f"{name!r} (through {', '.join(map(repr, descriptions[name].observed))})"
            for name in (names[0], other)
        )
        raise ModelError(
            f"The models {first} and {second} observed different data: {difference}. Evidences "
            "can be compared only on the same data. To model transformed data, such as log(y), "
            "observe y itself with LogNormal or Transformed, which include the Jacobian."
        )


def _pooled(description: Description) -> np.ndarray:
    parts: list[np.ndarray] = [
        np.ma.asarray(data, float).compressed() for data in description.observed.values()
    ]
    values = np.concatenate(parts)
    return np.sort(values[~np.isnan(values)])


def _review(evidences: Mapping[str, Evidence]) -> list[str]:
    """Check the data, and repeat each run's warnings, which may have scrolled by long ago."""
    check_same_data({name: evidence.description for name, evidence in evidences.items()})
    messages = []
    for name, evidence in evidences.items():
        if not evidence.converged:
            messages.append(
                f"The evidence run of {name} stopped early and has not converged, so this "
                "comparison cannot be trusted. Run it again, to the end."
            )
            warn(messages[-1])
        messages += [f"{name}: {message}" for message in evidence.warnings]
    return messages


def _strength(log_factor: float) -> str:
    factor = math.exp(min(log_factor, 10))
    return next(word for start, word in STRENGTHS if factor >= start)


def _exp_text(log_value: float) -> str:
    """exp(log_value) to three digits, however large or small."""
    if not 9 < abs(log_value) < math.inf:
        return f"{math.exp(log_value):.4g}"
    power, fraction = divmod(log_value / math.log(10), 1)
    digits, carry = f"{10**fraction:.2e}".split("e")
    return f"{digits}e{int(power) + int(carry):+03d}"

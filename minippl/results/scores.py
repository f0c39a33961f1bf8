"""How well a model predicts observations that it has not seen, and models ranked by that."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from minippl.errors import ModelError, warn
from minippl.results.display import Report
from minippl.results.text import counted, listing, with_error, wrapped

if TYPE_CHECKING:
    import pandas as pd

#: Data are the same if they agree as far as single precision does.
_SAME_DATA = 2e-7
_STACKING_STEPS, _STACKING_TOLERANCE = 20_000, 1e-9
#: The search only approaches a weight of 0.
_NO_WEIGHT = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Score:
    """The expected log predictive density of held-out observations. Higher is better."""

    #: The model's name.
    name: str
    #: How observations were held out.
    method: str
    #: The log predictive density of each observation.
    pointwise: np.ndarray
    #: The Monte Carlo error of each of those.
    pointwise_mcse: np.ndarray
    #: The Monte Carlo error of `elpd`. Observations that are scored by the same draws err together.
    mcse: float
    #: The name of each observation, such as ``y[3]``.
    labels: list[str]
    #: The data that were scored, in their order, as far as the model shows them.
    data: np.ndarray
    #: For leave-one-out: each observation's Pareto k. Above 0.7, reweighting fails for it.
    pareto_k: np.ndarray | None = None
    #: For leave-one-out: the effective number of parameters.
    p_loo: float = math.nan
    #: The positions of the observations that were scored by refitting.
    refitted: list[int] = field(default_factory=list)
    #: For K-fold: the fold of each row.
    folds: np.ndarray | None = None
    #: For K-fold by groups: the number of each row's group.
    groups: np.ndarray | None = None
    #: One message for each thing that is wrong, with what to do about it.
    warnings: list[str] = field(default_factory=list)

    @property
    def elpd(self) -> float:
        """The sum of `pointwise`."""
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd` over data sets like this one."""
        return _error_of_sum(self.pointwise, self.groups)

    def _report(self) -> Report:
        facts = [counted(len(self.pointwise), "observation"), f"Monte Carlo error {self.mcse:.2g}"]
        if self.pareto_k is not None:
            facts += [f"p_loo {self.p_loo:.1f}", f"largest Pareto k {self.pareto_k.max():.2f}"]
        heading = f"Score of {self.name} by {self.method}: elpd = {with_error(self.elpd, self.se)}"
        lines = [heading, ", ".join(facts)]
        if self.refitted:
            lines.append(wrapped(f"Refitted for {listing(self.labels[k] for k in self.refitted)}."))
        return Report(list(lines), self.warnings)

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


def _error_of_sum(terms: np.ndarray, groups: np.ndarray | None) -> float:
    """The rows of a group that was held out whole are not independent, so groups are the units."""
    with np.errstate(invalid="ignore"):
        offsets = terms - terms.mean()
    units = offsets if groups is None else np.bincount(groups, offsets)
    return float(np.linalg.norm(units)) if len(units) > 1 else math.nan


def score_table(scores: Mapping[str, Score]) -> pd.DataFrame:
    """One row per model, the best first. Differences are against the first row.

    `weight` is the model's share in the mixture that predicts best. The warnings of the scores are
    in ``table.attrs["warnings"]``.
    """
    import pandas as pd

    ranked = sorted(scores, key=lambda name: -scores[name].elpd)
    best, in_order = scores[ranked[0]], [scores[name] for name in ranked]
    terms = np.array([_paired(scores[name], best, name, ranked[0]) for name in ranked])
    with np.errstate(invalid="ignore"):
        differences = terms - terms[0]
    # pandas hides the middle columns on a narrow screen, so the answers stand at the ends.
    columns = {
        "weight": stacking_weights(terms),
        "elpd": [score.elpd for score in in_order],
        "se": [score.se for score in in_order],
        "p_loo": [score.p_loo for score in in_order],
        "reliable": [not score.warnings for score in in_order],
        "elpd_diff": differences.sum(axis=1),
        "se_diff": [_error_of_sum(row, best.groups) for row in differences],
    }
    table = pd.DataFrame(columns, index=pd.Index(ranked, name="model"))
    table.attrs["warnings"] = [f"{x}: {message}" for x in ranked for message in scores[x].warnings]
    if len(methods := sorted({score.method for score in in_order})) > 1:
        table.attrs["warnings"].append(
            f"The scores are by {listing(methods)}. One whose fits saw more of the data has an "
            "advantage, so score all models in the same way."
        )
        warn(table.attrs["warnings"][-1])
    return table


def _paired(score: Score, best: Score, name: str, best_name: str) -> np.ndarray:
    """The terms of `score`, in the order of the observations of `best`."""

    def are_same(first: np.ndarray, second: np.ndarray) -> bool:
        return first.shape == second.shape and np.allclose(first, second, _SAME_DATA, 0, True)

    count, theirs = len(score.pointwise), len(best.pointwise)
    if count != theirs:
        problem = f"have {theirs} and {count} observations"
    elif not np.array_equal(score.groups, best.groups):  # type: ignore[arg-type]
        problem = "did not hold out the same groups"
    elif not (score.data.size and best.data.size) or are_same(score.data, best.data):
        return score.pointwise
    elif not are_same(np.sort(score.data), np.sort(best.data)):
        problem = "observed different data (for log(y), observe y itself with LogNormal)"
    elif len(np.unique(score.data)) == score.data.size == count:
        return score.pointwise[np.argsort(score.data)][np.argsort(np.argsort(best.data))]
    else:
        problem = "have their rows in different orders"
    raise ModelError(
        f"The models {best_name!r} and {name!r} {problem}. Scores are compared observation by "
        "observation, so give both the same rows in the same order."
    )


def stacking_weights(terms: np.ndarray) -> np.ndarray:
    """The mixture of the rows' predictions with the best score (Yao et al. 2018), found by EM.

    ArviZ has this only inside its `compare`, which exponentiates the terms as they are, so that
    one far outlier underflows and spoils every weight. The tests hold the two together elsewhere.
    """
    possible = terms[:, np.isfinite(terms.max(axis=0))]
    densities = np.exp(possible - possible.max(axis=0))
    weights = np.full(len(terms), 1 / len(terms))
    for _ in range(_STACKING_STEPS if possible.size else 0):
        # At the best mixture no model's slope is above 1.
        slopes = densities @ (1 / (weights @ densities)) / densities.shape[1]
        weights *= slopes
        if slopes.max() < 1 + _STACKING_TOLERANCE:
            break
    weights[weights < _NO_WEIGHT] = 0
    return weights / weights.sum()

"""A result under another prior or likelihood, by importance sampling from its own points."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from minippl.errors import ModelError, warn
from minippl.inference.running.api import EvidenceFromDraws, run_evidence
from minippl.inference.running.merging import resample
from minippl.inference.running.settings import integer_seed
from minippl.language.model_target import ModelTarget, TracedTarget
from minippl.language.passes.black_boxes import calls_python
from minippl.language.sameness import are_same
from minippl.language.trace import Site, Trace
from minippl.results import elements
from minippl.results.contents import SCORES
from minippl.results.description import BoundModel, Draws, Seed
from minippl.results.fit import Evidence, Fit
from minippl.results.importance import HIGHEST_PARETO_K, log_sum_exp, pareto_smooth
from minippl.results.summary import summarise
from minippl.results.text import listing
from minippl.target import Target

_FEWEST_EFFECTIVE = 100
#: The most points at which a black box is compared with a result that no longer has its model.
_SPOT_CHECKS = 24
#: Draws end at an edge if this share of them lies within this many sds of the last.
_EDGE_SHARE, _EDGE_WIDTH = 0.01, 0.25
_MOST_EDGES = 100
_CUBE = (
    " The latent of a prior transform is the unit cube. To change a prior at no call, give both "
    "priors as dicts of distributions."
)
_NOT_CALLED = (
    "The likelihood was not called, since it is the same function with the same arguments. If "
    "something that it reads has changed, give the new model a version=."
)


class _Points(NamedTuple):
    """Weighted points along axis 0, with what is known of them under the old model."""

    values: dict[str, np.ndarray]
    log_weights: np.ndarray
    scores: Mapping[str, np.ndarray]
    #: The share of their effective number that they are worth.
    independence: float
    in_cube: bool


def reweight(
    result: Fit | Evidence, model: BoundModel, target: TracedTarget, seed: Seed
) -> Fit | Evidence:
    """The result that `model`, whose target this is, would have had."""
    fit = result.fit if isinstance(result, Evidence) else result
    if isinstance(result, Evidence) and (reason := target.lacks("log_likelihood")):
        raise ModelError(reason)
    old = fit.bridge.target if isinstance(fit.bridge, EvidenceFromDraws) else None
    points, rng = _points_of(result, fit, target), np.random.default_rng(integer_seed(seed))
    scores, calls, notes = _new_scores(points, old, target)
    ratios = sum(scores.values()) - sum(points.scores[name] for name in SCORES)
    ratios = np.where(np.isnan(ratios), -np.inf, ratios)
    log_ratio = log_sum_exp(points.log_weights + ratios)
    if not math.isfinite(log_ratio):
        raise ModelError("The new model has zero density at every draw. Fit it afresh.")

    log_weights, pareto_k = _smoothed(points, ratios, rng)
    chosen, sample_size = resample(log_weights, points.independence, rng)
    warnings = _doubts(pareto_k, sample_size) + _widened(fit, old, target, points.in_cube)
    record: dict[str, Any] = {
        "n_evals": result.n_evals + calls,
        "warnings": [*result.warnings, *warnings],
        "fingerprint": target.fingerprint,
        "pareto_k": pareto_k,
    }
    unchanged = _unchanged_behind_black_boxes(old, target, is_verified=bool(notes))
    draws = _values(points, chosen, target.shapes(), unchanged, target, rng)
    found: Fit | Evidence
    found = new_fit = dataclasses.replace(
        fit,
        draws={name: x[None] for name, x in draws.items()},
        stats={name: x[chosen][None] for name, x in scores.items()},
        description=model.description,
        predictor=model.predictor,
        expensive=target.expensive,
        bridge=EvidenceFromDraws(target),
        sample_size=sample_size,
        options={**fit.options, "points_in_cube": points.in_cube},
        notes=[f"Reweighted from {fit.description.name}, with Pareto k = {pareto_k:.2f}.", *notes],
        unconstrained=None,
        ragged={},
        warmup_draws={},
        pointwise={},
        **record,
    )
    if isinstance(result, Evidence):
        kept = np.flatnonzero(log_weights > -np.inf)
        names = [name for name in target.shapes() if name in points.values]
        mass = _prior_mass(target, rng)
        shift = log_ratio + result.details.get("prior_log_mass", 0) - mass.get("prior_log_mass", 0)
        noise = np.linalg.norm(np.exp(log_weights) - np.exp(points.log_weights))
        errors = noise / math.sqrt(points.independence), mass.get("prior_log_mass_err", 0)
        found = dataclasses.replace(
            result,
            log_z=result.log_z + shift,
            log_z_err=math.hypot(result.log_z_err, *errors),
            fit=new_fit,
            log_weights=log_weights[kept],
            find_points=_values(points, kept, names, unchanged, target, rng).copy,
            find_scores={name: x[kept] for name, x in scores.items()}.copy,
            details={"independence": points.independence, **mass},
            **record,
        )
    for message in warnings:
        warn(message)
    return found


def _points_of(result: Fit | Evidence, fit: Fit, target: Target) -> _Points:
    shapes, latents = target.shapes(), fit.description.latents
    ours = {name: fit[name].shape[2:] for name in latents if name in fit}
    if differ := {*ours.items()} ^ {(name, shapes[name]) for name in target.latents}:
        has_cube = elements.UNIT_CUBE in dict(differ)
        raise ModelError(
            "To reweight, the new model must have the same latents, with the same shapes. These "
            f"differ: {listing(sorted({repr(name) for name, _ in differ}))}.{_CUBE * has_cube}"
        )
    count = math.prod(fit.shape)
    if not count or not all(name in fit.stats for name in SCORES):
        raise ModelError("This result has no draws with a log likelihood and a log prior. Refit.")
    in_cube = bool(fit.options.get("points_in_cube", fit.unconstrained is None))
    if isinstance(result, Evidence) and len(result.log_weights):
        scores = {"log_lik": result.log_lik, "log_prior": result.log_prior}
        independence = result.details.get("independence", 1.0)
        return _Points(result.points, result.log_weights, scores, independence, in_cube)
    effective = fit.sample_size
    if effective is None:
        parts = elements.Elements(elements.select(fit.draws, latents), fit.description).parts
        sizes = summarise(parts, 0.94, None)["ess_bulk"]
        effective = float(np.min(sizes, initial=count, where=np.isfinite(sizes)))
    values = {name: x.reshape(count, *x.shape[2:]) for name, x in fit.draws.items()}
    scores = {name: fit.stats[name].ravel() for name in SCORES}
    log_weights = np.full(count, -math.log(count))
    return _Points(values, log_weights, scores, min(effective / count, 1.0), in_cube)


def _log_prior(target: Target, values: Draws, in_cube: bool) -> np.ndarray:
    prior = target.without_likelihood()
    assert prior is not None
    return prior.log_prob(values, in_cube)


def _as_columns(values: Draws, target: Target) -> np.ndarray:
    return np.hstack([values[name].reshape(len(values[name]), -1) for name in target.latents])


def _new_scores(
    points: _Points, old: Target | None, new: Target
) -> tuple[dict[str, np.ndarray], int, list[str]]:
    """The scores under the new model, the calls that they took, and a note if they are inferred."""
    log_prior = _log_prior(new, points.values, points.in_cube)
    scores = {"log_lik": points.scores["log_lik"], "log_prior": log_prior}
    both = _traces(old, new)
    if both and are_same(*[_likelihood_of(trace) for trace in both]):
        return scores, 0, [_NOT_CALLED] if new.expensive else []

    allowed = np.flatnonzero(log_prior > -np.inf)
    columns = _as_columns(points.values, new)[allowed]

    def evaluate(rows: np.ndarray) -> np.ndarray:
        some = {name: points.values[name][rows] for name in new.latents}
        return new.log_prob(some, points.in_cube) - log_prior[rows]

    calls = 0
    if old is None and new.expensive and len(allowed):
        # A cut or a change of shape shows first at the outermost points.
        spread = np.linspace(0, len(allowed) - 1, _SPOT_CHECKS // 3).astype(int)
        outermost = np.column_stack([columns.argmin(0), columns.argmax(0)]).ravel()
        rows = allowed[np.unique([*spread, *outermost][:_SPOT_CHECKS])]
        calls = len(rows)
        if np.allclose(evaluate(rows), scores["log_lik"][rows], rtol=1e-11, atol=1e-8):
            note = f"The likelihood was taken to be unchanged, as it was at {calls} points."
            return scores, calls, [note]
    _, firsts, places = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    scores["log_lik"] = np.full(len(log_prior), -np.inf)
    scores["log_lik"][allowed] = evaluate(allowed[firsts])[places.ravel()]
    return scores, calls + len(firsts), []


def _traces(old: Target | None, new: Target) -> tuple[Trace, Trace] | None:
    if isinstance(old, ModelTarget) and isinstance(new, ModelTarget):
        # Summing a latent out mixes its prior into the likelihood.
        return None if new.joint("free").summed else (old.trace, new.trace)
    return None


def _likelihood_of(trace: Trace) -> list[Any]:
    return [*[x for site in trace.likelihood for x in site.expressions()], *trace.accepted]


def _unchanged_behind_black_boxes(old: Target | None, new: Target, is_verified: bool) -> set[str]:
    """The derived variables that would take calls, and whose old values hold."""
    if not isinstance(new, ModelTarget):
        return set()

    def holds(site: Site) -> bool:
        if not isinstance(old, ModelTarget):
            return is_verified
        before = old.trace.sites.get(site.name)
        return before is not None and are_same([before.value], [site.value])

    return {site.name for site in new.reported if calls_python([site.value]) and holds(site)}


def _values(
    points: _Points,
    rows: np.ndarray,
    names: Collection[str],
    unchanged: set[str],
    target: TracedTarget,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """These variables under the new model, at some of the points."""
    known = {name: x[rows] for name, x in points.values.items()}
    wanted = [name for name in names if name not in unchanged or name not in known]
    found = known | target.derive(known, wanted, points.in_cube, rng)
    return {name: found[name] for name in names}


def _smoothed(
    points: _Points, ratios: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The new log weights, and the Pareto shape of the ratios over the old posterior."""
    if not np.ptp(points.log_weights):
        return pareto_smooth(ratios, points.independence)
    # Smoothing needs equal weights, so here it only judges the ratios.
    typical = np.unique(resample(points.log_weights, 1.0, rng)[0])
    log_weights = points.log_weights + ratios
    return log_weights - log_sum_exp(log_weights), pareto_smooth(ratios[typical]).pareto_k


def _doubts(pareto_k: float, sample_size: float) -> list[str]:
    if pareto_k > HIGHEST_PARETO_K:
        return [
            f"The new posterior is too far from the old one to reweight: Pareto k is "
            f"{pareto_k:.2f}, above {HIGHEST_PARETO_K}. Do not use this result; run the new model."
        ]
    if sample_size < _FEWEST_EFFECTIVE:
        return [
            f"The reweighted draws are worth only {sample_size:.0f} independent ones, so "
            "estimates from them are noisy. Start from more draws, or run the new model."
        ]
    return []


def _widened(fit: Fit, old: Target | None, new: Target, in_cube: bool) -> list[str]:
    """A warning if the new prior goes on past an edge that cut the draws off.

    No weight can show mass where there are no draws, so Pareto k is blind to this.
    """
    count = math.prod(fit.shape)
    values = {name: fit[name].reshape(count, *fit[name].shape[2:]) for name in new.latents}
    beyond: list[tuple[str, dict[str, np.ndarray]]] = []
    for name in [x for x in new.latents if x not in fit.description.periodic]:
        for element, column in enumerate(values[name].reshape(count, -1).T[:_MOST_EDGES]):
            is_count = column.dtype.kind == "i"
            step = 1 if is_count else _EDGE_WIDTH * column.std()
            for sign in (-1, 1):
                last = np.argmax(sign * column)
                is_edge = np.mean(abs(column - column[last]) < step) >= _EDGE_SHARE
                if is_edge and (old is not None or not is_count):
                    point = {key: np.array(x[last], float) for key, x in values.items()}
                    point[name].flat[element] += sign * step
                    beyond.append((name, point))
    if not beyond:
        return []
    probes = {key: np.stack([point[key] for _, point in beyond]) for key in values}
    is_new = _log_prior(new, probes, in_cube) > -np.inf
    if old is not None:
        is_new &= _log_prior(old, probes, in_cube) == -np.inf
    names = dict.fromkeys(repr(name) for (name, _), own in zip(beyond, is_new) if own)
    if not names:
        return []
    return [
        f"The draws of {listing(names)} end at an edge that the new prior does not have. "
        "Reweighting cannot add what lies beyond it: run the new model."
    ]


def _prior_mass(target: Target, rng: np.random.Generator) -> dict[str, float]:
    """The details of a prior that has factors, as an evidence records them."""
    prior = target.prior_normaliser()
    if prior is None:
        return {}
    mass = run_evidence(prior, seed=rng, progress=False)
    return {"prior_log_mass": mass.log_z, "prior_log_mass_err": mass.log_z_err}

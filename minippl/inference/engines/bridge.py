"""Bridge sampling (Meng and Wong 1996): the evidence from Markov chains.

A normal is fitted to the first half of each chain, and bridged to the second half. Where calls are
cheap, the posterior is first averaged with its mirror image, which keeps its integral and removes
its skew (Meng and Schilling 2002). A hierarchy is bridged in the coordinates of its transport.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from minippl.errors import ModelError
from minippl.inference.blocks import joined
from minippl.inference.options import optional_number
from minippl.inference.parts.fisher import fisher_metric
from minippl.inference.protocol import Block, Chain, Estimate, Integrator, State
from minippl.inference.transport.warp import correlation_left, fit_warp, unwarped, warped
from minippl.limits import check_memory
from minippl.results.bridging import Bridged, bridge
from minippl.results.diagnostics import ess_bulk, rhat
from minippl.target import Target

_WORST_RHAT, _FEWEST_EFFECTIVE = 1.05, 100
#: With fewer effective draws than this where the two densities meet, the error is itself a guess.
_FEWEST_IN_OVERLAP = 25
# Points are made in lots of a fixed size, so that they do not depend on how the work is split.
_LOT = 256
#: A covariance needs this many draws for each of its dimensions.
_DRAWS_PER_DIMENSION = 4
#: Hard edges and separate modes make gradients a poor guide, so they can claim a curvature of
#: no more than this many times that of the draws.
_GRADIENTS_SAY = 50
#: A warp is no help if the normal would be further than this from the warped posterior.
_MOST_NATS_OFF = 2.5
#: Under a tolerance, the proposals grow from the first number by a factor between the others.
_FIRST_PROPOSALS, _LEAST_GROWTH, _MOST_GROWTH = 512, 1.25, 4.0
#: Without `max_evals` they end at this number: for a black box, and for any other model.
_MOST_COSTLY_PROPOSALS, _MOST_PROPOSALS = 200_000, 4_000_000
_WAY_OUT = "Run longer chains (draws=, warmup=), reparameterise, or use method='nested'."


@dataclass(frozen=True)
class BridgeOptions:
    """Options of ``method="bridge"``, beside those of its chains."""

    #: Draws from the normal: by default as many as half the chains hold, or 2,000 for a black box.
    #: With `tolerance`, as many as that takes.
    proposals: int | None = None

    def __post_init__(self) -> None:
        optional_number("proposals", self.proposals, 100)
        if self.proposals is not None:
            check_memory(2 * 8 * self.proposals, f"proposals={self.proposals:,}", "Use fewer.")


def _init(chain: Chain) -> State:
    target = chain.target
    first, second = _halves(_converged_draws(chain))
    if target.noisy and chain.posterior_logp is None:
        raise ModelError("Bridging a noisy likelihood needs chains that record 'lp'. Use rwmh.")
    warp, points = _best_warp(chain, first)
    is_noisy = target.dim**2 > len(points)
    correlated = warp.get("correlated", np.arange(target.dim))
    if 2 * len(points) < _DRAWS_PER_DIMENSION * len(correlated):
        raise _too_few(chain)
    offsets = points[:, correlated] - points[:, correlated].mean(0)
    covariance = offsets.T @ offsets / (len(points) - 1)
    mirrored = not (target.expensive or target.noisy)
    known = not mirrored and chain.posterior_logp is not None
    by_gradient = mirrored and target.has("logp_and_grad") and is_noisy and not warp
    held = second.shape[0] * second.shape[1]
    default = max(held, 2000) if mirrored else 2000
    default = default if chain.tolerance is None else _FIRST_PROPOSALS
    tasks = np.array(
        [len(points) * by_gradient, held * (not known), chain.options.proposals or default]
    )
    thin, cost = 1, tasks @ [1, 1 + mirrored, 1 + mirrored]
    if chain.max_evals is not None and cost > chain.max_evals:
        thin = min(math.ceil(1.1 * cost / max(chain.max_evals, 1)), second.shape[1] // 10)
        tasks = np.array([0, second[:, ::thin, 0].size * (not known), max(tasks[2] // thin, 100)])
    mean = np.zeros(target.dim)
    mean[correlated] = points[:, correlated].mean(0)
    return warp | {
        "n_evals": np.array(0),
        "done": np.array(False),
        "seed": chain.rng.integers(2**63, size=1),
        "mean": mean,
        "factor": np.linalg.cholesky(covariance * (1 + 1e-12 * np.eye(len(correlated)))),
        "gradient_scatter": np.zeros((target.dim, target.dim) if tasks[0] else (0, 0)),
        "mirrored": np.array(mirrored),
        "thin": np.array(1 if known else thin),
        # Gradients, posterior draws and proposals: how many are wanted, and how many are done.
        "wanted": tasks.astype(np.int64),
        "finished": np.zeros(3, np.int64),
        # The records once more, from which `advance` finds the error so far.
        "posterior": np.empty(0),
        "proposal": np.empty(0),
    }


def _best_warp(chain: Chain, draws: np.ndarray) -> tuple[State, np.ndarray]:
    """A warp, which may be empty, and the draws as rows in its coordinates.

    The sample covariance is off by dim² / 4n nats. A warp's block can do without one if it is
    white. Without a warp, gradients remove most of that error.
    """
    target = chain.target
    warp, own = fit_warp(target, draws, chain.rng), draws.reshape(-1, target.dim)
    points = warped(target, warp, own)
    if not warp or target.dim**2 <= len(points):
        return warp, points
    if 2 * len(points) >= _DRAWS_PER_DIMENSION * target.dim:
        by_noise, by_neglect = target.dim**2 / (4 * len(points)), correlation_left(warp, points)
        if min(by_noise, by_neglect) > _MOST_NATS_OFF:
            return {}, own
        if by_noise < by_neglect:
            return warp, points
    return warp | {"correlated": np.delete(np.arange(target.dim), warp["block"])}, points


def _converged_draws(chain: Chain) -> np.ndarray:
    draws, target = chain.posterior, chain.target
    if draws is None:
        raise ModelError("Bridge sampling needs posterior draws. Call model.evidence('bridge').")
    if draws.shape[1] < 50:
        raise _too_few(chain)
    r_hats, sizes = np.nan_to_num(rhat(draws), nan=np.inf), np.nan_to_num(ess_bulk(draws))
    if r_hats.max() > _WORST_RHAT:
        fault = f"R-hat is {r_hats.max():.3g} for {target.labels[r_hats.argmax()]}"
    elif sizes.min() < _FEWEST_EFFECTIVE:
        fault = f"{target.labels[sizes.argmin()]} has only {sizes.min():.0f} effective draws"
    else:
        return draws
    raise ModelError(
        f"The chains have not converged, so bridge sampling is refused: {fault}. {_WAY_OUT}"
    )


def _too_few(chain: Chain) -> ModelError:
    assert chain.posterior is not None
    chains, length, dim = chain.posterior.shape
    return ModelError(
        f"Bridge sampling needs converged chains, and {chains} of {length} draws are too few "
        f"for {dim} parameters. {_WAY_OUT}"
    )


def _halves(draws: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    assert draws is not None
    middle = draws.shape[1] // 2
    return draws[:, :middle], draws[:, middle:]


def _advance(chain: Chain, state: State, calls: int) -> Block:
    wanted, finished = state["wanted"], state["finished"]
    budget = 2**62 if chain.max_evals is None else chain.max_evals
    last_call, cost = min(state["n_evals"] + max(calls, 1), budget), 1 + int(state["mirrored"])
    found: list[Block] = []
    while state["n_evals"] < last_call and (finished < wanted).any():
        task = int((finished < wanted).argmax())
        count = min(wanted[task] - finished[task], _LOT - finished[task] % _LOT)
        if task == 0:
            _add_gradients(chain, state, count)
            continue
        if chain.remote is None:
            count = min(count, math.ceil((last_call - state["n_evals"]) / cost))
        if not (count := min(count, (budget - state["n_evals"]) // cost)):
            break
        points = (_posterior_points if task == 1 else _proposal_points)(chain, state, count)
        values = _logp(chain, state, points)
        if state["mirrored"]:
            images = _logp(chain, state, 2 * state["mean"] - points)
            values = np.logaddexp(values, images) - math.log(2)
        found.append({"posterior" if task == 1 else "proposal": values})
        finished[task] += count
        state["n_evals"] = np.array(state["n_evals"] + cost * count)
    records = joined(found)
    state.update({name: np.append(state[name], values) for name, values in records.items()})
    if (finished == wanted).all():
        wanted[2] = _proposals_needed(chain, state, int(budget - state["n_evals"]) // cost)
    state["done"] = np.array((finished == wanted).all() or state["n_evals"] + cost > budget)
    return records


def _proposals_needed(chain: Chain, state: State, affordable: int) -> int:
    """How many to have next, for the tolerance. The more there are, the less the chains matter."""
    made = int(state["finished"][2])
    # The state of an earlier version has not kept its values.
    if chain.tolerance is None or chain.options.proposals or len(state["proposal"]) < made:
        return made
    found = _bridged(chain, state, state)
    excess = math.hypot(found.target_error, found.proposal_error) / chain.tolerance
    if excess <= 1:
        return made
    most = _MOST_COSTLY_PROPOSALS if chain.target.expensive else _MOST_PROPOSALS
    most = max(most, made) if chain.max_evals is None else made + affordable
    return min(int(made * min(max(_LEAST_GROWTH, excess**2), _MOST_GROWTH)), most)


def _add_gradients(chain: Chain, state: State, count: int) -> None:
    """At the last lot, the normal becomes the closest in Fisher divergence, exact for a normal."""
    points = _rows(_halves(chain.posterior)[0], state["finished"][0], count)
    white = chain.map("logp_and_grad", points)[:, 1:] @ state["factor"]
    white = np.where(np.isfinite(white), white, 0)
    state["gradient_scatter"] += white.T @ white
    state["finished"][0] += count
    state["n_evals"] = np.array(state["n_evals"] + count)
    if state["finished"][0] == state["wanted"][0]:
        scatter = state.pop("gradient_scatter") / state["wanted"][0]
        metric = fisher_metric(state["factor"], np.eye(len(scatter)), scatter, _GRADIENTS_SAY)
        state["factor"] = metric.factor


def _rows(draws: np.ndarray, first: int, count: int) -> np.ndarray:
    return draws[np.divmod(np.arange(first, first + count), draws.shape[1])]


def _posterior_points(chain: Chain, state: State, count: int) -> np.ndarray:
    draws = _halves(chain.posterior)[1][:, :: int(state["thin"])]
    return warped(chain.target, state, _rows(draws, state["finished"][1], count))


def _proposal_points(chain: Chain, state: State, count: int) -> np.ndarray:
    lot, first = divmod(int(state["finished"][2]), _LOT)
    return (state["mean"] + _times(state, state["factor"], _noise(state, lot)))[
        first : first + count
    ]


def _times(state: State, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Apply a matrix to the coordinates that have a covariance. The others are white already."""
    correlated, result = state.get("correlated", slice(None)), rows.copy()
    result[:, correlated] = rows[:, correlated] @ matrix.T
    return result


def _noise(state: State, lot: int) -> np.ndarray:
    rng = np.random.default_rng([int(state["seed"][0]), lot])
    return rng.standard_normal((_LOT, len(state["mean"])))


def _logp(chain: Chain, state: State, warped_points: np.ndarray) -> np.ndarray:
    points, log_jacobians = unwarped(chain.target, state, warped_points)
    values = chain.map("logp", points)[:, 0]
    if (values == np.inf).any():
        raise ModelError(chain.target.explain(points[(values == np.inf).argmax()], False))
    values = values + log_jacobians
    return np.where(np.isnan(values), -np.inf, values)


def _bridged(chain: Chain, state: State, records: Block) -> Bridged:
    draws = _halves(chain.posterior)[1][:, :: int(state["thin"])]
    points, proposal = draws.reshape(-1, chain.target.dim), records["proposal"]
    if len(records.get("posterior", ())):
        posterior = records["posterior"]
    else:
        posterior = _halves(chain.posterior_logp)[1].ravel()

    log_peak = -np.linalg.slogdet(state["factor"])[1] - points.shape[1] / 2 * math.log(2 * math.pi)
    offsets = warped(chain.target, state, points) - state["mean"]
    white = _times(state, np.linalg.inv(state["factor"]), offsets)
    posterior = posterior - log_peak + np.square(white).sum(1) / 2
    lots = range(math.ceil(len(proposal) / _LOT))
    squares = np.concatenate([np.square(_noise(state, lot)).sum(1) for lot in lots])
    proposal = proposal - log_peak + squares[: len(proposal)] / 2
    if proposal.max() == -np.inf:
        raise ModelError("No draw from the bridge's normal is possible. Use method='nested'.")

    return bridge(posterior.reshape(len(draws), -1), proposal)


def _finish(chain: Chain, state: State, records: Block) -> Estimate:
    draws = _halves(chain.posterior)[1][:, :: int(state["thin"])]
    points = draws.reshape(-1, chain.target.dim)
    weights = np.full(len(points), -math.log(len(points)))
    proposal = records.get("proposal", np.zeros(0))
    if len(proposal) < 2:
        return Estimate(math.nan, math.inf, False, points, weights, in_cube=False)
    log_z, chain_error, proposal_error, overlap = _bridged(chain, state, records)
    warnings = []
    if overlap < _FEWEST_IN_OVERLAP:
        warnings.append(
            f"The posterior is far from normal: only {overlap:.2g} effective draws overlap the "
            "bridge's proposal, so log Z may be further off than its error says. Raise draws=, "
            "reparameterise, or use method='nested'."
        )
    error = math.hypot(chain_error, proposal_error)
    converged = bool((state["finished"] == state["wanted"]).all())
    details = {"overlap": overlap, "shared_err": chain_error, "proposals": len(proposal)}
    found = log_z, error, converged, points, weights
    return Estimate(*found, False, tuple(warnings), details, shared_err=chain_error)


def _wants_draws(target: Target) -> int:
    transport = target.transport()
    size = len(transport.others) if transport and transport.hierarchical else target.dim
    return 1000 if target.expensive else int(np.clip(8 * size, 2500, 10_000))


ENGINE = Integrator(
    "bridge",
    _init,
    _advance,
    _finish,
    needs="logp",
    options=BridgeOptions,
    accepts_noise=True,
    progress=lambda state: state["finished"].sum() / state["wanted"].sum(),
    from_draws=True,
    wants_draws=_wants_draws,
    state_version=2,
    migrate=lambda _chain, state, _: state | {"posterior": np.empty(0), "proposal": np.empty(0)},
    meets_tolerance=True,
)

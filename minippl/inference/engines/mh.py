"""Metropolis-Hastings with the user's own proposal."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from minippl.errors import ModelError, unknown
from minippl.inference.engines import rwmh
from minippl.inference.parts.fast_moves import (
    Density,
    fast_notes,
    has_fast_moves,
    start_sweeps,
    then_sweep,
)
from minippl.inference.parts.metropolis import (
    Stats,
    acceptance,
    iterated,
    review_acceptance,
    start_state,
)
from minippl.inference.parts.pseudo_marginal import watch_noise
from minippl.inference.protocol import Chain, Sampler, State
from minippl.target import FastAndSlow, Target

#: The latents' values, by name.
Values = Mapping[str, np.ndarray]
#: What a proposal works on: those values, or the flat unconstrained vector.
Position = Values | np.ndarray

_SCALES = ("constrained", "unconstrained")
_ITERATIONS, _WARMUP_SHARE = 5000, 0.2
# A value that comes back from the unconstrained scale with a smaller relative change has not moved.
_ROUNDING = 1e-12
# Many coordinates of these kinds have one value, and a proposal of values always takes the same.
# Fast moves would start from there and not from a draw, which biases them.
_NOT_SET_BY_VALUES = ("discrete", "angle", "spare")


@dataclass(frozen=True)
class Options(rwmh.Options):
    """The options of ``method="mh"``. With no `proposal` it is ``"rwmh"``, options and all."""

    #: ``proposal(current, rng)`` is given a dict of the latents' values, and returns a dict of new
    #: values for some or all of them. Values outside their support are rejected without a call.
    proposal: Callable[[Any, np.random.Generator], Any] | None = None
    #: ``proposal_log_prob(proposed, current)`` is the log density of that move, up to a constant.
    #: Leave it out only if the proposal is symmetric.
    proposal_log_prob: Callable[[Any, Any], Any] | None = None
    #: With ``"unconstrained"``, both functions work on the flat unconstrained vector instead.
    proposal_scale: str = "constrained"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposal_scale not in _SCALES:
            raise unknown("proposal_scale", self.proposal_scale, _SCALES)
        if self.proposal is None:
            if self.proposal_log_prob is not None:
                raise ModelError("proposal_log_prob= needs the proposal= that it describes.")
            return
        forms = {"proposal": "(current, rng)", "proposal_log_prob": "(proposed, current)"}
        for name, arguments in forms.items():
            if not ((given := getattr(self, name)) is None or callable(given)):
                raise ModelError(f"{name} must be a function of {arguments}, not {given!r}.")
        for name in ("covariance", "scale", "target_accept"):
            if getattr(self, name) is not None:
                raise ModelError(f"{name}= shapes the default proposal, and cannot apply to yours.")

    def split(self, target: Target) -> FastAndSlow | None:
        split = super().split(target)
        if split is None or self.proposal is None or self.proposal_scale == "unconstrained":
            return split
        kinds = {target.coordinates[k].kind for k in split.fast}
        return split if kinds.isdisjoint(_NOT_SET_BY_VALUES) else None


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    state = {**start_state(x, out), "log_jacobian": np.array(0.0)}
    if chain.options.proposal_scale == "constrained":
        # The values are kept, since mapping x back to them could call a black box.
        values = chain.target.constrain(x, chain.rng)
        for i, name in enumerate(chain.target.latents):
            state[f"value_{i}"] = np.array(values[name])
        state["log_jacobian"] = np.array(chain.target.log_jacobian(x))
    start_sweeps(chain, state)
    _follow_sweep(chain, state)
    return state


def _iterate(chain: Chain, state: State) -> Stats:
    stats = then_sweep(chain, state, lambda logp: _try_proposal(chain, state, logp))
    _follow_sweep(chain, state)
    return stats


def _follow_sweep(chain: Chain, state: State) -> None:
    """Bring the values that are kept to where the fast moves have ended."""
    if not has_fast_moves(state) or chain.options.proposal_scale == "unconstrained":
        return
    target, x = chain.target, state["x"]
    values = (target.without_likelihood() or target).constrain(x, chain.rng)
    with_coordinates = {coordinate.variable for coordinate in target.coordinates}
    for i, name in enumerate(target.latents):
        if name in with_coordinates:
            # A slow value must keep its last digit, or the black boxes would be called again.
            old, new = state[f"value_{i}"], values[name]
            state[f"value_{i}"] = np.where(np.abs(new - old) <= _ROUNDING * np.abs(old), old, new)
    state["log_jacobian"] = np.array(target.log_jacobian(x))


def _try_proposal(chain: Chain, state: State, logp: Density) -> Stats:
    on_own_scale = chain.options.proposal_scale == "constrained"
    current, proposed, entries = (_propose_values if on_own_scale else _propose_point)(chain, state)
    if entries is None:
        return {"n_evals": 0, "acceptance_rate": 0.0, "accepted": False}
    # Staying put needs no call, and on a noisy target must not redraw the estimate.
    is_new = bool(np.any(entries["x"] != state["x"]))
    entries["logp"] = logp(entries["x"]) if is_new else state["logp"]
    new, old = (point["logp"][0] - point["log_jacobian"] for point in (entries, state))
    rate = acceptance(new - old + _log_reversal(chain, proposed, current)) if new > -np.inf else 0.0
    if accepted := chain.rng.random() < rate:
        state.update(entries)
    return {"n_evals": int(is_new), "acceptance_rate": rate, "accepted": accepted}


def _propose_values(chain: Chain, state: State) -> tuple[Position, Position, State | None]:
    """The current and the proposed values, and the state's new entries if they are in support."""
    target = chain.target
    current = {name: state[f"value_{i}"] for i, name in enumerate(target.latents)}
    changes = chain.options.proposal(_private(current), chain.rng)
    if not isinstance(changes, Mapping):
        raise ModelError(
            f"The proposal must return a dict of values, such as {{{target.latents[0]!r}: ...}}, "
            f"not {changes!r}. To work on a flat vector, pass proposal_scale='unconstrained'."
        )
    proposed = dict(current)
    for name, value in changes.items():
        if name not in current:
            raise unknown("variable in the proposal", name, current)
        proposed[name] = _checked(value, current[name], repr(name))
    try:
        x = target.unconstrain(proposed)
    except ModelError:  # names and shapes are right, so a value is outside its support
        return current, proposed, None
    _check_labels(target, changes, proposed, x)
    entries = {f"value_{i}": value for i, value in enumerate(proposed.values())}
    return current, proposed, {**entries, "x": x, "log_jacobian": np.array(target.log_jacobian(x))}


def _check_labels(target: Target, changes: Values, proposed: Values, x: np.ndarray) -> None:
    """The chain keeps plain arrays, so a labelled value must already be in the model's order."""
    for name, value in changes.items():
        is_labelled = hasattr(value, "axes") or hasattr(value, "coords")
        if is_labelled and not np.array_equal(target.unconstrain({**proposed, name: value}), x):
            raise ModelError(
                f"The proposal gave {name!r} with its labels in another order than the model's. "
                "Return the values in the order in which they came."
            )


def _propose_point(chain: Chain, state: State) -> tuple[Position, Position, State | None]:
    x = _checked(chain.options.proposal(state["x"].copy(), chain.rng), state["x"], "the point")
    return state["x"], x, {"x": x, "log_jacobian": state["log_jacobian"]}


def _checked(value: object, current: np.ndarray, what: str) -> np.ndarray:
    array = np.array(value)
    if array.dtype.kind not in "biuf" or np.isnan(array).any():
        raise ModelError(f"The proposal gave {value!r} for {what}, which is not a number.")
    if array.shape != current.shape and not array.size == current.size == 1:
        raise ModelError(f"The proposal gave {what} the shape {array.shape}, not {current.shape}.")
    return array.reshape(current.shape).astype(np.result_type(array, current))


def _log_reversal(chain: Chain, proposed: Position, current: Position) -> float:
    """log g(current | proposed) - log g(proposed | current)."""
    if (log_prob := chain.options.proposal_log_prob) is None:
        return 0.0
    there = float(np.sum(log_prob(_private(proposed), _private(current))))
    back = float(np.sum(log_prob(_private(current), _private(proposed))))
    if not (math.isfinite(there) and back < math.inf):
        raise ModelError(
            f"proposal_log_prob(proposed, current) gave {there} for a move that the proposal made, "
            f"from {current} to {proposed}, and {back} for the way back."
        )
    return back - there


def _private(position: Position) -> Position:
    """A copy that the user's function may overwrite, with plain numbers for scalars."""
    if isinstance(position, Mapping):
        return {name: value.copy()[()] for name, value in position.items()}
    return position.copy()


def _lengths(_target: Target, _options: Options, budget: int | None) -> tuple[int, int]:
    total = _ITERATIONS if budget is None else budget
    warmup = int(_WARMUP_SHARE * total)
    return warmup, total - warmup


def _review(_chain: Chain, _states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
    advice = "Propose smaller moves, and ones that keep each variable within its support."
    return review_acceptance(stats, advice)


_WITH_PROPOSAL = watch_noise(
    Sampler("mh", _init, iterated(_iterate), lengths=_lengths, review=_review)
)


def _engine(options: Options) -> Sampler:
    return rwmh.ENGINE if options.proposal is None else _WITH_PROPOSAL


def _migrate(chain: Chain, state: State, version: int) -> State | None:
    migrate = _engine(chain.options).migrate
    return state if migrate is None else migrate(chain, state, version)


ENGINE = Sampler(
    "mh",
    lambda chain, x, out: _engine(chain.options).init(chain, x, out),
    lambda chain, state, n: _engine(chain.options).advance(chain, state, n),
    options=Options,
    lengths=lambda target, options, budget: _engine(options).lengths(target, options, budget),
    max_cost=lambda chain: _engine(chain.options).max_cost(chain),
    accepts_noise=True,
    review=lambda chain, states, stats: _engine(chain.options).review(chain, states, stats),
    notes=fast_notes,
    state_version=rwmh.ENGINE.state_version,
    migrate=_migrate,
)

"""Several climbs to a peak without gradients, side by side, until enough of them agree.

Like `difference_bfgs`, it asks for points and keeps all that it knows in an engine's state. A climb
starts from the best of a few scattered points. It takes wide differences, which a rough density
cannot mislead, and narrow ones, which follow a bent ridge, by turns until neither gains.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from minippl.inference.parts import difference_bfgs
from minippl.inference.protocol import Chain, State
from minippl.inference.running.starts import prior_box
from minippl.inference.states import put_part, take_part

#: The search ends when this many climbs have reached the greatest height, or so many have ended.
_ENOUGH_HITS, _FEWEST_CLIMBS, _MOST_CLIMBS = 3, 4, 16
#: But it goes on looking for other peaks until it has made so many calls, or this share of them.
_CHEAP_CALLS, _CHEAP_SHARE = 1500, 0.25
#: Climbs run side by side, for an executor's sake, if each can expect these calls per coordinate.
_MOST_AT_ONCE, _CALLS_PER_COORDINATE = 4, 250
#: This share of the calls is kept for the highest climb, and twice that until one has finished.
_LEADERS_SHARE = 0.3
#: The narrow differences' width in standard deviations, and the gain at which they stop.
_NARROW, _NARROW_TOLERANCE = 0.03, 0.05
#: A climb ends when its narrow differences have gained less than this.
_WORTH_ANOTHER_TURN = 0.5
#: A climb that starts below the first log density is compressed until it is above the second.
_ABSURD, _BEARABLE = -1e9, -1e5
#: Compressed, it ends when its rounds lower the misfit by less than one part in this many.
_COMPRESSED_SCALE = 10.0
#: A climb that has lost this much log mass is in a funnel's neck, and ends where it had most.
_NECK = 10.0
#: A factor is of no use beyond this condition number, or with scales outside these.
_WORST_CONDITION, _SCALES = 1e9, (1e-100, 1e100)
_PRIOR_DRAWS, _FEWEST_SCATTERED = 32, 3
#: A vague prior would hand a black box absurd values, so scattered points stay within this many
#: half widths of `prior_box`: for a coordinate that is the variable itself, and for any other.
_FURTHEST_REAL, _FURTHEST_OTHER = 20.0, 5.0


class Ends(NamedTuple):
    """Where the climbs have ended, one to a row."""

    x: np.ndarray
    logp: np.ndarray
    #: A square root of the covariance there.
    factor: np.ndarray
    #: False for a climb that was cut short.
    is_whole: np.ndarray
    #: True for one that came back from the neck of a funnel.
    met_neck: np.ndarray

    @property
    def log_mass(self) -> np.ndarray:
        """Roughly that of a normal at each, up to a constant."""
        return self.logp + np.linalg.slogdet(self.factor)[1]

    @property
    def hits(self) -> int:
        """How many have reached the greatest height."""
        return int(np.sum(self.logp > self.logp.max() - 1 - self.x.shape[1] / 8))


def start(
    chain: Chain,
    state: State,
    starts: tuple[np.ndarray, np.ndarray, np.ndarray],
    *,
    calls: int,
    scatter: bool,
    tolerance: float,
) -> None:
    """Plan at most `calls` calls for climbs from `starts`: rows, their log densities, a factor.

    With `scatter` further climbs start from the prior. `tolerance` is that of wide differences.
    """
    x, logp, factor = starts
    dim = x.shape[1]
    at_once = np.clip(calls // (_CALLS_PER_COORDINATE * dim), 1, _MOST_AT_ONCE)
    state.update(
        calls_left=np.array(calls),
        cheap_until=np.array(calls - min(_CHEAP_CALLS, int(_CHEAP_SHARE * calls))),
        reserve=np.array(int(_LEADERS_SHARE * calls)),
        scatter=np.array(scatter),
        tolerance=np.array(tolerance),
        first_factor=factor,
        waiting_x=x,
        waiting_logp=logp,
        at_once=np.array(at_once),
        begun=np.array(0),
        running=np.empty(0, np.int64),
    )
    no_ends = Ends(x[:0], logp[:0], np.empty((0, dim, dim)), np.empty(0, bool), np.empty(0, bool))
    put_part(state, "end", no_ends._asdict())
    _fill(chain, state)


def ends(state: State) -> Ends:
    """The climbs that have ended. All have, once no more points are wanted."""
    return Ends(**take_part(state, "end"))


def wanted_points(state: State) -> np.ndarray:
    """The points to evaluate next. They do not depend on each other's values."""
    parts = [_points_of(take_part(state, f"climb{i}")) for i in state["running"]]
    return np.vstack([state["waiting_x"][:0], *parts])


def report_values(chain: Chain, state: State, values: np.ndarray) -> None:
    """Give the log densities of all the `wanted_points`."""
    state["calls_left"] = state["calls_left"] - len(values)
    for i in state["running"]:
        climb = take_part(state, f"climb{i}")
        own, values = np.split(values, [len(_points_of(climb))])
        goes_on = _step(chain, climb, own, float(state["tolerance"]))
        put_part(state, f"climb{i}", climb)
        if not goes_on:
            _end(state, i, is_whole=True)
    _fill(chain, state)


def _points_of(climb: State) -> np.ndarray:
    return climb["scattered"] if "scattered" in climb else difference_bfgs.wanted_points(climb)


def _step(chain: Chain, climb: State, values: np.ndarray, tolerance: float) -> bool:
    """Take in the values. It is False if the climb is over."""
    if "scattered" in climb:
        points, best = climb.pop("scattered"), values.argmax()
        if values[best] == -math.inf:
            return False
        _begin(climb, points[best], values[best], tolerance)
        return True
    if "far_logp" in climb:
        _step_from_afar(climb, values, tolerance)
        return True
    difference_bfgs.report_values(climb, values)
    if difference_bfgs.is_running(climb):
        if difference_bfgs.has_new_scales(climb):
            _note_mass(climb)
        return "in_neck" not in climb
    climb["factor"] = _mended(climb["factor"])
    if "wide_factor" not in climb:
        if chain.target.noisy:
            return False
        climb.update(wide_factor=climb["factor"], wide_logp=climb["logp"])
        # Other axes may find a way along a wall, where the last ones found none.
        turn = np.linalg.qr(chain.rng.standard_normal(climb["factor"].shape)).Q
        climb["factor"] = climb["factor"] @ turn
        difference_bfgs.start(climb, _NARROW_TOLERANCE, _NARROW)
        return True
    wide_factor = climb.pop("wide_factor")
    if climb["logp"] < climb["wide_logp"] + _WORTH_ANOTHER_TURN:
        climb["factor"] = wide_factor  # a rough density looks far narrower than it is
        return False
    difference_bfgs.start(climb, tolerance)
    return True


def _begin(climb: State, x: np.ndarray, logp: float, tolerance: float) -> None:
    climb.update(x=x, logp=np.array([logp]))
    if logp < _ABSURD:
        climb.update(far_logp=climb["logp"], far_factor=climb["factor"].copy())
        climb["logp"] = _compressed(climb["logp"])
    difference_bfgs.start(climb, 1.0 if logp < _ABSURD else tolerance)


def _compressed(logp: np.ndarray) -> np.ndarray:
    return -_COMPRESSED_SCALE * np.log(np.maximum(-logp, 1.0))


def _step_from_afar(climb: State, values: np.ndarray, tolerance: float) -> None:
    """Climb the log of the misfit: on an exponential, a Newton step only divides that by e."""
    seen = np.append(climb["far_logp"], values)
    difference_bfgs.report_values(climb, _compressed(values))
    # The true values are kept of the point where it stands, and of any that it may yet move to.
    climb["far_logp"] = seen[_compressed(seen) > climb["logp"] - 1]
    if (height := _height(climb)) > _BEARABLE or not difference_bfgs.is_running(climb):
        difference_bfgs.stop(climb)
        del climb["far_logp"]
        climb.update(logp=np.array([height]), factor=climb.pop("far_factor"))
        difference_bfgs.start(climb, tolerance)


def _note_mass(climb: State) -> None:
    """Remember the place with the most mass around it, and see whether that is far behind."""
    log_mass = climb["logp"][0] + np.linalg.slogdet(climb["factor"])[1]
    if "most_mass" not in climb or log_mass > climb["most_mass"]:
        place = {name: climb[name].copy() for name in ("x", "logp", "factor")}
        put_part(climb, "heaviest", place)
        climb["most_mass"] = np.array(log_mass)
    # Down a neck the density rises as the volume falls. A factor that was merely too wide does not.
    elif min(climb["most_mass"] - log_mass, climb["logp"][0] - climb["heaviest.logp"][0]) > _NECK:
        climb["in_neck"] = np.array(True)


def _height(climb: State) -> float:
    """The log density where a climb stands."""
    if "far_logp" in climb:
        return float(
            climb["far_logp"][np.abs(_compressed(climb["far_logp"]) - climb["logp"]).argmin()]
        )
    return float(climb["logp"][0]) if "logp" in climb else -math.inf


def _mended(factor: np.ndarray) -> np.ndarray:
    """The factor, or only its scales if it has all but lost a dimension."""
    with np.errstate(all="ignore"):
        scales = np.clip(np.nan_to_num(np.linalg.norm(factor, axis=1), nan=1.0), *_SCALES)
        unit = factor / scales[:, None]
    is_sound = np.isfinite(unit).all() and np.linalg.cond(unit) < _WORST_CONDITION
    return factor if is_sound else np.diag(scales)


def _end(state: State, i: int, is_whole: bool) -> None:
    climb = take_part(state, f"climb{i}")
    put_part(state, f"climb{i}", {})
    state["running"] = state["running"][state["running"] != i]
    if "x" in climb:
        factor = _mended(climb.get("wide_factor", climb["factor"]))
        if met_neck := "in_neck" in climb:
            climb = take_part(climb, "heaviest")
            factor = _mended(climb["factor"])
        new = [np.array([own]) for own in (climb["x"], _height(climb), factor, is_whole, met_neck)]
        put_part(state, "end", Ends(*map(np.concatenate, zip(ends(state), new)))._asdict())


def _fill(chain: Chain, state: State) -> None:
    """Begin the climbs that are still needed, or end all if the calls have run out."""
    while len(state["running"]) < state["at_once"] and _needs_another(state):
        climb = {"factor": state["first_factor"].copy()}
        if len(state["waiting_x"]):
            x, logp = state["waiting_x"], state["waiting_logp"]
            _begin(climb, x[0], logp[0], float(state["tolerance"]))
            state.update(waiting_x=x[1:], waiting_logp=logp[1:])
        else:
            # The best of several is soonest at a peak, but favours the broad peaks.
            is_choosy = state["begun"] < _FEWEST_CLIMBS or state["begun"] % 3 == 0
            count = _FEWEST_SCATTERED + chain.target.dim if is_choosy else 1
            climb["scattered"] = _scattered(chain, count)
        put_part(state, f"climb{state['begun']}", climb)
        state.update(running=np.append(state["running"], state["begun"]), begun=state["begun"] + 1)
    if _is_short_of_calls(state):
        heights = [_height(take_part(state, f"climb{i}")) for i in state["running"]]
        highest = max([*heights, *ends(state).logp], default=-math.inf)
        for i, height in zip(state["running"], heights):
            if height < highest:
                _end(state, i, is_whole=False)
    if len(wanted_points(state)) > state["calls_left"]:
        for i in state["running"]:
            _end(state, i, is_whole=False)


def _is_short_of_calls(state: State) -> bool:
    return bool(state["calls_left"] <= state["reserve"] * (1 if ends(state).is_whole.any() else 2))


def _needs_another(state: State) -> bool:
    if len(state["waiting_x"]):
        return True
    if _is_short_of_calls(state) or not state["scatter"] or state["begun"] >= _MOST_CLIMBS:
        return False
    if state["begun"] < _FEWEST_CLIMBS or state["calls_left"] > state["cheap_until"]:
        return True
    found = ends(state)
    return (found.hits if len(found.x) else 0) + len(state["running"]) < _ENOUGH_HITS


def _scattered(chain: Chain, count: int) -> np.ndarray:
    target = chain.target
    draws = target.draw_prior(max(count, _PRIOR_DRAWS), chain.rng)
    box = prior_box(draws)
    is_real = [coordinate.kind == "real" for coordinate in target.coordinates]
    furthest = box.half_width * np.where(is_real, _FURTHEST_REAL, _FURTHEST_OTHER)
    return box.centre + furthest * np.tanh((draws[:count] - box.centre) / furthest)

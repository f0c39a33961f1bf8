"""The options of nested sampling, and the defaults that depend on the target."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from minippl.errors import ModelError, unknown
from minippl.inference.engines.nested.clusters import fewest_points
from minippl.inference.options import MOST_STEPS, check_feasible, optional_number
from minippl.inference.protocol import Chain
from minippl.limits import check_memory

_SAMPLERS = ("auto", "ellipsoids", "slice")
#: A run holds at least this many points for each that an option asks for.
_COPIES = 4
#: The operations of a likelihood that costs about as much as a draw from the ellipsoids.
_SMALL_MODEL = 10_000
#: However loose the tolerance, fewer effective draws would not show their own error.
_FEWEST_EFFECTIVE = 500


@dataclass(frozen=True)
class NestedOptions:
    """Options of ``method="nested"``. Where two defaults are given, the second is a black box's."""

    #: Live points: 500 or 250, and at least 10 per dimension. Four times as many halve the error.
    n_live: int | None = None
    #: Stop exploring when the live points could add no more than this to log Z: 0.1 or 0.5.
    dlogz: float | None = None
    #: How new points are found: ``"ellipsoids"``, ``"slice"``, or whichever is cheaper.
    #: Only ``"auto"`` screens a black box's candidates with a learned model of it.
    sampler: str = "auto"
    #: Whether to finish with importance sampling.
    importance: bool = True
    #: Its draws: by default, enough for an effective 30 or 6 per live point.
    importance_draws: int | None = None
    #: Slice moves per new point: by default 3 per dimension, plus 6.
    slices: int | None = None
    #: A factor on each ellipsoid's volume, on top of the margin that its points demand.
    enlarge: float = 1.2
    #: Candidates evaluated together, and so the most workers that can be kept busy: 16 or 64.
    batch_size: int | None = None

    def __post_init__(self) -> None:
        for name in ("n_live", "importance_draws", "slices", "batch_size"):
            optional_number(name, getattr(self, name), 1)
        check_feasible("slices", self.slices, MOST_STEPS)
        if self.dlogz is not None:
            _check_positive("dlogz", self.dlogz)
        _check_positive("enlarge", self.enlarge)
        if self.sampler not in _SAMPLERS:
            raise unknown("sampler", self.sampler, _SAMPLERS)
        if self.importance not in (True, False):
            raise ModelError(f"importance must be True or False, not {self.importance!r}.")


def _check_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{name} must be a positive number, not {value!r}.")


class Settings(NamedTuple):
    """The options with their defaults filled in."""

    n_live: int
    #: For the evidence that the live points may hold, relative to that of the dead.
    log_tolerance: float
    slices: int
    batch_size: int
    #: The effective sample size that importance sampling aims at.
    effective_draws: int
    #: That of its first draws, which is lower if a tolerance allows.
    first_draws: int
    #: Calls to spend on one plateau.
    patience: int
    #: The cost of a draw from the ellipsoids, in calls. It is fixed so that a seed fixes the run.
    try_cost: float
    #: Whether candidates may be screened before the likelihood is called.
    may_screen: bool
    #: How many clusters are searched for a hidden peak, and to what fraction of their width.
    ascents: int
    finest_width: float
    #: Points scattered around the top of the best one, for a peak that stands beside it.
    probes: int
    #: Points with redrawn coordinates, which may land on lost modes, for each call made so far.
    redraw_share: float


def settings_of(chain: Chain) -> Settings:
    """The settings for this target. A black box gets those that save calls."""
    given, dim, is_slow = chain.options, chain.target.cube_dim, chain.target.expensive
    n_live = int(given.n_live or max(250 if is_slow else 500, 10 * dim))
    if n_live < fewest_points(dim):
        raise ModelError(
            f"n_live={n_live} is too few for {dim} dimensions. Use at least {fewest_points(dim)}; "
            "a few hundred are usual."
        )
    for name in ("n_live", "importance_draws", "batch_size"):
        count = int(n_live if name == "n_live" else getattr(given, name) or 0)
        check_memory(
            _COPIES * 8 * count * (dim + 2), f"{name}={count:,} in {dim:,} dimensions", "Use fewer."
        )
    dlogz = given.dlogz or (0.5 if is_slow else 0.1)
    effective_draws = n_live * (6 if is_slow else 30)
    wanted = math.inf if chain.tolerance is None else max(chain.tolerance, 1e-6) ** -2
    try_cost = 0.2 + (dim / 20) ** 2
    # The larger the model, the less a draw costs beside one call of it.
    try_cost /= 100 if is_slow else min(max(chain.target.cost / _SMALL_MODEL, 1), 100)
    return Settings(
        n_live=n_live,
        log_tolerance=dlogz + math.log(-math.expm1(-dlogz)),
        slices=int(given.slices or 3 * dim + 6),
        batch_size=int(given.batch_size or (64 if is_slow else 16)),
        effective_draws=effective_draws,
        first_draws=int(min(effective_draws, max(wanted, _FEWEST_EFFECTIVE))),
        patience=max(n_live, 200) * (5 if is_slow else 100),
        try_cost=try_cost,
        may_screen=is_slow and given.sampler == "auto",
        ascents=2 if is_slow else 4,
        finest_width=1e-3 if is_slow else 1e-7,
        probes=n_live // 4 if is_slow else n_live * 10,
        redraw_share=0.2 if is_slow else 0.4,
    )

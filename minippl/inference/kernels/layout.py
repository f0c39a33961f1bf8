"""The state and the constants of each part of the Hamiltonian samplers.

Engines import this, so it needs no numba. `records` says how to read a declaration.
`benchmarks/ablation.py` measures what each constant buys.
"""

from minippl.inference.kernels.records import Arena, Array, Record, Scratch, Vector
from minippl.jit.kinds import Density

#: The integrators.
LEAPFROG, MODIFIED_EULER, EULER = range(3)
#: The phases of a chain, in order: the metric is learned, then only the step, then nothing.
LEARNING, TUNING, SAMPLING = range(3)

#: The rows of the two tables of statistics.
REALS = ("lp", "energy", "energy_error", "acceptance_rate", "step_size")
COUNTS = ("n_evals", "n_steps", "tree_depth", "diverging", "reached_max_treedepth", "tune")

#: The most calls that the search for a first step size makes.
SEARCH_CALLS = 20
#: The most draws of a coordinate that its warp is fitted to.
WARP_DRAWS = 64
#: A tree ends when its halved steps come to this many times the steps that its depth allows.
FINE_STEPS_PER_STEP = 4


class DualAveraging(Record):
    """A step size and its tuning."""

    #: The mean acceptance probability that is aimed at.
    goal: float
    #: The step for the next iteration.
    step: float
    #: The paper's 1/γ: how hard the step is pushed.
    gain: float
    count: int
    #: The mean of the goal less the acceptance.
    shortfall: float
    #: The log step that is pushed from, and the running mean of the log steps taken.
    log_centre: float
    log_mean: float


class Metric(Record):
    """The inverse mass matrix ``D (I + Σ (sⱼ² - 1) uⱼ uⱼᵀ) D``, for orthonormal axes uⱼ.

    With no axis it is diagonal, and with one for each dimension it is dense.
    """

    dim: int
    #: The number of axes, and the most that there is room for.
    rank: int
    max_rank: int
    #: The diagonal of D.
    scales: Array
    #: The rows D uⱼ, and their sⱼ.
    axes: Array
    stretches: Array
    #: The mean of the Gaussian whose covariance this is.
    centre: Array

    #: A coordinate is an outlier if the measure of `metric.has_outlier` passes this.
    outlier_limit: float = 2.5

    #: The groups in a position; and in a momentum, which is followed by its products with the axes.
    n: Scratch[int]
    extent: Scratch[int]
    #: The kinetic energy is half the sum of these times the squares of a momentum.
    weights: Vector
    inverse_scales: Vector
    #: The reciprocals of the diagonal of the whole matrix.
    precisions: Vector
    spare: Vector
    coefficients: Vector


class Warp(Record):
    """A change of variables for single coordinates. `warp` gives its form."""

    #: For each coordinate. One that is not warped has the strength 0.
    strengths: Array
    skews: Array
    centres: Array
    #: The most coordinates that may be warped, since each adds to the cost of a step.
    max_count: int

    #: A coordinate is warped if it has this misfit, and the warp leaves less than this share of it.
    least_misfit: float = 0.02
    most_left: float = 0.5
    #: Nor may var(position) × var(gradient) then pass this, as it does on a ridge.
    most_narrowness: float = 3.0
    #: The fewest draws to fit it to.
    least_draws: int = 30

    #: The coordinates that are warped, and their positions while the density sees the model's.
    count: Scratch[int]
    coordinates: Vector
    remembered: Vector
    #: The draws and gradients of the coordinate that is being fitted.
    column: Vector


class Dynamics(Record):
    """The motion under a density and a metric."""

    metric: Metric
    warp: Warp
    #: Whether a step follows the metric's Gaussian exactly, in place of drifting straight.
    rotates: bool

    density: Density
    calls: Scratch[int]
    #: A step is a kick, a drift and another kick, for these times.
    kick: Scratch[float]
    drift: Scratch[float]
    last_kick: Scratch[float]
    #: Where a point's position and gradient begin, and its size, in groups. See `dynamics`.
    position_at: Scratch[int]
    gradient_at: Scratch[int]
    point_size: Scratch[int]


class PointFacts(Record):
    """The group between a point's position and its gradient."""

    energy: Scratch[float]
    #: What `metric.has_outlier` says, if the dynamics rotate.
    has_outlier: Scratch[bool]
    padding: Scratch[int]
    #: Last, since the density writes it just before the gradient.
    logp: Scratch[float]


class Refinement(Record):
    """Halves the steps to a leaf, here and there, until they conserve the energy."""

    #: The most times that a step may be halved.
    max_halvings: int
    enabled: bool
    #: Steps are halved if the energy ranges over more than this between two leaves.
    tolerance: float
    #: The mean of that range over recent leaves, before any halving.
    usual_range: float

    #: The tolerance is this many times the usual range of the energy, within these bounds. So it is
    #: rare for steps to be halved, but any departure from a posterior that was Gaussian is followed
    #: closely.
    tolerance_ratio: float = 8.0
    least_tolerance: float = 0.25
    most_tolerance: float = 3.0
    #: The longest rotation to or from an outlier. Where the force gives out, a longer one covers
    #: too little ground, and has no energy error to show it.
    tail_angle: float = 0.6

    #: The whole steps from leaf to leaf, their length, and the most that halving may make of them.
    steps: Scratch[int]
    step: Scratch[float]
    max_steps: Scratch[int]
    #: Whether `tail_angle` applies.
    watches_tails: Scratch[bool]
    #: An energy error below this is one that no shorter step need improve on.
    negligible_error: Scratch[float]
    #: Of the last leaf: its halvings, and the range of the energy before and after them.
    halvings: Scratch[int]
    whole_range: Scratch[float]
    energy_range: Scratch[float]
    #: Its steps of negligible error.
    exact_steps: Scratch[int]
    probe: Vector


class Transition(Record):
    """What the last iteration did."""

    step: Scratch[float]
    steps: Scratch[int]
    depth: Scratch[int]
    #: The energy at the start, and how much higher it is at the chosen point.
    energy: Scratch[float]
    energy_error: Scratch[float]
    acceptance: Scratch[float]
    #: The acceptance as far as the step size is to blame for it, which is what tuning sees.
    step_quality: Scratch[float]
    moved: Scratch[bool]
    diverged: Scratch[bool]
    #: Whether a limit on the steps cut it short.
    saturated: Scratch[bool]


class Tree(Record):
    """A trajectory that doubles until it turns back."""

    #: It takes fewer than 2 to this power steps.
    max_depth: int
    #: Whether two leaves at which the posterior looks Gaussian end it, though they have not turned.
    stops_early: bool

    #: The time between leaves. A Gaussian's draws are independent at π/2. A little more makes
    #: errors in means cancel, and much more would slow the mixing of spreads.
    stride: float = 1.8
    #: The stride varies by this fraction, so that no orbit repeats.
    jitter: float = 0.1
    #: If a stride takes more steps than this, the tree has a leaf at every step.
    max_stride_steps: int = 64
    #: While the chain climbs, this share of a gain in density that no draw from the posterior could
    #: make is set against the energy error. A distant start is then left in long strides.
    climb_credit: float = 0.5

    #: The log density beyond which that credit begins.
    plausible_logp: Scratch[float]
    #: Whether this tree stops early, which it cannot if its leaves are less than a stride apart.
    may_end_early: Scratch[bool]
    #: Of the newest subtree: its steps, halved ones included, and its candidate's energy error.
    fine_steps: Scratch[int]
    candidate_error: Scratch[float]
    #: Sums over the leaves so far.
    leaves: Scratch[int]
    acceptance: Scratch[float]
    step_quality: Scratch[float]
    candidate: Vector
    edges: Vector
    firsts: Vector
    lasts: Vector


class Path(Record):
    """A trajectory of a given length, with one accept test at its end."""

    #: Its mean duration, unless it has `fixed_steps`.
    length: float
    has_fixed_steps: bool
    fixed_steps: int
    max_steps: int
    #: Each path is longer or shorter by up to this fraction.
    jitter: float
    integrator: int

    #: Where to record evenly spaced points, and how many of them.
    trace: Vector
    places: Scratch[int]


class RunningMoments(Record):
    """Running moments of the draws of one epoch of warm-up."""

    count: int
    mean_logp: float
    #: The means, and the sums of squared deviations: of the position, then of the gradient.
    means: Array
    squares: Array


class Window(Record):
    """The draws and gradients of the last two epochs, to which the metric is fitted."""

    older: RunningMoments
    newer: RunningMoments
    #: Every `thinning`-th draw, each followed by its gradient. The first are the older epoch's.
    draws: Array
    capacity: int
    rows: int
    older_rows: int
    thinning: int


class Fisher(Record):
    """Fits a metric to a window."""

    #: Whether axes are kept for what they correct alone, whatever they add to the cost of a step.
    keeps_all: bool
    #: The cost of a step with a diagonal metric, where each axis costs 1.
    step_cost: float

    #: An axis is kept for its cost if it is predicted to save this factor, since it is not exact.
    least_saving: float = 1.2

    #: No length exceeds this many times the spread of the draws, since a constant gradient would
    #: ask for an infinite one; or the second many times, where the density is all but level.
    reach: Scratch[float]
    free_reach: Scratch[float]
    #: The window's draws in units of the scales, and their coordinates in an orthonormal basis.
    standardised: Vector
    basis: Vector
    coordinates: Vector
    #: Three square matrices in that basis, and vectors with a number for each row or axis.
    squares: Vector
    row_values: Vector
    log_stretches: Vector
    means: Vector


class Schedule(Record):
    """The course of warm-up."""

    #: The length of warm-up, or its limit if it `may_stop` when the chain has settled.
    length: int
    may_stop: bool
    learns_metric: bool
    learns_step: bool
    learns_path: bool
    may_rotate: bool
    #: The fewest axes to search for.
    min_axes: int

    phase: int
    iteration: int
    phase_end: int
    epoch_end: int
    #: The iteration at which the log density last rose by far, and the highest mean of an epoch.
    climbed_at: int
    best_logp: float
    #: Of this epoch: iterations, calls of the density, divergences, draws that looked Gaussian.
    epoch_iterations: int
    epoch_calls: int
    epoch_divergences: int
    epoch_gaussian: int
    #: The mean squared duration of the recent trees, and their number.
    square_duration: float
    trees: int

    #: An epoch lasts this share of the iterations before it, and at least this long.
    epoch_growth: float = 0.3
    shortest_epoch: int = 4
    #: If the chain has had to climb, the metric is diagonal for this many iterations. A dense one
    #: would soon fit the nearest mode so well that the chain never left it.
    diagonal_iterations: int = 120
    #: Trees may be one level deeper after each so many iterations. The metric needs many draws, and
    #: they need not have mixed.
    iterations_per_depth: int = 25
    #: The share of the time spent on steps that may go into the search for axes.
    search_share: float = 0.2
    #: Learning goes on for this many iterations after the climb, and until the change from one
    #: epoch to the next is below this.
    learning: int = 170
    final_change: float = 1.2
    #: The iterations in which only the step is tuned.
    tuning: int = 40
    #: Trees stop early if this share of an epoch's draws looked Gaussian.
    gaussian_share: float = 0.5
    #: The gains of dual averaging: the usual one on the climb, and then a quieter one.
    fast_gain: float = 20.0
    slow_gain: float = 3.0


class Hamiltonian(Record):
    """One chain of `nuts`, `hmc` or `hessian-hmc`."""

    x: Array
    logp: float
    gradient: Array
    #: Whether those are in the warp's coordinates. Python gives them in the model's.
    is_warped: bool
    #: Whether an iteration builds a tree, or else follows a path.
    builds_trees: bool
    #: The chance of trying a jump before a tree.
    jump_share: float
    #: Whether the step size has been given or searched for.
    has_step: bool

    dynamics: Dynamics
    refinement: Refinement
    tree: Tree
    path: Path
    step_size: DualAveraging
    window: Window
    fisher: Fisher
    schedule: Schedule

    last: Transition
    arena: Arena
    #: The point where the chain is, and one for any move to work on.
    current: Vector
    proposal: Vector

"""How the Hamiltonian samplers lay out their arrays. Engines import it, so it needs no numba."""

from __future__ import annotations

#: Vectors are padded with zeros to a multiple of this many doubles. The loops are written for four.
LANES = 4

LEAPFROG, MODIFIED_EULER, EULER = range(3)
#: The phases of a chain, in order.
LEARNING, TUNING, SAMPLING = range(3)

#: The numbers that a chain remembers between calls, all as doubles.
NUMBERS = (
    # What was asked for.
    "warmup",  # its length, or its limit if it may stop early
    "may_stop",
    "learns_step",
    "learns_path",
    "may_rotate",  # and follow short paths in place of trees
    "target_accept",
    "max_depth",
    "max_steps",
    "integrator",
    "jitter",
    "fixed_steps",  # 0 if the path length decides
    "min_directions",
    "max_directions",
    "keeps_all",  # whether every direction is stretched, whatever that costs
    "step_cost",  # that of a step with a diagonal metric, where one direction more costs 1
    # The transition.
    "step",
    "frequency",  # 1 to follow a standard normal exactly, 0 for plain leapfrog steps
    "path",
    "tree_share",  # the chance that an iteration builds a tree and does not follow a fixed path
    "rank",  # -1 for a dense metric
    # The progress of warm-up.
    "phase",
    "iteration",
    "phase_end",
    "next_update",
    "rows",  # the draws in the window, or -1 once there is no more to learn from them
    "recent_steps",
    "recent_divergences",
    "trees",
    "square_duration",  # the mean over recent trees
    "averaging_count",
    "averaging_gain",
    "averaging_centre",
    "averaging_error",
    "averaging_mean",
    "misfit",  # 1 - correlation² of position and force, along the least Gaussian axis
    "axes_kept",
)

#: The rows of the two tables of statistics.
REALS = ("lp", "energy", "energy_error", "acceptance_rate", "step_size")
COUNTS = ("n_evals", "n_steps", "tree_depth", "diverging", "reached_max_treedepth", "tune")

#: The record of `space.py` fits in this many groups.
RECORD_GROUPS = 128 // LANES


def groups(size: int) -> int:
    """How many groups of `LANES` hold this many doubles."""
    return (size + LANES - 1) // LANES


def point_groups(n: int) -> int:
    """A point: position, x and force, a group that ends in the log density, and the gradient."""
    return 4 * n + 1


def sampling_groups(n: int, depth: int) -> int:
    """The record, three points, three edges, two stacks of phase points and a spare vector."""
    return RECORD_GROUPS + 3 * point_groups(n) + (9 + 4 * depth + 1) * n


def learning_groups(n: int, directions: int, rows: int) -> int:
    """What `fisher.update_metric` needs beyond that."""
    return 8 * n + directions * (n + 3 * groups(directions)) + (directions + 1) * groups(2 * rows)

"""Where a nested run keeps its numbers. Both its kernels and its Python half import this."""

# The array `counts`.
(
    N_EVALS,
    N_NAN,
    N_LIVE,
    FEWEST,  # survivors that are enough to leave a vast plateau
    PATIENCE,  # calls to spend on one plateau
    SLICES,  # per new point; 0 while candidates come from the ellipsoids
    HELD,  # points above the threshold or at it
    HELD_TIED,  # those at it
    TIES,  # draws at the threshold, held or not
    LEVEL_OPEN,  # whether a draw at the threshold counts
    LEVEL_START,  # N_EVALS when this level was opened
    PROPOSED,  # candidates in the current batch
    VALUED,  # those whose likelihood is known
    ACCEPTED,  # since the ellipsoids were built
    PROGRESS,  # points added above the threshold, and ties removed, since then
    QUOTA,  # the progress at which they are built again
    WALKS,  # slice walks finished
    NEW_DEAD,  # rows in use in the three output buffers
    NEW_LEVELS,
    NEW_RANKS,
    N_COUNTS,
) = range(21)

# The array `reals`.
(
    THRESHOLD,
    LOG_VOLUME,  # of the prior at or above the threshold
    LOG_Z,  # of the points removed so far
    LOG_TOLERANCE,  # for the evidence that may remain, relative to that
    WORK,  # since the ellipsoids were built, in calls
    WORK_LIMIT,
    TRY_COST,  # of one draw from the ellipsoids, in calls
    LOG_BOUND,  # their summed volume
    MEMORY,  # the sum over walks of the product of the standardised first and last ranks
    STUCK,  # the sum over walks of how many coordinates they failed to forget
    N_REALS,
) = range(11)

# The columns of `walks`.
LOW, HIGH, STEP, VALUE, FIRST_RANK, REMAINING, AXIS, CELL, N_WALK_COLUMNS = range(9)
NO_CELL = -1

# Why `explore` returned.
PAUSED, NEEDS_VALUES, STALE, FINISHED, INFINITE, EMPTY = range(6)

#: Users write numbers below this to mean "impossible", so such a plateau is searched for longer.
LOG_ZERO = -1e20
#: How many times longer.
EXTRA_PATIENCE = 100

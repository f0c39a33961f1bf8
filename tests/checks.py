"""Statistical assertions whose tolerance is the Monte Carlo error."""

import numpy as np
from scipy import stats


def assert_mean(values, exact, max_error):
    """`values` is (chain, draw). The error comes from batch means, not from our own ESS code."""
    values = np.asarray(values, dtype=float)
    means = np.array([batch.mean() for chain in values for batch in np.array_split(chain, 8)])
    error = means.std(ddof=1) / np.sqrt(means.size)
    assert error < max_error, f"too noisy to judge: the error is {error:.2g}"
    z = (means.mean() - exact) / error
    assert abs(z) < stats.t.isf(0.5e-4, means.size - 1), f"biased by {z:.1f} errors"


def assert_moments(x, mean, variance, precision=0.02):
    """The mean and the variance, each to within `precision` on its own scale."""
    assert_mean(x, mean, precision * np.sqrt(variance))
    assert_mean((x - mean) ** 2, variance, 2 * precision * variance)


def assert_log_z(evidence, exact, max_error=0.1):
    assert evidence.log_z_err < max_error
    assert abs(evidence.log_z - exact) <= 4 * evidence.log_z_err + 1e-6

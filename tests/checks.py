"""Statistical assertions whose tolerance is the Monte Carlo error.

Each has a cap on that error, so that a noisy result, or an inflated error, fails too.
"""

import numpy as np
from scipy import stats


def _assert_within(estimate, exact, error, max_error, errors_allowed=4, slack=0.0):
    assert error < max_error, f"too noisy to judge: the error is {error:.2g}"
    miss = abs(estimate - exact)
    assert miss <= errors_allowed * error + slack, (
        f"biased by {miss:.2g}, with an error of {error:.2g}"
    )


def assert_mean(values, exact, max_error):
    """`values` is (chain, draw). The error comes from batch means, not from our own ESS code."""
    values = np.asarray(values, dtype=float)
    means = np.array([batch.mean() for chain in values for batch in np.array_split(chain, 8)])
    error = means.std(ddof=1) / np.sqrt(means.size)
    _assert_within(means.mean(), exact, error, max_error, stats.t.isf(0.5e-4, means.size - 1))


def assert_moments(x, mean, variance, precision=0.02):
    """The mean and the variance, each to within `precision` on its own scale."""
    assert_mean(x, mean, precision * np.sqrt(variance))
    assert_mean((x - mean) ** 2, variance, 2 * precision * variance)


def assert_resampled_mean(evidence, values, exact):
    """For the draws of an evidence, which are no chain and must be worth 2,000 draws."""
    error = values.std() / np.sqrt(evidence.fit.sample_size)
    _assert_within(values.mean(), exact, error, max_error=values.std() / np.sqrt(2000))


def assert_log_z(evidence, exact, max_error=0.02):
    """`exact` may be rounded to six decimals."""
    assert evidence.converged
    _assert_within(evidence.log_z, exact, evidence.log_z_err, max_error, slack=1e-6)

"""The statistical assertions of the other tests catch a planted bias, and an inflated error."""

from types import SimpleNamespace

import numpy as np
import pytest
from checks import assert_log_z, assert_mean, assert_resampled_mean

DRAWS = np.random.default_rng(0).normal(size=(4, 1000))


def evidence(log_z=0.0, log_z_err=0.01, converged=True, sample_size=4000):
    fit = SimpleNamespace(sample_size=sample_size)
    return SimpleNamespace(log_z=log_z, log_z_err=log_z_err, converged=converged, fit=fit)


def test_right_answers_pass():
    assert_mean(DRAWS, 0, max_error=0.03)
    assert_resampled_mean(evidence(), DRAWS, 0)
    assert_log_z(evidence(log_z=0.03), 0)


@pytest.mark.parametrize(
    ("check", "message"),
    [
        (lambda: assert_mean(DRAWS + 0.15, 0, max_error=0.03), "biased"),
        (lambda: assert_mean(DRAWS + np.arange(4)[:, None], 1.5, max_error=0.03), "too noisy"),
        (lambda: assert_resampled_mean(evidence(), DRAWS + 0.15, 0), "biased"),
        (lambda: assert_resampled_mean(evidence(sample_size=10), DRAWS + 0.15, 0), "too noisy"),
        (lambda: assert_log_z(evidence(log_z=0.05), 0), "biased"),
        (lambda: assert_log_z(evidence(log_z=np.nan), 0), "biased"),
        (lambda: assert_log_z(evidence(log_z=0.05, log_z_err=1), 0), "too noisy"),
    ],
)
def test_wrong_or_noisy_answers_fail(check, message):
    with pytest.raises(AssertionError, match=message):
        check()

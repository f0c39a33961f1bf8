"""Pareto smoothing, against ArviZ and against tails whose shape is known."""

import arviz
import numpy as np
import pytest

from minippl.results.importance import pareto_k_limit, pareto_smooth


@pytest.mark.skipif(not hasattr(arviz, "psislw"), reason="ArviZ 1.x has no psislw")
@pytest.mark.parametrize(("spread", "efficiency"), [(0.1, 1.0), (1.0, 0.3), (5.0, 1.0)])
def test_smoothing_agrees_with_arviz(spread, efficiency):
    ratios = np.random.default_rng(1).normal(0, spread, 4000)
    log_weights, shape = arviz.psislw(ratios.copy(), efficiency)
    ours = pareto_smooth(ratios, efficiency)
    assert ours.pareto_k == pytest.approx(float(shape), abs=1e-8)
    assert np.allclose(ours.log_weights, log_weights, atol=1e-8)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_shape_of_a_pareto_tail_is_found(shape):
    ratios = shape * np.random.default_rng(2).exponential(size=400_000)
    error = (1 + shape) / np.sqrt(3 * np.sqrt(ratios.size))
    assert abs(pareto_smooth(ratios).pareto_k - shape) < 4 * error


def test_equal_ratios_and_a_cut_are_reliable():
    assert pareto_smooth(np.full(1000, 7.0)).sample_size == pytest.approx(1000)
    for kept in (50, 500, 1000):
        cut = pareto_smooth(np.where(np.arange(1000) < kept, 3.0, -np.inf))
        assert (cut.pareto_k, cut.sample_size) == (0, pytest.approx(kept))


@pytest.mark.parametrize(
    "ratios", [[0.0], [-np.inf] * 99, [np.inf] + [0] * 99, [0] + [np.nan] * 99, -1e3 * np.r_[:99]]
)
def test_ratios_that_say_nothing_are_never_trusted(ratios):
    smoothed = pareto_smooth(np.array(ratios))
    assert smoothed.pareto_k > pareto_k_limit(1e9)
    assert np.exp(smoothed.log_weights).sum() == pytest.approx(1)

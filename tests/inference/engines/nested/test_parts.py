"""The pieces of nested sampling, each against an exact answer."""

import numpy as np
import pytest

from minippl.inference.engines.nested import reservoir
from minippl.inference.engines.nested.clusters import bounding_ellipsoids
from minippl.inference.engines.nested.importance import reweight
from minippl.inference.engines.nested.proposal import fit_proposal
from minippl.inference.engines.nested.shrinkage import Shrinkage, final_levels, insertion_p_value

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def covered(points, centres, factors):
    white = np.linalg.solve(factors[:, None], (points - centres[:, None])[..., None])
    return (np.square(white).sum((2, 3)) <= 1).any(0)


def ring(rng, count):
    angle, radius = rng.uniform(0, 2 * np.pi, count), np.sqrt(rng.uniform(0.39**2, 0.4**2, count))
    return 0.5 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def test_ellipsoids_hug_a_ring_and_hold_points_that_they_have_not_seen():
    rng, area = np.random.default_rng(0), np.pi * (0.4**2 - 0.39**2)
    centres, factors, log_volumes = bounding_ellipsoids(ring(rng, 500), np.log(area), 1.2)
    assert np.exp(log_volumes) == pytest.approx(np.pi * np.linalg.det(factors))
    assert np.exp(log_volumes).sum() < 5 * area
    assert covered(ring(rng, 2000), centres, factors).mean() > 0.98


def test_a_mode_with_two_points_left_keeps_a_bound_of_its_own():
    rng = np.random.default_rng(0)
    points = np.concatenate([rng.uniform(0.2, 0.21, (200, 2)), rng.uniform(0.8, 0.801, (2, 2))])
    centres, factors, log_volumes = bounding_ellipsoids(points, np.log(1e-4), 1.2)
    assert np.exp(log_volumes).sum() < 2e-3
    assert covered(rng.uniform(0.8, 0.801, (100, 2)), centres, factors).all()


def test_the_volumes_error_is_that_of_simulated_shrinkages():
    rng, n_live = np.random.default_rng(0), 200
    heights = -50 * np.exp(-np.arange(2000) / n_live)
    ties = np.where(np.arange(2000) == 700, 150, 1)
    above = np.append(np.full(1999, n_live), 0)
    found = Shrinkage(np.column_stack([heights, ties, above]), heights)
    kept = np.cumprod(rng.beta(above[:-1], ties[:-1], (2000, 1999)), axis=1)
    log_z = np.log(-np.diff(kept, prepend=1, append=0) @ np.exp(heights))
    assert found.log_z_err == pytest.approx(log_z.std(), rel=4 / np.sqrt(2 * 2000))
    assert found.log_z == pytest.approx(log_z.mean(), abs=4 * log_z.std() / np.sqrt(2000))
    assert found.weights.sum() == pytest.approx(1)


def test_the_last_points_die_with_none_replaced():
    levels = final_levels(np.array([1.0, 1.0, 2.0, 2.0, 3.0]), threshold=1.0, ties=7)
    assert levels.tolist() == [[1, 7, 3], [2, 2, 1], [3, 1, 0]]


def test_the_insertion_test_is_quiet_on_uniform_ranks_and_sees_a_passing_fault():
    rng = np.random.default_rng(0)
    p_values = np.array([insertion_p_value(rng.random(4000), 200) for _ in range(400)])
    assert np.mean(p_values < 0.05) < 0.05 + 4 * np.sqrt(0.05 * 0.95 / 400)
    ranks = rng.random(4000)
    ranks[1000:1200] **= 2.5
    assert insertion_p_value(ranks, 200) < 1e-4


def test_the_reservoir_keeps_totals_without_bias():
    rng = np.random.default_rng(0)
    stream = np.column_stack([np.linspace(0, 1, 300), np.zeros(300), np.linspace(-4, 0, 300)])
    totals = []
    for _ in range(300):
        rows = reservoir.empty(1)
        for part in np.split(stream, 3):
            rows = reservoir.offer(rows, part, 100, rng)
        points, _, log_weights = reservoir.contents(rows, 100)
        totals.append(np.exp(log_weights) @ (points[:, 0] < 0.5))
    exact = np.exp(stream[:150, 2]).sum()
    assert abs(np.mean(totals) - exact) < 4 * np.std(totals) / np.sqrt(300) < 0.1 * exact


def test_the_mixture_draws_from_the_density_that_it_reports():
    rng = np.random.default_rng(0)
    points = (ring(rng, 1500) + np.array([0.4, 0])) % 1
    mixture = fit_proposal(points, np.zeros(1500), np.ones(1500), (0,), rng)
    draws = mixture.draw(rng, 100_000)
    on_ring = np.abs(np.linalg.norm((draws - [0.4, 0]) % 1 - 0.5, axis=1) - 0.395) < 0.005
    ratios = on_ring * np.exp(-mixture.evaluate(draws)[0]) / (np.pi * (0.4**2 - 0.39**2))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.02


def test_mass_that_the_proposal_never_reaches_is_put_back():
    # Z = 1, but a quarter of the posterior lies where the proposal has no density to speak of.
    values = np.arange(3000) * 1e-12
    shrinkage = Shrinkage(final_levels(values, -np.inf, 0), values)
    dead = np.where(np.arange(3000) % 4 == 0, 50.0, np.log(0.75))
    found = reweight(np.full(10_000, np.log(0.75)), dead, shrinkage)
    assert abs(found.log_z) < 0.002
    assert found.log_z_err == pytest.approx(np.sqrt(0.25 / 0.75 / 1000), rel=0.1)
    assert found.dead_weights.sum() == pytest.approx(0.25, abs=0.002)

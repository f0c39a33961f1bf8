"""Discrete latents inside others: species that exist, and then occupy sites."""

import itertools

import numpy as np
import pytest
from checks import assert_mean
from oracles import finite_differences
from scipy import stats

import minippl as mp

VISITS = 3
FOUND = np.array([[2, 0, 1], [0, 0, 0], [0, 1, 0], [0, 0, 0]])


def by_prior(exists, occupancy, detection, shape):
    present = mp.sample("present", mp.Bernoulli(exists[:, None] * occupancy), shape=shape)
    return present * detection


def by_likelihood(exists, occupancy, detection, shape):
    present = mp.sample("present", mp.Bernoulli(occupancy), shape=shape)
    return exists[:, None] * present * detection


@mp.model
def community(found, chance=by_prior):
    share, occupancy, detection = mp.sample("p", mp.Beta(2, 2), shape=3)
    exists = mp.sample("exists", mp.Bernoulli(share), shape=len(found))
    mp.deterministic("richness", exists.sum())
    mp.observe("y", mp.Binomial(VISITS, chance(exists, occupancy, detection, found.shape)), found)


def by_species(found, share, occupancy, detection):
    """The probability of each species' counts and of its existing, and that of its counts."""
    sites = [
        occupancy * stats.binom.pmf(y, VISITS, detection) + (1 - occupancy) * (y == 0)
        for y in found.flat
    ]
    existing = share * np.reshape(sites, found.shape + np.shape(share)).prod(axis=1)
    return existing, existing + np.multiply.outer(~found.any(axis=1), 1 - share)


@pytest.mark.parametrize("chance", [by_prior, by_likelihood])
def test_nuts_has_the_exact_posterior_of_a_community(chance):
    model, p = community(FOUND, chance), np.array([0.6, 0.3, 0.4])
    exact = np.log(by_species(FOUND, *p)[1]).sum() + stats.beta.logpdf(p, 2, 2).sum()
    assert model.log_prob({"p": p}) == pytest.approx(exact)

    fit = model.fit(seed=1, progress=False)
    assert fit.method == "nuts"
    grid = np.array([*itertools.product((np.arange(30) + 0.5) / 30, repeat=3)]).T
    existing, counts = by_species(FOUND, *grid)
    weights = counts.prod(axis=0) * stats.beta.pdf(grid, 2, 2).prod(axis=0)
    assert_mean(fit["p"][..., 1], np.average(grid[1], weights=weights), 0.01)
    assert_mean(fit["richness"], np.average((existing / counts).sum(axis=0), weights=weights), 0.03)
    assert fit["present"][..., FOUND > 0].all()

    # Each term is the probability of one count, given all the others.
    p, total = fit["p"][0, 0], 0.0
    for count in range(VISITS + 1):
        total += by_species(np.array([[0, count, 0]]), *p)[1][0]
    exact = np.log(by_species(FOUND, *p)[1][2] / total)
    assert fit.log_likelihood()["y"][0, 0, 2, 1] == pytest.approx(exact)


def test_the_gradient_is_finite_where_a_state_is_impossible():
    target, x = community(FOUND).target().for_gradient(), np.array([0.3, -0.5, 0.1])
    slopes = finite_differences(target.logp, x)
    np.testing.assert_allclose(target.logp_and_grad(x)[1], slopes, rtol=1e-6)


def test_engines_that_ran_it_before_keep_their_coordinates():
    assert community(FOUND).target().dim == 3 + FOUND.size


def test_three_levels_with_a_row_for_each_inner_element_are_summed_out():
    site_of, species_of = np.array([0, 0, 1, 2, 2]), np.array([0, 0, 1])
    y = np.array([0.1, 2.0, 1.2, -0.4, 3.1])

    @mp.model
    def levels():
        top = mp.sample("top", mp.Bernoulli(0.4), shape=2)
        middle = mp.sample("middle", mp.Bernoulli(0.2 + 0.5 * top[species_of]))
        low = mp.sample("low", mp.Bernoulli(0.1 + 0.7 * middle[site_of]))
        mp.observe("y", mp.Normal(mp.sample("size", mp.Normal()) * low), y)

    states = np.array([*itertools.product((0, 1), repeat=10)])
    top, middle, low = np.split(states, [2, 5], axis=1)
    chances = np.hstack(
        [0 * top + 0.4, 0.2 + 0.5 * top[:, species_of], 0.1 + 0.7 * middle[:, site_of]]
    )
    each = stats.bernoulli.pmf(states, chances).prod(axis=1) * stats.norm.pdf(y, 2 * low).prod(
        axis=1
    )
    assert levels().log_prob({"size": 2}) == pytest.approx(np.log(each.sum() * stats.norm.pdf(2)))


def test_a_community_passes_calibration():
    options = {"chains": 1, "warmup": 150, "draws": 200}
    assert mp.calibrate(community(FOUND), simulations=20, seed=1, progress=False, **options)

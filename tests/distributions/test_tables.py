"""Compiled quantiles, which come from tables, equal those that SciPy finds by a search."""

import numpy as np
import pytest

import minippl as mp

PROBABILITIES = np.concatenate(
    [np.geomspace(1e-60, 0.5, 300), np.linspace(0.01, 0.99, 300), 1 - np.geomspace(1e-15, 0.5, 100)]
)


@pytest.mark.parametrize(
    "dist",
    [
        mp.Gamma([0.3, 3, 500], 2),
        mp.Gamma(0.001, 1),
        mp.InverseGamma(3, 2),
        mp.Beta([0.5, 30], [2, 200]),
        mp.StudentT(3, 0, 1),
    ],
    ids=lambda dist: dist.family,
)
def test_a_prior_transform_keeps_its_digits(dist):
    target = mp.model(lambda: mp.sample("x", dist))().target()
    u = np.repeat(PROBABILITIES[:, None], target.cube_dim, axis=1)
    found = target.prior_transform(u)["x"].reshape(u.shape)
    np.testing.assert_allclose(found, dist.icdf(u), rtol=1e-11)


def test_a_quantile_keeps_its_gradient():
    dist = mp.Gamma(3, 2)
    model = mp.model(lambda: mp.factor("q", dist.icdf(mp.sample("u", mp.Flat()))))()
    for u in (1e-30, 0.3, 0.9):
        slope = model.target().logp_and_grad([u])[1][0]
        assert slope == pytest.approx(np.exp(-dist.log_prob(dist.icdf(u))), rel=1e-9)

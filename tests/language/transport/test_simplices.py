"""Probabilities with a sparse Dirichlet prior."""

import numpy as np
import pytest
from checks import assert_log_z, assert_mean
from oracles import finite_differences
from scipy import special, stats

import minippl as mp

SPARSE = 0.005
COUNTS = np.array([[10, 5, 0, 0], [0, 0, 15, 0], [1, 0, 7, 7]])


@mp.model
def shares(concentration=SPARSE):
    mp.sample("other", mp.Normal())
    p = mp.sample("p", mp.Dirichlet(np.full(4, concentration)), shape=COUNTS.shape)
    mp.observe("y", mp.Multinomial(15, p), COUNTS)


def test_the_map_is_a_change_of_variables():
    target, rng = shares().target(), np.random.default_rng(1)
    transport, x = target.transport(), 3 * rng.normal(size=(4, target.dim))
    parameters = transport.fit(x, rng)
    z = transport.inverse(parameters, x)
    back, log_jacobians = transport.forward(parameters, z)
    np.testing.assert_allclose(back, x, atol=1e-12)
    jacobian = finite_differences(lambda own: transport.forward(parameters, own[None])[0][0], z[0])
    assert log_jacobians[0] == pytest.approx(np.linalg.slogdet(jacobian)[1])
    found = transport.bind(parameters)(z[0])
    assert found[0] == pytest.approx(target.logp(x[0]) + log_jacobians[0])


def test_a_sparse_posterior_is_sampled_without_divergences():
    fit = shares().fit(draws=1000, seed=1, progress=False)
    assert not fit.stats["diverging"].any() and not fit.warnings
    assert_mean(fit["p"][..., 0, 0], (10 + SPARSE) / (15 + 4 * SPARSE), 0.004)
    # Many of these probabilities are too small for a float, but their logs are in the coordinates.
    logs = mp.distributions.constraints.ZeroSum().constrain(fit.unconstrained[..., 1:4], (4,))[0]
    exact = special.digamma(SPARSE) - special.digamma(10 + SPARSE)
    assert_mean(logs[..., 2] - logs[..., 0], exact, 6)


def test_the_evidence_of_a_sparse_prior_is_exact():
    exact = stats.dirichlet_multinomial.logpmf(COUNTS, np.full(4, SPARSE), 15).sum()
    assert_log_z(shares().evidence("bridge", seed=1, progress=False), exact, 0.03)


def test_a_prior_that_is_not_sparse_keeps_its_coordinates():
    assert "p" not in shares(1.0).target().transport().variables


@pytest.mark.slow
def test_a_sparse_prior_passes_calibration():
    @mp.model
    def labels():
        p = mp.sample("p", mp.Dirichlet(np.full(3, 0.03)))
        mp.observe("y", mp.Categorical(p), np.zeros(10))

    assert mp.calibrate(labels(), simulations=20, seed=1, progress=False, chains=1, draws=200)

"""The line that is suggested for a centred variable runs when pasted, and is the same model."""

import runpy

import numpy as np
import pytest

import minippl as mp

SOURCE = """
import numpy as np
import minippl as mp

@mp.model
def hierarchy(names=["a", "b", "c"], county=np.array([0, 1, 0]), nu=4):
    mu = mp.sample("mu", mp.Normal(0, 1))
    tau = mp.sample("tau", mp.HalfNormal(1))
    m = mp.sample("county mean", mp.Normal(0, 1), shape=2)
    prior = mp.Laplace(mu, tau)
    name = "theta"
    {}
"""
WITH_PLAIN_NAMES = [
    'theta = mp.sample("theta", mp.Normal(mu, tau), dims={"school": names})',
    'theta = mp.sample("theta", mp.StudentT(nu, 0, 2 * np.sqrt(tau)), shape=3)',
    'theta = mp.sample("theta", mp.LogNormal(mu + np.arange(3), tau))',
    'theta = mp.sample("theta", prior, dims={"school": names, "year": [2020, 2021]})',
]
WITH_OTHER_NAMES = [
    'effects = 2 * mp.sample(name, mp.Normal(m[county], tau + 1), dims={"school": names})',
    'return mp.sample("theta", mp.Cauchy(scale=mp.sample("s", mp.HalfNormal(1))), len(names))',
    'e = mp.sample(\n"theta",  # a comment\nmp.Normal(m[0], tau),\ndims={"school": names})',
]


def from_file(source, folder):
    path = folder / f"model{len(list(folder.iterdir()))}.py"
    path.write_text(source, encoding="utf-8")
    return runpy.run_path(str(path))["hierarchy"]()


def from_text(source, folder):
    exec(source, namespace := {})
    return namespace["hierarchy"]()


@pytest.mark.parametrize(
    ("statement", "build"),
    [(x, from_file) for x in WITH_PLAIN_NAMES + WITH_OTHER_NAMES]
    + [(x, from_text) for x in WITH_PLAIN_NAMES],
)
def test_the_suggested_line_gives_the_same_model(statement, build, tmp_path):
    centred = build(SOURCE.format(statement), tmp_path)
    pasted = build(SOURCE.format(centred.description.centred["theta"][1]), tmp_path)
    assert not pasted.description.centred
    dims = centred.description.dims.get("theta")
    assert pasted.description.dims.get("theta") == pasted.description.dims.get("theta_raw") == dims
    for dim in dims or ():
        assert np.array_equal(pasted.description.coords[dim], centred.description.coords[dim])
    before, after = (model.prior_predictive(5, seed=1)["theta"] for model in (centred, pasted))
    assert after == pytest.approx(before)


def test_a_family_of_ones_own_is_not_taken_for_ours():
    class Normal(mp.Distribution):
        params = {"loc": mp.constraints.real, "scale": mp.constraints.positive}  # noqa: RUF012

        def logp(self, x):
            return -self.scale * np.abs(x - self.loc) + np.log(self.scale / 2)

    model = mp.model(lambda: mp.sample("x", Normal(0, mp.sample("rate", mp.Gamma(2, 1)))))()
    assert not model.description.centred

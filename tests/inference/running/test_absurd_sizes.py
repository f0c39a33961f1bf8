"""A size that cannot be run is refused at once, by its option's name."""

import subprocess
import sys

import pytest

import minippl as mp


@mp.model
def normal(dim=2):
    mp.observe("y", mp.Normal(mp.sample("x", mp.Normal(), shape=dim).sum(), 1), 0.5)


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        ("nuts", "chains", 10**9),
        ("nuts", "warmup", 10**12),
        ("nuts", "draws", 10**12),
        ("nuts", "thin", 10**12),
        ("nuts", "ess", 10**12),
        ("nuts", "threads", 10**9),
        ("hmc", "n_steps", 10**12),
        ("fd-hmc", "n_steps", 10**12),
        ("kmc", "warmup", 10**11),
        ("laplace", "chains", 10**9),
        ("laplace", "draws", 10**12),
        ("pathfinder", "ess", 10**12),
        ("nested", "runs", 10**9),
        ("nested", "n_live", 10**10),
        ("nested", "batch_size", 10**12),
        ("nested", "importance_draws", 10**12),
        ("nested", "slices", 10**12),
        ("bridge", "proposals", 10**12),
    ],
)
def test_an_absurd_count_is_named(method, option, value):
    with pytest.raises(mp.ModelError, match=option):
        normal().fit(method=method, **{option: value})


def test_absurd_predictions_are_named():
    with pytest.raises(mp.ModelError, match="draws=1,000,000,000,000"):
        normal().fit(seed=1).predict(draws=10**12)


def test_absurd_starts_are_named():
    with pytest.raises(mp.ModelError, match="starts=1,000,000,000"):
        normal().optimize(starts=10**9)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"mass_matrix": "dense"}, "mass_matrix='dense'"),
        ({"method": "laplace"}, "pathfinder"),
        ({"method": "kmc", "warmup": 5}, "method='kmc'"),
        ({"method": "fd-hmc"}, "method='fd-hmc'"),
        ({"method": "hessian-hmc", "directions": 10**5}, "directions="),
    ],
)
def test_a_huge_dense_matrix_is_named(options, named):
    with pytest.raises(mp.ModelError, match=named):
        normal(100_000).fit(chains=1, draws=1, **options)


def test_an_endless_scan_is_named():
    @mp.model
    def endless():
        mp.scan(lambda x, _: (x / 2, None), mp.sample("x", mp.Normal()), length=10**12)

    with pytest.raises(mp.ModelError, match="length=1,000,000,000,000"):
        endless()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_limit_on_the_address_space_counts():
    code = (
        "import resource; from minippl.limits import check_memory;"
        "resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9));"
        "check_memory(1.1e9, 'It')"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "there are 1.0 GB" in ended.stderr


@pytest.mark.parametrize("method", ["nuts", "hmc"])
def test_a_dense_metric_is_named_before_the_draws_that_do_not_fit_either(method):
    with pytest.raises(mp.ModelError, match="mass_matrix='dense'"):
        normal(100_000).fit(method=method, mass_matrix="dense", draws=10**6)

"""Spare threads share a gradient's large loops and leave the draws alone. BLAS gets only one."""

import threading

import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from inference.running.marks import may_diverge, too_short
from threadpoolctl import threadpool_info, threadpool_limits

import minippl as mp
from minippl.inference.running import session
from minippl.jit.blas import one_blas_thread

# Ten iterations of short trees do not reach the posterior.
unfinished = pytest.mark.filterwarnings("ignore:.*(max_tree_depth=3|far below the others)")
pytestmark = [too_short, may_diverge, unfinished]


@mp.model
def logistic(design, group, y):
    beta = mp.sample("beta", mp.Normal(0, 1), shape=design.shape[1])
    level = mp.sample("level", mp.Normal(0, 1), shape=5)
    mp.observe("y", mp.Bernoulli(logits=design @ beta + level[group]), y)


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(1)
    return logistic(rng.normal(size=(15_003, 37)), *rng.integers([[5], [2]], size=(2, 15_003)))


def short_fit(model, **options):
    lengths = {"warmup": 10, "draws": 10, "max_tree_depth": 3, "transport": False}
    return model.fit(seed=1, progress=False, **lengths, **options)


def blas_threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture
def while_running(monkeypatch):
    """The number of helpers and of BLAS's threads, each time that chains are set to work."""
    seen, work = [], session.Scheduler.work

    def watched(*args):
        seen.append(
            (sum(x.name == "minippl-helper" for x in threading.enumerate()), blas_threads())
        )
        work(*args)

    monkeypatch.setattr(session.Scheduler, "work", watched)
    return seen


@pytest.mark.parametrize(("chains", "threads"), [(1, 3), (2, 4)])
def test_the_draws_do_not_depend_on_the_threads(model, chains, threads, while_running):
    alone, helped = (short_fit(model, chains=chains, threads=count) for count in (1, threads))
    np.testing.assert_array_equal(alone.unconstrained, helped.unconstrained)
    assert while_running[0][0] == 0
    assert while_running[-1][0] == threads - chains
    assert "minippl-helper" not in {x.name for x in threading.enumerate()}


def test_helpers_also_share_the_search_for_a_cause(model, monkeypatch):
    names = []

    def inspect_density(*_, **__):
        names.extend(x.name for x in threading.enumerate())
        raise LookupError

    monkeypatch.setattr("minippl.inference.running.inspection.inspect_density", inspect_density)
    with pytest.raises(LookupError):
        short_fit(model, chains=1, threads=2)
    assert "minippl-helper" in names


def test_blas_has_one_thread_during_a_fit_and_its_own_afterwards(model, while_running):
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        short_fit(model, chains=1)
        assert while_running[-1][1] <= {1}
        assert blas_threads() == before


def test_runs_that_overlap_restore_blas_once():
    with threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() <= {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


@pytest.mark.parametrize("threads", [0, -1, 1.5, "all"])
def test_a_bad_number_of_threads_is_refused(model, threads):
    with pytest.raises(mp.ModelError, match="threads"):
        short_fit(model, threads=threads)

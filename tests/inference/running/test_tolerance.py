"""`tolerance=`: how it reaches an engine, and what is said when it is not met."""

import dataclasses
import math

import numpy as np
import pytest
from inference.engines.cubes import evidence, one_mean

import minippl as mp
from minippl.inference import registry


def _advance(chain, state, _calls):
    wanted = 4 if chain.tolerance is None else math.ceil(chain.tolerance**-2 - 1e-9)
    state["n_evals"] = np.array(min(wanted, chain.max_evals or wanted))
    state["done"] = np.array(True)
    return {}


def _finish(_chain, state, _records):
    points = np.linspace(0.1, 0.9, 200)[:, None]
    return mp.Estimate(0.0, state["n_evals"] ** -0.5, True, points, np.full(200, -math.log(200)))


@pytest.fixture
def counting(monkeypatch):
    """Makes `method="counting"` an engine whose error is one over the root of its calls."""

    def install(**fields):
        start = {"n_evals": np.array(0), "done": np.array(False)}
        engine = mp.Integrator("counting", lambda _: dict(start), _advance, _finish, **fields)
        monkeypatch.setitem(registry._registered, engine.name, engine)

    return install


def test_runs_share_the_tolerance(counting):
    counting(meets_tolerance=True)
    found = evidence(one_mean(), "counting", tolerance=0.1, runs=4)
    assert (found.n_evals, found.log_z_err) == (100, pytest.approx(0.1))


def test_a_checkpoint_goes_on_to_a_smaller_tolerance(counting, tmp_path):
    counting(meets_tolerance=True)
    for tolerance in 0.1, 0.05:
        found = evidence(one_mean(), "counting", tolerance=tolerance, checkpoint=tmp_path / "run")
        assert found.log_z_err == pytest.approx(tolerance)


def test_a_budget_that_ends_first_is_reported(counting):
    counting(meets_tolerance=True)
    with pytest.warns(mp.InferenceWarning, match="above tolerance=0.1: it stopped at max_evals=25"):
        evidence(one_mean(), "counting", tolerance=0.1, max_evals=25)


def test_an_engine_that_knows_no_tolerance_warns_only_if_it_falls_short(counting):
    counting()
    assert evidence(one_mean(), "counting", tolerance=0.6).n_evals == 4
    with pytest.warns(mp.InferenceWarning, match="cannot work to a tolerance"):
        evidence(one_mean(), "counting", tolerance=0.1)


def test_an_engine_keeps_its_own_option_of_that_name(counting):
    counting(options=dataclasses.make_dataclass("Options", [("tolerance", str, "tight")]))
    assert evidence(one_mean(), "counting", tolerance="loose").options["tolerance"] == "loose"


@pytest.mark.parametrize("tolerance", [0, -0.1, math.nan, math.inf, "0.1", True])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(mp.ModelError, match="tolerance must be a number above 0"):
        evidence(one_mean(), tolerance=tolerance)

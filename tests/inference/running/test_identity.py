"""Stored work knows its model through rounding and new formulas, and refuses any other."""

import dataclasses

import numpy as np
import pytest
from inference.running.marks import too_short
from inference.running.toys import WALK, Counted, simulated

import minippl as mp
from minippl.inference.running.format_1 import is_same_function
from minippl.inference.running.identity import numbers_in
from minippl.target import PythonFunction

pytestmark = too_short

T = np.arange(30) / 4
FACTOR = np.linalg.cholesky(np.exp(-0.5 * (T[:, None] - T) ** 2) + 1e-4 * np.eye(30))
ROUNDING = 1 + 1e-12 * np.cos(np.arange(30))
DATA = {"level": 0.0}


@pytest.fixture
def run(tmp_path):
    def run(model, **settings):
        common = {"chains": 2, "warmup": 10, "draws": 20, "seed": 1, "scale": 0.1}
        return model.fit(WALK.name, checkpoint=tmp_path / "run", **common | settings)

    return run


@mp.model
def process(factor=FACTOR, y=T / 8, limit=5.0, family=mp.Normal, boxed=False):
    z = mp.sample("z", mp.Normal(0, 1), shape=30)
    mp.factor("cap", np.where(z[0] > limit, -1.0, 0.0))
    mean = mp.blackbox(np.matmul, shape=30)(factor, z) if boxed else factor @ z
    mp.observe("y", family(mean, 1.0), y)


@pytest.mark.parametrize("boxed", [False, True])
def test_rounding_is_no_change(run, boxed):
    first = run(process(boxed=boxed))
    longer = run(process(FACTOR * ROUNDING, np.nextafter(T / 8, 9), boxed=boxed), draws=30)
    np.testing.assert_array_equal(longer["z"][:, :20], first["z"])


def test_another_spelling_of_a_formula_is_no_change(run, monkeypatch):
    first, logp = run(process()), mp.Normal.logp
    monkeypatch.setattr(mp.Normal, "logp", lambda self, x: (logp(self, x) + 1) - 1)
    np.testing.assert_array_equal(run(process())["z"], first["z"])


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"factor": FACTOR + 1e-3 * (np.arange(900).reshape(30, 30) == 465)}, "likelihood of 'y'"),
        ({"y": T[[1, 0, *range(2, 30)]] / 8}, "data of 'y'"),
        ({"family": mp.Laplace}, "likelihood of 'y'"),
        ({"limit": 6.0}, "factor 'cap'"),  # no draw and no fixed point is near either limit
    ],
)
def test_a_small_change_is_refused_by_name(run, change, part):
    run(process())
    with pytest.raises(mp.ModelError, match=f"run: the {part} changed"):
        run(process(**change))


def test_a_solvers_own_error_is_no_change_and_its_equation_is(run):
    @mp.model
    def decay(rtol=1e-6, inflow=0.1):
        rate = mp.sample("rate", mp.LogNormal(1, 0.5))
        level = mp.odeint(lambda _, y: inflow - rate * y, np.ones(1), T[:4], rtol=rtol)
        mp.observe("y", mp.Normal(level[:, 0], 0.01), [1.0, 0.5, 0.3, 0.2])

    run(decay(rtol=1e-9))
    assert run(decay(), draws=30).complete
    with pytest.raises(mp.ModelError, match="the likelihood of 'y' changed"):
        run(decay(inflow=0.1001))


def test_data_in_tiny_units_are_told_apart(run):
    run(process(y=1e-20 * T))
    with pytest.raises(mp.ModelError, match="the data of 'y' changed"):
        run(process(y=2e-20 * T))


def reads_a_global(x, rng=None):
    return -np.sum((x - DATA["level"]) ** 2) + (0 if rng is None else rng.normal(-0.005, 0.1))


@pytest.mark.parametrize("noisy", [False, True])
def test_data_that_a_black_box_reads_are_seen(run, noisy, monkeypatch):
    model = simulated(reads_a_global, noisy=noisy)
    run(model)
    assert run(model, draws=30).complete
    monkeypatch.setitem(DATA, "level", 0.1)
    with pytest.raises(mp.ModelError, match="a black box's code or the data that it reads changed"):
        run(model)


def test_an_evidence_and_a_saved_fit_see_them_too(tmp_path, monkeypatch):
    model = simulated(reads_a_global)
    settings = {"n_live": 30, "max_evals": 200, "seed": 1, "checkpoint": tmp_path / "run"}
    with pytest.warns(mp.InferenceWarning, match="incomplete"):
        model.evidence(**settings)
    model.fit("rwmh", warmup=20, draws=20, seed=1).save(tmp_path / "fit.nc")
    monkeypatch.setitem(DATA, "level", 0.1)
    with pytest.raises(mp.ModelError, match="log likelihood at a stored point"):
        model.evidence(**settings)
    with pytest.raises(mp.ModelError, match="log density at a stored point"):
        model.evidence("bridge", fit=mp.load(tmp_path / "fit.nc"))


def test_a_black_box_that_jitters_is_not_taken_for_another(run):
    jitter = np.random.default_rng(1)
    model = simulated(lambda x: -x @ x + 1e-3 * jitter.normal())
    run(model)
    assert run(model, draws=30).complete


def test_a_black_box_pays_nothing_to_be_saved_or_looked_at(run, tmp_path):
    density = Counted()
    fit = run(simulated(density))
    fit.save(tmp_path / "fit.nc")
    run(simulated(density), max_evals=0)
    assert density.calls == fit.n_evals


def test_an_engines_own_function_is_not_asked_of_the_model(run):
    def advance(chain, state, n):
        chain.functions.setdefault("own", PythonFunction(lambda _: 1e9, 2, 1))
        chain.function("own")(state["x"])
        return WALK.advance(chain, state, n)

    mp.register_engine(dataclasses.replace(WALK, advance=advance))
    run(simulated(Counted()))
    assert run(simulated(Counted()), draws=30).complete


def test_a_model_that_cannot_run_here_is_resumed_with_a_warning(run):
    run(simulated(Counted()))
    with pytest.warns(mp.InferenceWarning, match="cannot show whether the model.*ZeroDivision"):
        assert run(simulated(Counted(1, lambda: 1 / 0))).complete


def test_the_numbers_in_a_function_are_the_same_in_every_python():
    def proposal(x, rng, width=0.5):
        return x[1:3] + rng.normal(0, 5) * width * 1000 - 5 + -2.5

    assert numbers_in(proposal) == ["1", "3", "0", "5", "1000", "-2.5", "0.5"]

    def each_shifted(values):
        return [0.3 * x for x in values[2:]]

    assert numbers_in(each_shifted) == ["0.3", "2"]


@pytest.mark.parametrize(
    ("stored", "is_same"),
    [
        ("f with constants ()", True),
        ("f with constants (2, True, 0.3)", True),
        ("f with constants (0.4)", False),
        ("g with constants (0.3, 2)", False),
        ("f with the numbers (2)", False),
    ],
)
def test_a_released_checkpoint_knows_a_function_whichever_python_wrote_it(stored, is_same):
    now = "function f with the numbers (0.3, 2)"
    assert is_same_function(f"function {stored}", now) == is_same

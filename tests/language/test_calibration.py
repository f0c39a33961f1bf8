import dataclasses

import numpy as np
import pytest

import minippl as mp
from minippl.inference import registry


@mp.model
def counts():
    mp.sample("unused", mp.Normal(0, 1))
    mp.observe("k", mp.Poisson(mp.sample("rate", mp.Gamma(3, 1))), np.arange(12))


@pytest.mark.slow
def test_a_correct_engine_passes():
    result = mp.calibrate(counts(), simulations=100, seed=1, draws=200)
    assert result.passed
    assert result.ranks["rate"].shape == (100,)
    assert "passed" in repr(result)


def test_a_planted_bias_is_pinned_on_its_variable(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    nuts = registry.find_engine("nuts")

    def shifted(chain, state, n):
        block = nuts.advance(chain, state, n)
        return {**block, "x": block["x"] + [0, 0.15]}

    mp.register_engine(dataclasses.replace(nuts, name="shifted", advance=shifted))
    with pytest.warns(mp.InferenceWarning, match="for 'rate', draws are too high"):
        result = mp.calibrate(counts(), "shifted", simulations=60, seed=1, draws=200)
    assert "unused" not in result.failed


def test_a_likelihood_that_cannot_be_simulated_is_refused():
    model = mp.model(lambda: mp.factor("fit", -(mp.sample("x", mp.Normal(0, 1)) ** 2)))()
    with pytest.raises(mp.ModelError, match="the factor 'fit'"):
        mp.calibrate(model)


def test_a_model_without_data_can_be_calibrated():
    @mp.model
    def blank():
        mean = mp.sample("mu", mp.Normal(0, 1)) + np.zeros(3)
        mp.deterministic("total", np.sum(mp.observe("y", mp.Normal(mean, 1), None)))

    assert mp.calibrate(blank(), simulations=20, seed=1, progress=False, draws=100)

import cloudpickle
import numpy as np
import pytest

from minippl.errors import ModelError
from minippl.inference.function_target import FunctionTarget


def test_functions_survive_pickling():
    target = FunctionTarget(2, lambda x: -x @ x, lambda x: -2 * x, np.sum, lambda u: 10 * u)
    target.logp([0, 0])
    target = cloudpickle.loads(cloudpickle.dumps(target))
    value, gradient = target.logp_and_grad([1, 2])
    assert (value, list(gradient)) == (-5, [-2, -4])
    assert target.log_likelihood([0.1, 0.2]) == 3
    assert np.array_equal(target.prior_transform(np.ones((3, 4, 2)))["x"], np.full((3, 4, 2), 10))


def test_a_missing_function_is_named():
    target = FunctionTarget(1, np.sum)
    assert target.has("logp") and not target.has("log_likelihood")
    with pytest.raises(ModelError, match="no grad="):
        target.bind("logp_and_grad")


def test_noise_comes_from_the_given_generator():
    target = FunctionTarget(1, lambda x, rng: rng.random(), noisy=True)
    assert target.bind("logp", np.random.default_rng(1))([0]) == np.random.default_rng(1).random()


def test_unconstrain_checks_names_and_shapes():
    target = FunctionTarget(2, np.sum)
    assert list(target.unconstrain({"x": 3})) == [3, 3]
    assert list(target.unconstrain({}, fill=np.array([1.0, 2.0]))) == [1, 2]
    for values in ({"y": 1}, {"x": [1, 2, 3]}, {}):
        with pytest.raises(ModelError, match=r"'x'|'y'"):
            target.unconstrain(values)

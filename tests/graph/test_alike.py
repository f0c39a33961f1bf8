"""Elements with equal formulas have equal keys, and no others do."""

import numpy as np

from minippl.graph.alike import formula_keys
from minippl.graph.interpreter import evaluate
from minippl.graph.node import placeholder
from minippl.graph.traced import Traced


def test_keys_are_equal_just_where_the_values_are_equal_by_design():
    source = placeholder((3,))
    own = Traced(source)[[0, 1, 0, 2, 0, 1]] * np.array([2.0, 2.0, 2.0, 2.0, 3.0, 2.0])
    whole = np.stack([np.exp(own), 1 - own, own - 3], axis=-1)
    whole = whole / whole.sum(axis=-1, keepdims=True)
    keys = formula_keys(whole.node).ravel()
    values = evaluate([whole.node], {source: np.array([0.3, -0.7, 1.1])})[0].ravel()
    np.testing.assert_array_equal(np.equal.outer(keys, keys), np.equal.outer(values, values))
    assert len(set(keys)) == 12


def test_elements_of_an_unknown_operation_all_differ():
    assert len(set(formula_keys(np.sort(Traced(placeholder((4,)))).node))) == 4

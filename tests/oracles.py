"""One function of arrays, computed by NumPy, by autograd and by native code."""

import numpy as np

from minippl.backends.autograd import AutogradProgram
from minippl.backends.native.program import NativeProgram
from minippl.graph import Traced
from minippl.graph.node import placeholder
from minippl.graph.traced import as_node


def finite_differences(f, x, step=1e-6):
    return np.array([(f(x + h) - f(x - h)) / (2 * step) for h in step * np.eye(x.size)])


def run_native(function, *arrays):
    inputs = [placeholder(np.shape(x)) for x in arrays]
    output = as_node(function(*map(Traced, inputs)))
    flat = np.concatenate([np.ravel(x) for x in arrays])
    return NativeProgram(inputs, [output]).bind()(flat).reshape(output.shape)


def check_backends(function, *arrays, rtol=1e-9, slope_rtol=None, differences=True):
    """The value is NumPy's, and the gradient of a weighted sum is the same by every route."""
    with np.errstate(all="ignore"):
        expected = np.asarray(function(*[np.array(x)[()] for x in arrays]), dtype=float)
    inputs = [placeholder(np.shape(x)) for x in arrays]
    output = as_node(function(*map(Traced, inputs)))
    assert output.shape == expected.shape
    weights = np.cos(np.arange(1, expected.size + 1)).reshape(expected.shape)
    scalar = np.sum(Traced(output) * weights).node
    flat = np.concatenate([np.ravel(x) for x in arrays]).astype(float)

    native = NativeProgram(inputs, [scalar, output], scalar).bind()
    oracle = AutogradProgram(inputs, [scalar, output], scalar).bind()(flat)
    native(flat[::-1] + 0.1)  # whatever this leaves in the workspace must not matter
    found, cut = native(flat), 1 + expected.size
    for out in found, oracle:
        assert_close(out[1:cut], expected.ravel(), rtol)
    if not np.isfinite(expected).all():
        return
    assert_close(found[cut:], oracle[cut:], slope_rtol or 100 * rtol)
    if differences:
        assert_close(found[cut:], finite_differences(lambda x: native(x)[0], flat), 2e-5)


def assert_close(found, expected, rtol):
    """Relative to the largest element, which is what rounding in a sum is relative to."""
    scale = np.max(np.abs(expected), initial=1e-3, where=np.isfinite(expected))
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol * scale)


def value_and_gradient(function, size, program=NativeProgram):
    """A scalar function of a vector, as one that gives its value and then its gradient."""
    point = placeholder((size,))
    scalar = as_node(function(Traced(point)))
    return program([point], [scalar], scalar).bind()


def inverse_mass_matrix(metric):
    """A Hamiltonian metric as a matrix: what the sampler takes the posterior's covariance to be."""
    axes = metric.axes[: metric.rank, : metric.dim]
    weights = metric.stretches[: metric.rank] ** 2 - 1
    return np.diag(metric.scales[: metric.dim] ** 2) + (axes.T * weights) @ axes

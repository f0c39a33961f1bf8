"""Entries and densities behave alike, whether the builder compiled them or plain njit did."""

import gc
import sys
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest

from minippl.jit import loader
from minippl.target import PythonFunction

SOURCE = """
import math
from typing import NamedTuple

from minippl.jit.dialect import (
    Density, Floats, Ints32, Matrix, Pointer, density, entry, evaluate, kernel, view
)


class Span(NamedTuple):
    first: int
    last: int


class Batch(NamedTuple):
    points: Matrix
    span: Span
    weight: float
    negate: bool


@kernel
def twice(x):
    return 2 * x


@entry
def total(model: Density, batch: Batch, out: Floats) -> float:
    result = 0.0
    for i in range(batch.span.first, batch.span.last):
        evaluate(model, batch.points[i], out)
        result += batch.weight * out[0]
    return -result if batch.negate else result


@entry
def is_finite(x: float) -> bool:
    return math.isfinite(x)


@density
def shuffled(model: Density, order: Ints32, work: Floats, x: Pointer, out: Pointer) -> None:
    for i in range(len(order)):
        work[i] = view(x, len(order))[order[i]]
    evaluate(model, work, out)
    out[0] = twice(out[0])
"""


def package_with(source, folder, name):
    (folder / name).mkdir()
    (folder / name / "__init__.py").touch()
    (folder / name / "toy.py").write_text(source)
    return import_module(name).__name__


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernels")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("MINIPPL_CACHE_DIR", str(folder / "cache"))
        yield folder


@pytest.fixture(scope="module", params=["built", "plain"])
def toy(request, folder):
    source = SOURCE
    if request.param == "plain":
        # What a new numba would do: an internal that only the builder uses has gone.
        source += "import sys\nif sys.argv[0].endswith('builder.py'):\n    sys.gone_from_numba\n"
    package = package_with(source, folder, f"{request.param}_kernels")
    library = loader.load(package, "toy")
    assert (f"{package}.toy" in sys.modules) == (request.param == "plain")
    return library


def linear():
    return PythonFunction(lambda x: x @ [1.0, 10.0], 2, 1)


def batch_of(points, first=0, negate=False):
    span = SimpleNamespace(last=len(points), first=first)
    return SimpleNamespace(negate=negate, weight=0.5, span=span, points=np.array(points))


def swapped(toy, model):
    return toy.shuffled.bind(2, 1, model, np.array([1, 0], np.int32), np.empty(2))


def test_named_tuples_are_passed_by_name(toy):
    points = [[9.0, 9.0], [1.0, 2.0], [3.0, 4.0]]
    assert toy.total(linear(), batch_of(points, 1), np.empty(1)) == 32
    assert toy.total(linear(), batch_of(points, 2, negate=True), np.empty(1)) == -21.5


def test_infinities_and_nan_keep_their_meaning(toy):
    assert [toy.is_finite(x) for x in (1.0, np.inf, -np.inf, np.nan)] == [True, False, False, False]


def test_an_array_of_the_wrong_kind_is_refused(toy):
    with pytest.raises(TypeError, match=r"float64:2 as batch\.points"):
        toy.total(linear(), batch_of([[1, 2]]), np.empty(1))
    with pytest.raises(TypeError, match="3 arguments, not 1"):
        toy.total(linear())


def test_a_density_keeps_its_arguments_alive_and_can_be_nested(toy):
    once = swapped(toy, linear())
    again = swapped(toy, swapped(toy, linear()))
    gc.collect()
    assert once([1.0, 2.0]) == 24
    assert once.batch(np.array([[1.0, 2.0], [3.0, 4.0]])).tolist() == [[24], [68]]
    assert again([1.0, 2.0]) == 84
    assert toy.total(again, batch_of([[1.0, 2.0]]), np.empty(1)) == 42


def test_the_failure_of_an_inner_density_is_raised_once(toy):
    model = PythonFunction(lambda x: {1.0: 5.0}[x[0]], 2, 1)
    outer = swapped(toy, swapped(toy, model))
    with pytest.raises(KeyError):
        outer([2.0, 0.0])
    with pytest.raises(KeyError):
        toy.total(outer, batch_of([[2.0, 0.0]]), np.empty(1))
    assert outer.failure is None
    assert outer([1.0, 0.0]) == 20
    assert outer.events is model.events


def test_plain_njit_takes_over_with_a_notice(folder, monkeypatch, capsys):
    source = "from minippl.jit.dialect import entry\n@entry\ndef one() -> int:\n    return 1\n"
    monkeypatch.setattr(sys, "executable", str(folder / "no python"))
    assert loader.load(package_with(source, folder, "unbuilt_kernels"), "toy").one() == 1
    assert "njit compiled them" in capsys.readouterr().err

"""Results can be printed whatever the encoding of the standard output."""

import io
import sys

import numpy as np
import pytest

import minippl as mp
from minippl.results.text import with_error, wrapped


@mp.model
def grid():
    mp.sample("σ", mp.Normal(0, 1), shape=(2, 3))


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", ["2 × 3", "σ[0", "1.00 ± 0.10"]),
        ("cp1251", ["2 x 3", r"\u03c3[0", "1.00 ± 0.10"]),
        ("cp874", ["2 x 3", "1.00 +/- 0.10", "3 +/- 4"]),
        ("ascii", ["2 x 3", "1.00 +/- 0.10", "3 +/- 4"]),
    ],
)
def test_a_symbol_that_cannot_be_encoded_is_spelt_out(encoding, expected, monkeypatch):
    written = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written, encoding))
    fit = mp.Fit(draws={"σ": np.random.default_rng(0).normal(size=(2, 50, 2))})
    print(grid(), fit, with_error(1, 0.1), wrapped("3 ± 4"), flush=True)
    text = written.getvalue().decode(encoding)
    assert [part for part in expected if part not in text] == []

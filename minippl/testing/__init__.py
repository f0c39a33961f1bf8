"""The checks that every engine passes. A plug-in's own tests can run them too.

>>> from minippl.testing import check_engine
>>> check_engine("rwmh")

Each check takes an engine or its name, and the engine's options as keywords. It raises an
`AssertionError` that says what is wrong, and needs no test framework.
"""

from minippl.testing.checks import (
    check_engine,
    check_evidence,
    check_invariance,
    check_moments,
    check_protocol,
)
from minippl.testing.driver import RunningChain
from minippl.testing.problems import BOUNDED, CORRELATED, SKEWED, Problem

__all__ = [
    "BOUNDED",
    "CORRELATED",
    "SKEWED",
    "Problem",
    "RunningChain",
    "check_engine",
    "check_evidence",
    "check_invariance",
    "check_moments",
    "check_protocol",
]

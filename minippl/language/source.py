"""A model's function with its arguments, to be run again for a fit or under an intervention."""

from __future__ import annotations

import functools
import pickle
import traceback
import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError, unknown
from minippl.graph.node import everything, full, substitute
from minippl.language.copies import private_copy
from minippl.language.paths import Paths
from minippl.language.primitives import observe
from minippl.language.recorder import Chooser, Evaluate, Learned, Setting, record
from minippl.language.rows import advice_on_values_for_groups, warn_of_values_for_groups
from minippl.language.trace import Factor, Stochastic, Trace
from minippl.results import plain
from minippl.results.description import Description


@dataclass(frozen=True)
class Source:
    """What a trace is made from."""

    name: str
    call: functools.partial[object]
    setting: Setting = Setting()  # noqa: RUF009 (it is immutable)

    def with_own_data(self) -> Source:
        """The same with a copy of its arguments, which later changes to them do not reach."""
        args, kwargs = private_copy((self.call.args, self.call.keywords))
        return replace(self, call=functools.partial(self.call.func, *args, **kwargs))

    def trace(self, choose: Chooser, learned: Learned | None = None) -> Trace:
        return record(self.call, self.name, choose, self.setting, learned)

    def paths(self, learned: Learned | None = None) -> Paths:
        """Run the function. `learned` hears what it takes from its data, even if it then fails."""
        trace = self.trace(_somewhere, learned)
        if not trace.sites:
            raise ModelError(f"{self.name} has no mp.sample, mp.observe or mp.factor statement.")
        if not trace.branches:
            return Paths(trace)
        from minippl.language.branching import BranchingPaths

        return BranchingPaths(self.with_own_data().trace, trace)

    def paths_for_a_fit(self) -> Paths:
        """Run the function with a fit's labels, which values for each group may not follow."""
        learned = Learned()
        try:
            paths = self.paths(learned)
        except ModelError as error:
            if not learned.relabelled:
                raise
            message = f"{error}\n{advice_on_values_for_groups(learned.relabelled[0])}"
            raise ModelError(message).with_traceback(error.__traceback__) from None
        warn_of_values_for_groups(paths.first, learned.relabelled)
        return paths

    def remembering(self, fitted: Description) -> Source:
        return replace(self.with_own_data(), setting=self.setting._replace(fitted=fitted))

    def intervened(self, trace: Trace, do: Mapping[str, ArrayLike]) -> Paths:
        """The model that gave `trace`, with the variables in `do` set to their values."""
        if not isinstance(do, Mapping):
            raise ModelError(f"do= takes a dict of values by variable name, not {do!r}.")
        variables = [name for name, site in trace.sites.items() if not isinstance(site, Factor)]
        for name in do:
            if name not in variables:
                raise unknown("variable", name, variables)
        self.check_unchanged(trace)
        with warnings.catch_warnings(action="ignore"):  # its first run gave them
            return replace(self.with_own_data(), setting=self.setting._replace(do=do)).paths()

    def check_unchanged(self, trace: Trace) -> None:
        """Refuse to run the function again if it no longer gives `trace`."""
        with warnings.catch_warnings(action="ignore"):
            again = self.with_own_data().trace(_somewhere)
        if _numbers_in(again) != _numbers_in(trace):
            raise ModelError(
                f"{self.name} has to run again, and no longer gives the same model: its data or a "
                "global variable have changed since it was called, or it draws random numbers of "
                "its own. Call it with its data again, and pass that model."
            )

    def __reduce__(self) -> tuple[Callable[..., Source], tuple[object, ...]]:
        # A model's name leads to its decorator, so pickle would not find the function by it.
        import cloudpickle

        return _unpickled, (self.name, cloudpickle.dumps(self.call), self.setting)


def _unpickled(name: str, call: bytes, setting: Setting) -> Source:
    return Source(name, pickle.loads(call), setting)


def _somewhere(site: Stochastic, evaluate: Evaluate) -> np.ndarray:
    """Any value in the support, for the first run of a model that branches."""
    own, value, _ = site.free
    return evaluate(substitute([value], {own: full(own.shape, 0.25)})[0])


def _numbers_in(trace: Trace) -> set[int]:
    arrays = [node.value for node in everything(trace.expressions()) if node.value is not None]
    return {zlib.crc32(np.ascontiguousarray(array).data) for array in arrays}


def remembers_the_same(trace: Trace, fitted: Description) -> bool:
    """Whether the function would give this trace again, if it took what `fitted` remembers."""
    theirs = {name: fitted.remembered.get(name) for name in trace.remembered}
    return plain.pack(trace.remembered) == plain.pack(theirs) and all(
        name not in fitted.coords or np.array_equal(trace.coords[name], fitted.coords[name])
        for name in trace.indexed
    )


def may_run_for_a_fit(error: Exception, learned: Learned) -> bool:
    """Whether a function that failed may yet run with a fit's remembered values.

    One new row has no spread and one label, so what is learned from it alone may break any later
    step. An `observe` sees rows, so there only a number that is unfit to divide by can be at fault.
    """
    if not isinstance(error, ValueError | IndexError | ArithmeticError | RuntimeWarning):
        return False
    codes = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
    if observe.__wrapped__.__code__ in codes:  # type: ignore[attr-defined]
        return _are_degenerate(learned.values)
    return bool(learned.values) or learned.has_labels


def _are_degenerate(values: list[object]) -> bool:
    """Whether one of these numbers, or the difference of two, may be zero or undefined."""
    parts = [list(x.values()) if isinstance(x, dict) else x for x in values]
    try:
        numbers = np.concatenate([[0.0], *[np.asarray(x, float).ravel() for x in parts]])
    except (TypeError, ValueError):
        return True
    return not np.isfinite(numbers).all() or len(np.unique(numbers)) < len(numbers)

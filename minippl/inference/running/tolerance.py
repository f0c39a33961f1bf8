"""`tolerance=`: the error of log Z that the user asks for, and each run's part in reaching it."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

from minippl.inference.options import check_between
from minippl.inference.protocol import Estimate, Integrator

#: An error is itself an estimate, so it may exceed the tolerance by this factor without remark.
_SLACK = 1.1
#: The part of the tolerance for the mass of an unnormalised prior, which calls no likelihood.
_PRIOR_SHARE = 0.2
#: The part that is left to the runs, however badly that mass is known.
_LEAST_SHARE = 0.5


class Tolerance(NamedTuple):
    """The error that was asked for, if any, and the engine that it was asked of."""

    error: float | None
    engine: Integrator

    @classmethod
    def taken_from(cls, options: dict[str, Any], engine: Integrator) -> Tolerance:
        """Remove it from the options, unless the engine has one of its own by that name."""
        is_own = any(field.name == "tolerance" for field in dataclasses.fields(engine.options))
        error = None if is_own else options.pop("tolerance", None)
        if error is None:
            return cls(None, engine)
        check_between("tolerance", error, 0, math.inf)
        return cls(float(error), engine)

    def of_prior_mass(self) -> float | None:
        """The error allowed in the prior's mass."""
        return None if self.error is None else _PRIOR_SHARE * self.error

    def of_each_run(self, runs: int, prior: Estimate | None) -> float | None:
        """The error allowed in each of so many runs, whose mean is divided by the prior's mass."""
        if self.error is None or not self.engine.meets_tolerance:
            return None
        used = 0.0 if prior is None else prior.log_z_err / self.error
        return self.error * math.sqrt(runs * max(_LEAST_SHARE**2, 1 - used**2))

    def warnings(self, reached: float, is_spent: bool, max_evals: int | None) -> list[str]:
        """Why the error that was reached is too large, if it is."""
        if self.error is None or reached <= _SLACK * self.error:
            return []
        if is_spent:
            reason = f"it stopped at max_evals={max_evals}. Raise max_evals to go further"
        elif self.engine.meets_tolerance:
            reason = "more calls of the same kind would not lower it enough. Pass more runs="
        else:
            reason = (
                f"method={self.engine.name!r} cannot work to a tolerance. Give it more work "
                "through its own options, or pass more runs="
            )
        return [f"The error of log Z is {reached:.2g}, above tolerance={self.error:g}: {reason}."]

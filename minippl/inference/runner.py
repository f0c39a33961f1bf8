"""The former home of `running.api`."""

from minippl.inference.running.api import run_evidence, run_fit

__all__ = ["run_evidence", "run_fit"]

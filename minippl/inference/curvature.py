"""Moved to `parts.curvature`."""

from minippl.inference.parts.curvature import fit_quadratic, most_calls

__all__ = ["fit_quadratic", "most_calls"]

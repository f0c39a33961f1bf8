"""The former home of `density`."""

from minippl.language.density import Joint, Scale, calls_python

__all__ = ["Joint", "Scale", "calls_python"]

"""The former home of `trace`."""

from minippl.language.trace import Site, Trace

__all__ = ["Site", "Trace"]

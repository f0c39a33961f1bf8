"""Running a gradient sampler in the coordinates that a target's `Transport` offers."""

from minippl.inference.transport.engine import with_transport

__all__ = ["with_transport"]

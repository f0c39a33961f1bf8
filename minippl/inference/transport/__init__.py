"""Running a gradient sampler in the coordinates that a target's `Transport` offers."""

from minippl.inference.transport.engine import check_transport, with_transport

__all__ = ["check_transport", "with_transport"]

"""The former name of `minippl.jit.dialect`."""

from minippl.jit.dialect import *  # noqa: F403

"""Engines by name: the built-in ones, those registered in code, and installed plug-ins."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from minippl.errors import ModelError, unknown
from minippl.inference.protocol import Engine
from minippl.target import Target

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

# Each module defines ENGINE. It is imported on first use, so that a fit loads one engine only.
_BUILT_IN = {
    "nuts": "nuts",
    "nuts-lite": "nuts",
    "hmc": "hmc",
    "hessian-hmc": "hessian_hmc",
    "rwmh": "rwmh",
    "mh": "mh",
    "fd-hmc": "fd_hmc",
    "kmc": "kmc",
    "laplace": "laplace",
    "pathfinder": "pathfinder",
    "nested": "nested",
    "bridge": "bridge",
    "surrogate": "surrogate",
}
_registered: dict[str, Engine] = {}

#: The evidence engines for a fit's own draws, and for the mass of a prior that has factors.
FROM_DRAWS, FOR_PRIOR_MASS = "bridge", "nested"
_MOST_NESTED_BY_DEFAULT = 10
#: Beyond this dimension kmc learns no correlations, and a walk on the slow parameters alone can.
_MOST_FOR_A_SURROGATE = 50


def default_sampler(target: Target) -> str:
    """The Markov chain engine that suits this target, for when the user has named none."""
    if target.has("logp_and_grad"):
        return "nuts"
    split = target.fast_and_slow()
    if split and split.slow.size <= _MOST_FOR_A_SURROGATE < target.dim:
        return "rwmh"
    return "kmc" if target.expensive else "rwmh"


def default_method(target: Target, wants_chains: bool) -> str:
    """The engine for a fit that names none. `wants_chains` if it has settings that need them.

    Chains on a black box may never find a narrow posterior from the prior. Nested sampling does,
    and in a few dimensions at a bearable cost. Fast moves would save most of its calls, but not
    find the highest of several peaks.
    """
    is_opaque = target.expensive and not (target.noisy or target.has("logp_and_grad"))
    if is_opaque and not wants_chains and 0 < target.cube_dim <= _MOST_NESTED_BY_DEFAULT:
        return "nested"
    return default_sampler(target)


def register_engine(engine: Engine) -> Engine:
    """Make a `Sampler`, `Integrator` or `Approximator` available as ``method=engine.name``."""
    _check(engine, "register_engine was given")
    if engine.name in _BUILT_IN:
        raise ModelError(f"{engine.name!r} is a built-in engine. Give yours another name.")
    _registered[engine.name] = engine
    return engine


def engines() -> list[str]:
    """The names that ``method=`` accepts."""
    return list(dict.fromkeys([*_BUILT_IN, *_registered, *_entry_points()]))


def find_engine(name: str) -> Engine:
    """The engine of this name."""
    if not isinstance(name, str):
        raise unknown("method", name, engines())
    if name in _BUILT_IN:
        return import_module(f"minippl.inference.engines.{_BUILT_IN[name]}").ENGINE
    if name not in _registered:
        installed = _entry_points()
        if name not in installed:
            raise unknown("method", name, engines())
        engine = installed[name].load()
        _check(engine, f"The entry point {name!r} gives")
        _registered[name] = engine
    return _registered[name]


def _check(engine: object, source: str) -> None:
    if not isinstance(engine, Engine):
        raise ModelError(
            f"{source} {engine!r}. An engine is a Sampler or an Integrator, or an Approximator."
        )


def _entry_points() -> dict[str, EntryPoint]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group="minippl.engines")}

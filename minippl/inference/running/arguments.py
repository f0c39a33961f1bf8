"""Checks of what the user passed to `fit` or `evidence`, made before any sampling."""

from __future__ import annotations

import dataclasses
import numbers
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from minippl.errors import ModelError, unknown
from minippl.inference.protocol import Engine, Integrator, Sampler
from minippl.inference.registry import engines, find_engine
from minippl.target import Target

_SHARED = ("method", "seed", "progress", "checkpoint", "checkpoint_every", "executor", "max_evals")
CHAIN_SETTINGS = ("chains", "warmup", "draws", "thin", "init")

# Names from other libraries that are too far from ours for spelling to find.
_OTHER_NAMES = {
    "adapt_delta": "target_accept",
    "cores": "executor",
    "iter_sampling": "draws",
    "iter_warmup": "warmup",
    "maxcall": "max_evals",
    "n_jobs": "executor",
    "num_samples": "draws",
    "pool": "executor",
    "random_seed": "seed",
    "random_state": "seed",
    "samples": "draws",
    "tune": "warmup",
}


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int. A float such as ``1e4`` will do."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or value % 1 != 0 or value < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def optional_number(name: str, value: Any, least: int) -> int | None:
    """The same for an argument that may be left to its default."""
    return None if value is None else whole_number(name, value, least)


def integer_seed(seed: Any) -> int | None:
    """The one integer from which all of a run's randomness follows."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, np.random.SeedSequence):
        return int(seed.generate_state(1, np.uint64)[0])
    return optional_number("seed", seed, 0)


def engine_options(engine: Engine, given: Mapping[str, Any]) -> Any:
    """An instance of the engine's options class."""
    own = [field.name for field in dataclasses.fields(engine.options) if field.init]
    for name in given:
        if name not in own:
            raise _unknown_option(engine, name, own)
    for field in dataclasses.fields(engine.options):
        has_default = {
            field.default is dataclasses.MISSING,
            field.default_factory is dataclasses.MISSING,
        }
        if field.init and field.name not in given and has_default == {True}:
            raise ModelError(f"method={engine.name!r} needs the option {field.name}=.")
    try:
        return engine.options(**given)
    except ModelError:
        raise
    except (TypeError, ValueError) as error:
        shown = ", ".join(f"{name}={value!r}" for name, value in given.items())
        raise ModelError(f"method={engine.name!r} cannot use {shown}: {error}") from error


def _unknown_option(engine: Engine, name: str, own: list[str]) -> ModelError:
    choices = [*own, *_SHARED]
    if isinstance(engine, Integrator):
        choices.append("runs")
        choices += ["fit", "sampler"] * engine.from_draws
    if isinstance(engine, Sampler) or engine.from_draws:
        choices += CHAIN_SETTINGS
    kind = f"option for method={engine.name!r}:"
    if _OTHER_NAMES.get(name) in choices:
        return ModelError(f"Unknown {kind} {name!r}. Did you mean {_OTHER_NAMES[name]!r}?")
    return unknown(kind, name, choices)


def check_suits(engine: Engine, target: Target) -> None:
    """Refuse an engine that cannot work on this target, and name the ones that can."""
    reason = _obstacle(engine, target)
    if reason is None:
        return
    others = [name for name in engines() if _is_alternative(name, engine, target)]
    way_out = f" These methods would work: {', '.join(map(repr, others))}." if others else ""
    raise ModelError(f"method={engine.name!r} cannot run on this model. {reason}{way_out}")


def _obstacle(engine: Engine, target: Target) -> str | None:
    # Evidence of any kind needs a proper prior, which is what the unit cube stands for.
    reason = target.lacks("log_likelihood") if isinstance(engine, Integrator) else None
    if reason or not target.dim:
        return reason
    if reason := target.lacks(engine.needs):
        return ("It needs a gradient. " if engine.needs == "logp_and_grad" else "") + reason
    if target.noisy and not engine.accepts_noise:
        return "The likelihood is a noisy estimate, with which its answer would be wrong."
    return None


def _is_alternative(name: str, refused: Engine, target: Target) -> bool:
    try:
        engine = find_engine(name)
    except (ImportError, ModelError):  # a broken plug-in must not hide the message being written
        return False
    if isinstance(refused, Integrator) and isinstance(engine, Sampler):
        return False
    return engine.name == name and _obstacle(engine, target) is None


def plain(value: Any, depth: int = 4) -> Any:
    """`value` as JSON: whole if it is small, else by a description that changes when it does."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    kind = type(value).__qualname__
    if not depth:
        return kind
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, depth - 1) for item in value]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.size <= 16 or array.dtype.hasobject:
            return plain(array.tolist(), depth + 1)
        return f"array of shape {array.shape}, checksum {zlib.crc32(array.tobytes()):08x}"
    if hasattr(value, "__code__"):
        # Byte code differs between versions of Python; the numbers that a function holds do not.
        held = [*value.__code__.co_consts, *(value.__defaults__ or ())]
        constants = [repr(item) for item in held if isinstance(item, int | float)]
        return f"function {value.__qualname__} with constants ({', '.join(constants)})"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: plain(getattr(value, f.name), depth - 1) for f in dataclasses.fields(value)}
    return kind

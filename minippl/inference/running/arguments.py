"""Checks of what the user passed to `fit` or `evidence`, made before any sampling."""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from minippl.errors import ModelError, unknown
from minippl.inference.options import as_whole
from minippl.inference.protocol import Engine, Integrator
from minippl.inference.registry import engines, find_engine
from minippl.inference.running.identity import numbers_in
from minippl.inference.running.settings import CHAIN_SETTINGS, RUN_SETTINGS
from minippl.target import Target

#: An array of up to this many elements is recorded in full.
_SMALL_ARRAY = 16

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


def split_keywords(
    keywords: Mapping[str, Any], names: Collection[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords that have these names, and the others."""
    chosen = {name: value for name, value in keywords.items() if name in names}
    return chosen, {name: value for name, value in keywords.items() if name not in names}


def engine_options(engine: Engine, given: Mapping[str, object]) -> Any:
    """An instance of the engine's options class."""
    own = [field.name for field in dataclasses.fields(engine.options) if field.init]
    for name in given:
        if name not in own:
            raise _unknown_option(engine, name, own)
    given = dict(given)
    for field in dataclasses.fields(engine.options):
        is_required = field.default is field.default_factory is dataclasses.MISSING
        if field.init and is_required and field.name not in given:
            raise ModelError(f"method={engine.name!r} needs the option {field.name}=.")
        if _is_integer(field) and (number := as_whole(given.get(field.name))) is not None:
            given[field.name] = number
    try:
        return engine.options(**given)
    except ModelError:
        raise
    except (TypeError, ValueError) as error:
        shown = ", ".join(f"{name}={value!r}" for name, value in given.items())
        raise ModelError(f"method={engine.name!r} cannot use {shown}: {error}") from error


def _is_integer(field: dataclasses.Field[object]) -> bool:
    """Whether it is declared an int, so that 10.0 must reach the engine as 10."""
    declared = "int" if field.type is int else str(field.type)
    return set(declared.split(" | ")) - {"None"} == {"int"}


def _unknown_option(engine: Engine, name: str, own: list[str]) -> ModelError:
    choices = [*own, "method", *RUN_SETTINGS]
    if isinstance(engine, Integrator):
        choices += ["runs", "tolerance"]
        choices += ["fit", "sampler"] * engine.from_draws
    if not isinstance(engine, Integrator) or engine.from_draws:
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
    if isinstance(refused, Integrator) and not isinstance(engine, Integrator):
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
        if array.size <= _SMALL_ARRAY or array.dtype.hasobject:
            return plain(array.tolist(), depth + 1)
        return f"array of shape {array.shape}, checksum {zlib.crc32(array.tobytes()):08x}"
    if hasattr(value, "__code__"):
        return f"function {value.__qualname__} with the numbers ({', '.join(numbers_in(value))})"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: plain(getattr(value, f.name), depth - 1) for f in dataclasses.fields(value)}
    return kind

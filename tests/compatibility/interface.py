"""The public interface as lines of text. Run this file to add new names to interface.txt."""

import dataclasses
import inspect
from pathlib import Path

import minippl as mp
from minippl.inference.registry import find_engine

PINNED = Path(__file__).with_name("interface.txt")
#: Users get these from the library and never build them, so their constructors are not pinned.
NOT_CONSTRUCTED = ("Model",)


def _default(value):
    parts = value if isinstance(value, tuple) else [value]
    is_plain = all(part is None or isinstance(part, bool | int | float | str) for part in parts)
    return repr(value) if is_plain else "..."


def _parameters(name, function):
    """One line each, so that a new argument at the end is an addition and nothing else."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, parameter in enumerate(p for p in parameters if p.name != "self"):
        default = "" if parameter.default is parameter.empty else f"={_default(parameter.default)}"
        if parameter.kind is parameter.VAR_POSITIONAL:
            yield f"{name}(*)"
        elif parameter.kind is parameter.VAR_KEYWORD:
            yield f"{name}(**)"
        elif parameter.kind is parameter.KEYWORD_ONLY:
            yield f"{name}(*, {parameter.name}{default})"
        else:
            yield f"{name}({place}: {parameter.name}{default})"


def _members(name, cls):
    """Inherited members count, except that the families share those of `Distribution`."""
    is_family = issubclass(cls, mp.Distribution) and cls is not mp.Distribution
    if is_family or issubclass(cls, BaseException):
        return
    declared = [key for base in cls.__mro__ for key in inspect.get_annotations(base)]
    for member in {*dir(cls), *declared}:
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(method := getattr(cls, member, None)) and member not in declared:
                yield from _parameters(f"{name}.{member}", method)


def _names(prefix, module):
    for key in module.__all__:
        name, thing = f"{prefix}.{key}", getattr(module, key)
        yield name
        if (inspect.isclass(thing) or inspect.isroutine(thing)) and key not in NOT_CONSTRUCTED:
            yield from _parameters(name, thing)
        if inspect.isclass(thing):
            yield from _members(name, thing)


def _engine_options():
    for name in mp.engines():
        yield f"method={name!r}"
        for field in dataclasses.fields(find_engine(name).options):
            yield f"method={name!r}: {field.name}={_default(field.default)}"


def current():
    modules = {"mp": mp, "mp.models": mp.models, "mp.testing": mp.testing}
    names = [line for prefix, module in modules.items() for line in _names(prefix, module)]
    return {*names, *_engine_options()}


def pinned():
    return set(PINNED.read_text().splitlines())


if __name__ == "__main__":
    lines = current() | (pinned() if PINNED.exists() else set())
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))

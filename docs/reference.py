"""Fills in the parts of the manual that come from the code, while mkdocs builds it."""

import inspect
import re

import numpy as np
import scipy.special

import minippl as mp
from minippl.graph.dispatch import FUNCTIONS, UFUNCS


def _listed(names):
    return ", ".join(f"`{name}`" for name in sorted(set(names)))


def supported_calls():
    def ufuncs_of(module):
        return [
            name
            for name, x in vars(module).items()
            if isinstance(x, np.ufunc) and x.__name__ in UFUNCS and name[0] != "_"
        ]

    functions = [f for f in FUNCTIONS if callable(f)]
    rows = {
        "NumPy ufuncs": ufuncs_of(np),
        "Their methods": [name for name in FUNCTIONS if "." in str(name) and not callable(name)],
        "NumPy functions": [f.__name__ for f in functions if "linalg" not in f.__module__],
        "`numpy.linalg`": [f.__name__ for f in functions if "linalg" in f.__module__],
        "`scipy.special`": ufuncs_of(scipy.special),
    }
    return "\n\n".join(f"**{title}:** {_listed(names)}" for title, names in rows.items())


def _signature(thing):
    try:
        signature = inspect.signature(thing)
    except (TypeError, ValueError):
        return ""
    bare = [
        x.replace(annotation=x.empty) for x in signature.parameters.values() if x.name != "self"
    ]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return re.sub(r"=<[^>]*>", "=...", text)


def _entry(level, name, thing):
    yield f"{'#' * level} {name}"
    if callable(thing):
        yield f"`{name}{_signature(thing)}`"
    yield inspect.getdoc(thing) or ""


def _members(name, cls):
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("minippl.results")]
    for member, thing in {k: v for base in (*ours, cls) for k, v in vars(base).items()}.items():
        documented = callable(thing) or hasattr(thing, "__get__")
        if member[0] != "_" and documented and thing.__doc__:
            yield from _entry(4, f"{name}.{member}", thing)


def public_names():
    things = {name: getattr(mp, name) for name in mp.__all__}
    families = {
        name: x
        for name, x in things.items()
        if isinstance(x, type) and issubclass(x, mp.Distribution) and x is not mp.Distribution
    }
    parts = ["## Functions and classes"]
    for name, thing in things.items():
        if name not in families:
            parts += _entry(3, name, thing)
            parts += _members(name, thing) if isinstance(thing, type) else []
    parts.append("## Distributions")
    for name, family in families.items():
        parts += _entry(3, name, family)
    return "\n\n".join(parts)


def on_page_markdown(markdown, **_):
    for generate in supported_calls, public_names:
        marker = f"<!-- {generate.__name__} -->"
        if marker in markdown:
            markdown = markdown.replace(marker, generate())
    return markdown

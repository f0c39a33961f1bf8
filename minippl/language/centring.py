"""The line to write in place of a centred `sample` statement, so that it forms no funnel.

It is made from the user's own source, so that it runs where it is pasted. If that cannot be read,
Python variables are assumed to have the names of the model's variables.
"""

from __future__ import annotations

import ast
import functools
import itertools
import linecache
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from minippl.distributions.arrays import Value
from minippl.distributions.base import Standardised
from minippl.graph import elementwise as ew
from minippl.graph.node import Node
from minippl.graph.traced import as_node
from minippl.language.trace import Latent, Trace

_MOST_LINES_OF_A_STATEMENT = 20
_MOST_NUMBERS_WRITTEN = 100
_DEEPEST_EXPRESSION_WRITTEN = 4
_OPERATORS = {ew.add: "+", ew.subtract: "-", ew.multiply: "*", ew.divide: "/", ew.power: "**"}
_HOLE = "__the_call__"


class _Statement(NamedTuple):
    """The pieces of a `sample` statement, as code."""

    #: The whole statement, with `_HOLE` for the call.
    around: str
    module: str
    name: str
    raw_name: str
    loc: str
    scale: str
    base: str
    shape: str | None
    dims: str | None


def non_centred_line(
    site: Latent, standard: Standardised, trace: Trace, names: Mapping[Node, str]
) -> str:
    """`names` has the name of each variable by its value."""
    own = _from_source(site, standard) or _from_names(site, standard, trace, names)
    shape = own.shape
    if not (shape or own.dims) and site.shape:
        shape = str(site.shape[0] if len(site.shape) == 1 else site.shape)
    dims = f", dims={own.dims}" if own.dims else ""
    size = f", shape={shape}{dims}" if shape else dims
    raw = f"{own.module}.sample({own.raw_name}, {own.base}{size})"
    value = f"{own.loc} + {own.scale} * {raw}"
    value = f"np.exp({value})" if standard.log else value
    return own.around.replace(_HOLE, f"{own.module}.deterministic({own.name}, {value}{dims})")


def _base(family: str, standard: Standardised, written: Mapping[str, str]) -> str:
    """The standard distribution, with its other parameters as they are `written`."""
    fixed = {"loc": "0", "scale": "1"}
    arguments = [fixed.get(name) or written[name] for name, _, _ in standard.base.given()]
    return f"{family}({', '.join(arguments)})"


@functools.lru_cache(64)
def _first_statement(lines: tuple[str, ...]) -> str | None:
    """The first statement in some lines of source, on one line."""
    for count in range(1, len(lines) + 1):
        text = "".join(lines[:count]).strip()
        try:
            tree = ast.parse(text)
        except SyntaxError:
            continue
        one_line = text if count == 1 else ast.unparse(tree)
        return None if "\n" in one_line else one_line
    return None


def _from_source(site: Latent, standard: Standardised) -> _Statement | None:
    filename, number = site.place
    lines = linecache.getlines(filename)[number - 1 : number - 1 + _MOST_LINES_OF_A_STATEMENT]
    text = _first_statement(tuple(lines))
    call = text and _sample_call(ast.parse(text), site.name)
    if not text or not call:
        return None

    def code(node: ast.expr) -> str:
        return ast.get_source_segment(text, node) or ast.unparse(node)

    def operand(node: ast.expr) -> str:
        is_atom = isinstance(
            node, ast.Name | ast.Constant | ast.Attribute | ast.Subscript | ast.Call
        )
        return code(node) if is_atom else f"({code(node)})"

    given, dist = _arguments(call, ("name", "dist", "shape", "dims")), site.distribution
    module = code(call.func.value) if isinstance(call.func, ast.Attribute) else "mp"
    family, made = f"{module}.{standard.base.family}", given["dist"]
    if isinstance(made, ast.Call) and _called(made) == dist.family and _is_plain(made):
        written = {name: f"{value:g}" for name, value in dist.defaults.items()}
        written |= {name: operand(x) for name, x in _arguments(made, dist.params).items()}
        family = code(made.func) if standard.base.family == dist.family else family
    elif isinstance(made, ast.Name | ast.Attribute | ast.Subscript):
        written = {name: f"{code(made)}.{name}" for name in dist.params}
    else:
        return None
    if not written.keys() >= {"loc", "scale", *[name for name, _, _ in standard.base.given()]}:
        return None
    name = given["name"]
    raw_name = _quoted(f"{site.name}_raw") if _is_text(name) else f'{operand(name)} + "_raw"'
    shape, dims = (code(given[key]) if key in given else None for key in ("shape", "dims"))
    return _Statement(
        text.replace(code(call), _HOLE, 1),
        module,
        code(name),
        raw_name,
        written["loc"],
        written["scale"],
        _base(family, standard, written),
        shape,
        dims,
    )


def _sample_call(tree: ast.AST, name: str) -> ast.Call | None:
    """The call that made the site of this name, if only one can have."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and _called(node) == "sample" and _is_plain(node):
            given = _arguments(node, ("name", "dist"))
            if given.keys() >= {"name", "dist"}:
                found.append((node, given["name"]))
    named = [call for call, own in found if isinstance(own, ast.Constant) and own.value == name]
    possible = named or [call for call, own in found if not _is_text(own)]
    return possible[0] if len(possible) == 1 else None


def _called(call: ast.Call) -> str | None:
    return getattr(call.func, "attr", None) or getattr(call.func, "id", None)


def _is_plain(call: ast.Call) -> bool:
    """Whether a call has neither ``*args`` nor ``**kwargs``."""
    return all(x.arg for x in call.keywords) and ast.Starred not in map(type, call.args)


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant)


def _arguments(call: ast.Call, names: Iterable[str]) -> dict[str, ast.expr]:
    given = dict(zip(names, call.args)) | {str(x.arg): x.value for x in call.keywords}
    return {name: x for name, x in given.items() if getattr(x, "value", x) is not None}


def _quoted(text: str) -> str:
    return f'"{text}"' if text.isprintable() and not {'"', "\\"} & set(text) else repr(text)


def _from_names(
    site: Latent, standard: Standardised, trace: Trace, names: Mapping[Node, str]
) -> _Statement:
    def code(value: Value, otherwise: str) -> str:
        return _expression(as_node(value), names, _DEEPEST_EXPRESSION_WRITTEN) or otherwise

    written = {name: code(value, name) for name, value, _ in standard.base.given()}
    return _Statement(
        f"{site.name} = {_HOLE}" if site.name.isidentifier() else _HOLE,
        "mp",
        _quoted(site.name),
        _quoted(f"{site.name}_raw"),
        code(standard.loc, "loc"),
        code(standard.scale, "scale"),
        _base(f"mp.{standard.base.family}", standard, written),
        None,
        _dims(site, trace),
    )


def _expression(node: Node, names: Mapping[Node, str], depth: int) -> str | None:
    """Short arithmetic on named variables and numbers, as code."""
    if node in names:
        return names[node] if names[node].isidentifier() else None
    if node.value is not None:
        if node.size > _MOST_NUMBERS_WRITTEN:
            return None
        listed = repr(node.value.tolist())
        return f"np.array({listed})" if node.shape else listed.removesuffix(".0")
    args = [_expression(arg, names, depth - 1) for arg in node.args] if depth else []
    if not args or None in args:
        return None
    if node.op in _OPERATORS:
        return f"({args[0]} {_OPERATORS[node.op]} {args[1]})"
    if isinstance(getattr(np, node.op.name, None), np.ufunc):
        return f"np.{node.op.name}({', '.join(map(str, args))})"
    if node.op.picks and node.size <= _MOST_NUMBERS_WRITTEN:
        positions = node.op.picked_positions(node)
        return None if positions is None else f"np.take({args[0]}, {positions.tolist()})"
    return None


def _dims(site: Latent, trace: Trace) -> str | None:
    dims = trace.dims.get(site.name)
    if not dims:
        return None
    earlier = itertools.takewhile(lambda name: name != site.name, trace.dims)
    if {dim for name in earlier for dim in trace.dims[name]}.issuperset(dims):
        return _quoted(dims[0]) if len(dims) == 1 else repr(dims)

    def labels(own: np.ndarray) -> str:
        if len(own) > _MOST_NUMBERS_WRITTEN:
            return "labels"
        return repr((own.astype(str) if own.dtype.kind in "mM" else own).tolist())

    return f"{{{', '.join(f'{_quoted(dim)}: {labels(trace.coords[dim])}' for dim in dims)}}}"

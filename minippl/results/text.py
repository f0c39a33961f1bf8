"""Lists, counts, numbers and tables as text, for every message and printout of the package."""

from __future__ import annotations

import html
import math
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

_WIDTH = 100
_IN_ASCII = {"±": "+/-", "×": "x"}

#: Rows of cells, of which the first is the header.
Table = Sequence[Sequence[str]]


def encodable(text: str) -> str:
    """`text` as the standard output can take it, which may be in a code page with few symbols."""
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for symbol, spelling in _IN_ASCII.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def listing(items: Iterable[object], most: int = 4) -> str:
    """``a, b and c``, cut short if there are many."""
    words = [str(item) for item in items]
    if len(words) > most + 1:
        words[most:] = [f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(number: int, noun: str) -> str:
    """``1 chain``, ``4,000 draws``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def with_error(value: float, error: float) -> str:
    """A value to the second significant digit of its error."""
    decimals = max(0, 1 - math.floor(math.log10(error))) if 1e-9 < error < math.inf else 3
    return encodable(f"{value:.{decimals}f} ± {error:.{decimals}f}")


def duration(seconds: float) -> str:
    """A length of time in the unit that suits it."""
    for unit, size, limit in (("ms", 1e-3, 1), ("s", 1, 100), ("min", 60, 6000), ("h", 3600, 2e5)):
        if seconds < limit:
            return f"{seconds / size:.{1 if seconds < 10 * size else 0}f} {unit}"
    return f"{seconds / 86400:.1f} days"


def aligned(table: Table, left: int = 1) -> str:
    """The table in columns, of which the first `left` are flush left and the rest flush right."""
    table = [[encodable(cell) for cell in row] for row in table]
    widths = [max(map(_width, column)) for column in zip(*table)]
    lines = []
    for row in table:
        cells = []
        for column, (cell, width) in enumerate(zip(row, widths)):
            padding = " " * (width - _width(cell))
            cells.append(cell + padding if column < left else padding + cell)
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def html_table(table: Table, caption: str = "") -> str:
    """The table for a notebook, with its text escaped."""
    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    header, *rows = [[html.escape(cell) for cell in row] for row in table]
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{first}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for first, *cells in rows
    )
    return f"<table>{title}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def wrapped(message: str) -> str:
    """Break long lines, but not the indented ones, which are code."""
    return "\n".join(
        line if line.startswith(" ") else textwrap.fill(line, _WIDTH, break_on_hyphens=False)
        for line in encodable(message).splitlines()
    )


def _width(text: str) -> int:
    """The terminal columns that `text` takes: two for an ideograph, none for an accent."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )

"""How results read in a terminal and in a notebook."""

from __future__ import annotations

import html
import math
import textwrap
import unicodedata
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from minippl.results import elements
from minippl.results.summary import summarise_columns

if TYPE_CHECKING:
    from minippl.results.evidence import Evidence
    from minippl.results.fit import Fit

_MOST_ROWS = 40
_MOST_MODES = 8
_WIDTH = 100

Table = list[list[str]]


@dataclass
class Report:
    """Lines of text, tables whose first row is their header, and warnings."""

    parts: list[str | Table] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def as_text(self) -> str:
        """For a terminal."""
        blocks = [part if isinstance(part, str) else _aligned(part) for part in self.parts]
        return "\n".join([*blocks, *("\n" + _wrapped(f"Warning: {w}") for w in self.warnings)])

    def as_html(self) -> str:
        """For a notebook. The class names stop Jupyter from reading a ``$`` as mathematics."""
        blocks = [
            f"<p>{html.escape(part)}</p>" if isinstance(part, str) else _html_table(part)
            for part in self.parts
            if part
        ]
        style = "white-space:pre-wrap;border-left:4px solid #d97706;padding-left:0.6em"
        blocks += [
            f'<p style="{style}"><b>Warning:</b> {html.escape(w)}</p>' for w in self.warnings
        ]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def describe_fit(fit: Fit) -> Report:
    """The run, the summary table, and anything that is wrong."""
    chains, length = fit.shape
    if fit.sample_size is None:
        facts = [f"{counted(chains, 'chain')} of {counted(length, 'draw')}"]
    else:
        facts = [
            f"{counted(chains * length, 'draw')} worth {fit.sample_size:,.0f} independent ones"
        ]
    if "diverging" in fit.stats:
        facts.append(counted(int(fit.stats["diverging"].sum()), "divergence"))
    heading = f"{'Fit' if fit.complete else 'Incomplete fit'} of {fit.description.name}"
    line = f"{heading} by {fit.method}: {', '.join([*facts, _cost(fit)])}"
    return Report([line, *_summary_table(fit)], fit.warnings)


def describe_evidence(evidence: Evidence) -> Report:
    """The estimate, how it was made, its modes, and anything that is wrong."""
    details = evidence.details
    value = with_error(evidence.log_z, evidence.log_z_err)
    state = "" if evidence.converged else " (not converged)"
    how = evidence.method + (f" ({details['sampler']})" if "sampler" in details else "")
    parts: list[str | Table] = [
        f"Evidence of {evidence.description.name}: log Z = {value}{state}",
        f"By {how}: {_cost(evidence)}",
    ]
    if len(details.get("run_log_z", ())) > 1:
        runs = map(with_error, details["run_log_z"], details["run_log_z_err"])
        parts.append(_wrapped(f"Runs: {', '.join(runs)}"))
    if len(details.get("mode_log_z", ())) > 1:
        parts += _mode_table(evidence)
    return Report([*parts, *_summary_table(evidence.fit)], evidence.warnings)


def counted(number: int, noun: str) -> str:
    """``1 chain``, ``4,000 draws``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def with_error(value: float, error: float) -> str:
    """A value to the precision of its error."""
    decimals = max(0, 1 - math.floor(math.log10(error))) if 1e-9 < error < math.inf else 3
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def duration(seconds: float) -> str:
    """A length of time in the unit that suits it."""
    for unit, size, limit in (("ms", 1e-3, 1), ("s", 1, 100), ("min", 60, 6000), ("h", 3600, 2e5)):
        if seconds < limit:
            return f"{seconds / size:.{1 if seconds < 10 * size else 0}f} {unit}"
    return f"{seconds / 86400:.1f} days"


def _cost(result: Fit | Evidence) -> str:
    return f"{counted(result.n_evals, 'evaluation')}, {duration(sum(result.timings.values()))}"


def _summary_table(fit: Fit) -> list[str | Table]:
    """The first few elements of each variable, latent ones first."""
    latents = elements.latent_names(fit.draws, fit.description)
    names = [*latents, *(name for name in fit.draws if name not in latents)]
    sizes = [math.prod(fit[name].shape[2:]) for name in names]
    if not math.prod(fit.shape) * sum(sizes):
        return []
    most = _MOST_ROWS
    while most > 1 and sum(min(size, most) for size in sizes) > _MOST_ROWS:
        most -= 1
    labels, columns = [], []
    for name, size in list(zip(names, sizes))[: 2 * _MOST_ROWS]:
        shape = fit[name].shape[2:]
        labels += [elements.label(name, shape, i, fit.description) for i in range(min(size, most))]
        columns.append(elements.columns(name, fit[name], fit.description)[..., :most])
    table = summarise_columns(np.concatenate(columns, axis=2), 0.94, fit.sample_size)
    formats = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
    hidden = ("mcse_sd",) if fit.sample_size is None else ("mcse_sd", *formats)
    shown = [key for key in table if key not in hidden]
    rows = [["", *shown]]
    for i, label in enumerate(labels):
        rows.append([label, *(_cell(table[k][i], formats.get(k), table["sd"][i]) for k in shown)])
    left_out = sum(sizes) - len(labels)
    note = [f"... and {counted(left_out, 'more row')}, which summary() has."] if left_out else []
    return ["", rows, *note]


def _cell(value: float, style: str | None, sd: float) -> str:
    """A number, by default down to the third significant digit of its standard deviation."""
    if math.isnan(value):
        return "-"
    if style is not None:
        return format(value, style)
    if not 0 < sd < math.inf or not math.isfinite(value):
        return f"{value:.6g}"
    decimals = 2 - math.floor(math.log10(sd))
    if -4 <= decimals <= 7:
        return f"{value:.{max(decimals, 0)}f}"
    digits = decimals + math.floor(math.log10(abs(value) or sd))
    return f"{value:.{min(max(digits, 1), 15)}e}"


def _mode_table(evidence: Evidence) -> list[str | Table]:
    modes, description = evidence.modes, evidence.description
    points = {name: values[None] for name, values in evidence.points.items()}
    header = elements.labels(points, description)[:4]
    rows = [["mode", "log Z", "share", *header]]
    for index, mode in enumerate(modes[:_MOST_MODES]):
        means = np.concatenate([np.ravel(mean) for mean in mode.mean.values()])[: len(header)]
        cells = [str(index), with_error(mode.log_z, mode.log_z_err), f"{mode.share:.1%}"]
        rows.append([*cells, *(f"{mean:.4g}" for mean in means)])
    left_out = len(modes) - _MOST_MODES
    note = [f"... and {counted(left_out, 'more mode')}, in .modes."] if left_out > 0 else []
    return ["", rows, *note]


def _aligned(table: Table) -> str:
    widths = [max(map(_width, column)) for column in zip(*table)]
    lines = []
    for first, *cells in table:
        padded = [" " * (width - _width(cell)) + cell for cell, width in zip(cells, widths[1:])]
        lines.append("  ".join([first + " " * (widths[0] - _width(first)), *padded]))
    return "\n".join(lines)


def _width(text: str) -> int:
    """The terminal columns that `text` takes: two for an ideograph, none for an accent."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _wrapped(message: str) -> str:
    """Break long lines, but not the indented ones, which are code."""
    return "\n".join(
        line if line.startswith(" ") else textwrap.fill(line, _WIDTH, break_on_hyphens=False)
        for line in message.splitlines()
    )


def _html_table(table: Table) -> str:
    header, *rows = [[html.escape(cell) for cell in row] for row in table]
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{first}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for first, *cells in rows
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"

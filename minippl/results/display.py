"""How results read in a terminal and in a notebook."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass, field

import numpy as np

from minippl.results import elements
from minippl.results.contents import EvidenceContents, FitContents
from minippl.results.groups import LEFT_OUT
from minippl.results.summary import summarise
from minippl.results.text import (
    Table,
    aligned,
    counted,
    duration,
    html_table,
    listing,
    with_error,
    wrapped,
)

_MOST_ROWS = 40
#: A variable with no more elements is shown whole, ahead of longer ones, which may be cut short.
_FEW_ELEMENTS, _FEWEST_OF_LONG = 6, 2
_ROUNDING = 1e-14
_MOST_MODES = 8


@dataclass
class Report:
    """Lines of text, tables whose first row is their header, and warnings."""

    parts: list[str | Table] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def as_text(self) -> str:
        """For a terminal."""
        blocks = [part if isinstance(part, str) else aligned(part) for part in self.parts]
        return "\n".join([*blocks, *("\n" + wrapped(f"Warning: {w}") for w in self.warnings)])

    def as_html(self) -> str:
        """For a notebook. The class names stop Jupyter from reading a ``$`` as mathematics."""
        blocks = [
            f"<p>{html.escape(part)}</p>" if isinstance(part, str) else html_table(part)
            for part in self.parts
            if part
        ]
        style = "white-space:pre-wrap;border-left:4px solid #d97706;padding-left:0.6em"
        blocks += [
            f'<p style="{style}"><b>Warning:</b> {html.escape(w)}</p>' for w in self.warnings
        ]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def describe_fit(fit: FitContents) -> Report:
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
    notes = [*fit.notes, *[LEFT_OUT] * fit.pointwise_left_out]
    return Report([line, *map(wrapped, notes), *_summary_table(fit)], fit.warnings)


def describe_evidence(evidence: EvidenceContents) -> Report:
    """The estimate, how it was made, its modes, and anything that is wrong."""
    details = evidence.details
    value = with_error(evidence.log_z, evidence.log_z_err)
    state = "" if evidence.converged else " (not converged)"
    how = evidence.method + (f" ({details['sampler']})" if "sampler" in details else "")
    parts: list[str | Table] = [
        f"Evidence of {evidence.description.name}: log Z = {value}{state}",
        f"By {how}: {_cost(evidence)}",
        *map(wrapped, evidence.fit.notes),
    ]
    if len(details.get("run_log_z", ())) > 1:
        runs = map(with_error, details["run_log_z"], details["run_log_z_err"])
        parts.append(wrapped(f"Runs: {', '.join(runs)}"))
    if len(details.get("mode_log_z", ())) > 1:
        parts += _mode_table(evidence)
    return Report([*parts, *_summary_table(evidence.fit)], evidence.warnings)


def _cost(result: FitContents | EvidenceContents) -> str:
    return f"{counted(result.n_evals, 'evaluation')}, {duration(sum(result.timings.values()))}"


def _summary_table(fit: FitContents) -> list[str | Table]:
    """The few main parameters in full, and then the first elements of each long variable."""
    if not math.prod(fit.shape):
        return []
    latents = elements.latent_names(fit.draws, fit.description)
    varying = {name: _varying(fit[name], name in latents) for name in fit.draws}

    def rank(name: str) -> tuple[bool, bool, int]:
        size = len(varying[name])
        return size > _FEW_ELEMENTS, name not in latents, max(size, _FEW_ELEMENTS)

    names = sorted(fit.draws, key=rank)
    sizes = [len(varying[name]) for name in names]
    if not sum(sizes):
        return []
    room = _MOST_ROWS - sum(size for size in sizes if size <= _FEW_ELEMENTS)
    long, most = [size for size in sizes if size > _FEW_ELEMENTS], _MOST_ROWS
    while most > _FEWEST_OF_LONG and sum(min(size, most) for size in long) > room:
        most -= 1
    labels: list[str] = []
    columns = []
    for name, size in zip(names, sizes):
        chosen = varying[name][: size if size <= _FEW_ELEMENTS else most]
        if len(labels) < 2 * _MOST_ROWS:
            labels += [
                elements.label(name, fit[name].shape[2:], i, fit.description) for i in chosen
            ]
            columns.append(elements.columns(name, fit[name], fit.description)[..., chosen])
    table = summarise(columns, 0.94, fit.sample_size)
    formats = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
    hidden = ("mcse_sd",) if fit.sample_size is None else ("mcse_sd", *formats)
    shown = [key for key in table if key not in hidden]
    rows = [["", *shown]]
    for i, label in enumerate(labels):
        rows.append([label, *(_cell(table[k][i], formats.get(k), table["sd"][i]) for k in shown)])
    constants = sum(math.prod(fit[name].shape[2:]) for name in names) - sum(sizes)
    left_out = {"more row": sum(sizes) - len(labels), "constant": constants}
    rest = listing(counted(number, noun) for noun, number in left_out.items() if number)
    return ["", rows, *([f"... and {rest}, which summary() has."] if rest else [])]


def _varying(draws: np.ndarray, is_latent: bool) -> np.ndarray:
    """The positions of the elements that are not constants, such as a matrix's fixed zeros."""
    flat = draws.reshape(math.prod(draws.shape[:2]), -1) if draws.size else np.zeros((1, 0))
    low, high = flat.min(axis=0), flat.max(axis=0)
    with np.errstate(invalid="ignore"):
        varies = (low != high) & ~(high - low < _ROUNDING * np.abs(low))
    # A latent that never moved is stuck, and should be seen.
    shows_all = not varies.any() and (is_latent or len(flat) == 1)
    return np.flatnonzero(varies | shows_all)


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


def _mode_table(evidence: EvidenceContents) -> list[str | Table]:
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

"""What a saved result holds, and under which names. docs/long-runs.md describes the format."""

from __future__ import annotations

import datetime
import os
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any, BinaryIO

import numpy as np

from minippl.errors import ModelError
from minippl.results import files, netcdf, plain, repeats
from minippl.results.contents import SCORES, EvidenceContents, FitContents, Ragged
from minippl.results.description import Description, Draws
from minippl.results.groups import LEFT_OUT, SAMPLE_DIMS, Group, attributes, fit_groups, labelled
from minippl.results.record import RunRecord

FORMAT_VERSION = 1

_RECORD = ("method", "seed", "options", "n_evals", "timings", "warnings", "complete", "interrupted")
_RAGGED = ("ragged", "warmup_draws")
_SQLITE = b"SQLite format 3"

Arrays = Mapping[str, Mapping[str, np.ndarray]]
#: The arguments of a result's constructor.
Fields = dict[str, Any]


def write(
    result: FitContents | EvidenceContents,
    path: str | os.PathLike[str],
    pointwise: Draws,
    is_left_out: bool = False,
) -> None:
    """Save the result. An earlier file of that name is replaced only by a complete one.

    `is_left_out` says that `pointwise` is empty only for its size.
    """
    path = _as_path(path)
    fit = result.fit if isinstance(result, EvidenceContents) else result
    groups = fit_groups(fit, pointwise)
    facts = {"fit": _pack_fit(fit, groups) | {"pointwise_left_out": is_left_out}}
    attrs = attributes(fit) | ({"log_likelihood": LEFT_OUT} if is_left_out else {})
    if isinstance(result, EvidenceContents):
        facts["evidence"] = _pack_evidence(result, groups)
    try:
        files.replace(path, lambda file: netcdf.write(file, FORMAT_VERSION, facts, groups, attrs))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        if isinstance(error, PermissionError) and os.path.exists(path):
            # Windows cannot replace an open file, and ArviZ keeps open the ones that it has read.
            reason += " (another program may have it open, or ArviZ: call close() on what it read)"
        raise ModelError(
            f"{path} cannot be written: {reason}. The result is still in memory: save it elsewhere."
        ) from None


def read(path: str | os.PathLike[str]) -> tuple[Fields, Fields | None]:
    """The fields of the saved fit, and the others of its evidence if it has one."""
    path = _as_path(path)
    try:
        # HDF5 would refuse a file that it has open elsewhere with other flags, as under ArviZ.
        with open(path, "rb") as file:
            return _read(file, path)
    except OSError as error:
        raise ModelError(f"{path} cannot be read: {error.strerror}.") from None


def _read(file: BinaryIO, path: str) -> tuple[Fields, Fields | None]:
    if file.read(len(_SQLITE)) == _SQLITE:
        raise ModelError(
            f"{path} is a checkpoint, not a saved result. Repeat the call that made it to resume, "
            "or add max_evals=0 to that call to get the draws that it holds so far."
        )
    try:
        facts, arrays = netcdf.read(file, FORMAT_VERSION)
        evidence = _unpack_evidence(facts["evidence"], arrays) if "evidence" in facts else None
        return _unpack_fit(facts["fit"], arrays), evidence
    except netcdf.NewerFormat as newer:
        raise ModelError(
            f"{path} has format version {newer}, and this minippl reads up to version "
            f"{FORMAT_VERSION}. Upgrade minippl to open it."
        ) from None
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage through most of Python's exceptions
        raise ModelError(f"{path} is damaged or is not a saved result: {error}.") from error


def _as_path(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"Expected the path of a file, such as 'fit.nc', not {path!r}.")
    return os.path.expanduser(path)


def _pack_record(record: RunRecord) -> dict[str, Any]:
    facts = {name: getattr(record, name) for name in _RECORD}
    return facts | {
        "pareto_k": record.pareto_k,
        "versions": dict(record.versions) or _versions(),
        "fingerprint": dict(record.fingerprint()),
    }


def _unpack_record(facts: Mapping[str, Any]) -> dict[str, Any]:
    fields = {name: facts[name] for name in (*_RECORD, "versions")}
    return fields | {"fingerprint": facts["fingerprint"].copy, "pareto_k": facts.get("pareto_k")}


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("minippl", "numpy", "scipy", "llvmlite", "numba"):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions


def _pack_fit(fit: FitContents, groups: dict[str, Group]) -> dict[str, Any]:
    description = fit.description
    facts = _pack_record(fit) | {
        "sample_size": fit.sample_size,
        "notes": fit.notes,
        "name": description.name,
        "latents": description.latents,
        "dims": dict(description.dims),
        "coords": {dim: _pack_labels(labels) for dim, labels in description.coords.items()},
        "periodic": {name: [*map(float, ends)] for name, ends in description.periodic.items()},
        "centred": dict(description.centred),
        "remembered": plain.pack(description.remembered),
        "tied_to_rows": dict(description.tied_to_rows),
        "bounds": plain.pack(description.bounds),
    }
    if description.censored:
        groups["censored"] = labelled(description.censored, description, ("end",))
    if fit.unconstrained is not None:
        own, facts["repeated"] = repeats.split(fit.unconstrained, fit.draws)
        # Under another name, a reader that knows nothing of repeats cannot take a part for all.
        arrays = {"own" if facts["repeated"] else "x": own}
        groups["unconstrained"] = labelled(arrays, Description(), SAMPLE_DIMS)
    for name in _RAGGED:
        if ragged := getattr(fit, name):
            facts[name] = [len(chain) for chain in next(iter(ragged.values()))]
            flat = {key: np.concatenate(chains) for key, chains in ragged.items()}
            groups[name] = labelled(flat, description, ("sample",))
    return facts


def _unpack_fit(facts: Mapping[str, Any], arrays: Arrays) -> Fields:
    def ragged(name: str) -> Ragged:
        ends = np.cumsum(facts.get(name, []), dtype=int)[:-1]
        return {key: np.split(flat, ends) for key, flat in arrays.get(name, {}).items()}

    description = Description(
        name=facts["name"],
        latents=tuple(facts["latents"]),
        dims={name: tuple(dims) for name, dims in facts["dims"].items()},
        coords={dim: _unpack_labels(labels) for dim, labels in facts["coords"].items()},
        observed=arrays.get("observed_data", {}),
        periodic={name: tuple(ends) for name, ends in facts["periodic"].items()},
        centred={name: (tuple(scales), line) for name, (scales, line) in facts["centred"].items()},
        censored=arrays.get("censored", {}),
        bounds=plain.unpack(facts.get("bounds")) or {},
        remembered=plain.unpack(facts.get("remembered")) or {},
        tied_to_rows={name: tuple(x) for name, x in facts.get("tied_to_rows", {}).items()},
    )
    unconstrained = arrays.get("unconstrained", {}).get("x")
    if repeated := facts.get("repeated"):
        unconstrained = repeats.joined(
            arrays["unconstrained"]["own"], repeated, arrays["posterior"]
        )
    return dict(
        draws=arrays["posterior"],
        description=description,
        stats=arrays.get("sample_stats", {}),
        unconstrained=unconstrained,
        sample_size=facts["sample_size"],
        notes=facts.get("notes", []),
        ragged=ragged("ragged"),
        warmup_draws=ragged("warmup_draws"),
        pointwise=arrays.get("log_likelihood", {}),
        pointwise_left_out=facts.get("pointwise_left_out", False),
        **_unpack_record(facts),
    )


def _pack_labels(labels: np.ndarray) -> dict[str, Any]:
    """Labels with their types, since predictions match new labels against them."""
    labels = np.asarray(labels)
    if labels.dtype.kind in "mM":
        return {"dtype": labels.dtype.str, "values": labels.astype(np.int64).tolist()}
    if labels.dtype.kind == "S":
        return {"dtype": labels.dtype.str, "values": np.char.decode(labels, "latin-1").tolist()}
    return {"dtype": labels.dtype.str, "values": [_pack_label(label) for label in labels.tolist()]}


def _pack_label(label: object) -> object:
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return [_pack_label(part) for part in label]
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    return label if isinstance(label, str | int | float | None) else str(label)


def _unpack_labels(packed: Mapping[str, Any]) -> np.ndarray:
    values, dtype = packed["values"], np.dtype(packed["dtype"])
    if dtype.hasobject:
        return np.fromiter(map(_unpack_label, values), object, len(values))
    if dtype.kind in "mM":
        return np.array(values, np.int64).astype(dtype)
    if dtype.kind == "S":
        return np.array([text.encode("latin-1") for text in values], dtype)
    return np.array(values, dtype)


def _unpack_label(packed: object) -> object:
    if isinstance(packed, dict):
        ((kind, text),) = packed.items()
        return (datetime.date if kind == "date" else datetime.datetime).fromisoformat(text)
    return tuple(map(_unpack_label, packed)) if isinstance(packed, list) else packed


def _pack_evidence(evidence: EvidenceContents, groups: dict[str, Group]) -> dict[str, Any]:
    details = evidence.details
    arrays = {key: np.asarray(value) for key, value in details.items() if np.ndim(value)}
    groups["evidence"] = labelled(arrays, Description(), ())
    if len(evidence.log_weights):
        groups["points"] = labelled(evidence.points, evidence.description, ("point",))
        groups["weights"] = labelled(
            {"log_weight": evidence.log_weights, **evidence.scores}, Description(), ("point",)
        )
    return _pack_record(evidence) | {
        "log_z": evidence.log_z,
        "log_z_err": evidence.log_z_err,
        "converged": bool(evidence.converged),
        "details": {k: np.asarray(value).item() for k, value in details.items() if k not in arrays},
    }


def _unpack_evidence(facts: Mapping[str, Any], arrays: Arrays) -> Fields:
    return dict(
        log_z=facts["log_z"],
        log_z_err=facts["log_z_err"],
        converged=facts["converged"],
        log_weights=arrays.get("weights", {}).get("log_weight", np.empty(0)),
        find_scores={k: x for k, x in arrays.get("weights", {}).items() if k in SCORES}.copy,
        find_points=dict(arrays.get("points", {})).copy,
        details={**facts["details"], **arrays["evidence"]},
        **_unpack_record(facts),
    )

"""Reading and writing groups of arrays as NetCDF, so that what is read is what was written."""

from __future__ import annotations

import json
import unicodedata
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO
from urllib.parse import quote

import h5netcdf
import h5py
import numpy as np

from minippl.results.files import ShieldedFile
from minippl.results.groups import Group

_HEADER = "minippl"
#: With these, xarray reads integers as dates. It does so in these years only.
_TIME_ATTRIBUTES = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_YEARS = range(1678, 2262)


class NewerFormat(Exception):
    """The file's format version, which is the argument, is above the reader's."""


def write(
    target: ShieldedFile,
    version: int,
    facts: dict[str, Any],
    groups: Mapping[str, Group],
    attrs: Mapping[str, str | int],
) -> None:
    """Write the groups, with a JSON header that holds `facts` and a checksum of each array."""
    contents: dict[str, Any] = {}
    with h5netcdf.File(target, "w") as file:
        for group_name, group in groups.items():
            node, listed = file.create_group(group_name), contents.setdefault(group_name, {})
            if group_name == "posterior":
                node.attrs.update(
                    {k: _text(v) if isinstance(v, str) else v for k, v in attrs.items()}
                )
            for dim, labels in group.coords.items():
                node.dimensions[_legal(dim)] = len(labels)
                _write_labels(node, dim, labels)
            for name, (dims, values) in group.arrays.items():
                if target.failure is not None:
                    return
                _write_array(node, name, dims, values)
                listed[name] = {"dtype": _dtype(values), "crc32": _checksum(_storable(values))}
        header = json.dumps({"facts": facts, "contents": contents})
        file.attrs[f"{_HEADER}_format_version"] = version
        file.attrs[f"{_HEADER}_crc32"] = zlib.crc32(header.encode())
        file.attrs[_HEADER] = header


def read(source: BinaryIO, version: int) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    """The facts and each group's arrays. Any exception but `NewerFormat` means damage."""
    with h5py.File(source, "r") as file:
        if f"{_HEADER}_format_version" not in file.attrs:
            raise ValueError("it was not written by minippl")
        if (found := np.ravel(file.attrs[f"{_HEADER}_format_version"])[0]) > version:
            raise NewerFormat(int(found))
        text = file.attrs[_HEADER]
        if zlib.crc32(text.encode()) != np.ravel(file.attrs[f"{_HEADER}_crc32"])[0]:
            raise ValueError("its header does not match its checksum")
        header = json.loads(text)
        return header["facts"], {
            group: {name: _read_array(file[group], name, facts) for name, facts in listed.items()}
            for group, listed in header["contents"].items()
        }


def _legal(name: str) -> str:
    """The name itself, but with percent codes for the few characters that NetCDF forbids."""
    coded = "".join(
        quote(c, safe="") if c in "/%" or unicodedata.category(c) == "Cc" else c for c in name
    )
    return coded if coded.strip(".") else "%" + coded.replace(".", "2E")


def _dtype(values: np.ndarray) -> str:
    return "U" if values.dtype.hasobject else values.dtype.str


def _storable(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "b":
        return values.astype(np.int8)
    if values.dtype.kind in "iuf":
        return values
    return np.array([_text(item) for item in values.flat], object).reshape(values.shape)


def _text(item: object) -> str:
    """Text that HDF5 can hold, which is valid UTF-8 without a zero byte."""
    return str(item).encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def _checksum(stored: np.ndarray) -> int:
    if stored.dtype.hasobject:
        return zlib.crc32(json.dumps(stored.tolist()).encode())
    return zlib.crc32(np.ascontiguousarray(stored).reshape(-1).view(np.uint8).data)


def _write_labels(node: h5netcdf.Group, dim: str, labels: np.ndarray) -> None:
    """Labels for other readers. Ours takes them from the header."""
    if labels.dtype.kind == "M" and all(year in _YEARS for year in _years_of(labels)):
        ticks = labels.astype("datetime64[ns]").astype(np.int64)
        _write_array(node, dim, (dim,), ticks)
        node[_legal(dim)].attrs.update(_TIME_ATTRIBUTES)
    else:
        _write_array(node, dim, (dim,), labels)


def _years_of(dates: np.ndarray) -> list[int]:
    return (dates.astype("datetime64[Y]").astype(np.int64) + 1970).tolist()


def _write_array(
    node: h5netcdf.Group, name: str, dims: tuple[str, ...], values: np.ndarray
) -> None:
    stored = _storable(values)
    dtype = h5py.string_dtype() if stored.dtype.hasobject else stored.dtype
    variable = node.create_variable(_legal(name), tuple(map(_legal, dims)), dtype)
    if stored.size:
        variable[...] = stored
    if values.dtype.kind == "b":
        variable.attrs["dtype"] = "bool"  # xarray's convention, since NetCDF has no such type


def _read_array(node: h5py.Group, name: str, facts: Mapping[str, Any]) -> np.ndarray:
    dataset = node[_legal(name)]
    is_text = dataset.dtype.hasobject
    stored = np.asarray(dataset.asstr()[()], object) if is_text else np.asarray(dataset[()])
    if _checksum(stored) != facts["crc32"]:
        raise ValueError(f"the values of {name!r} do not match their checksum")
    return stored.astype(facts["dtype"], copy=False)

"""Reading and writing groups of arrays as NetCDF, so that what is read is what was written."""

from __future__ import annotations

import json
import unicodedata
import zlib
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import h5netcdf
import h5py
import numpy as np

from minippl.results.groups import Group

_HEADER = "minippl"


class NewerFormat(Exception):
    """The file's format version, which is the argument, is above the reader's."""


def write(
    path: str,
    version: int,
    facts: dict[str, Any],
    groups: Mapping[str, Group],
    attrs: Mapping[str, Any],
) -> None:
    """Write the groups, with a JSON header that holds `facts` and a checksum of each array."""
    contents: dict[str, Any] = {}
    with h5netcdf.File(path, "w") as file:
        for group_name, group in groups.items():
            node, listed = file.create_group(group_name), contents.setdefault(group_name, {})
            node.attrs.update(attrs if group_name == "posterior" else {})
            for dim, labels in group.coords.items():
                node.dimensions[_legal(dim)] = len(labels)
                _write_array(node, dim, (dim,), labels)
            for name, (dims, values) in group.arrays.items():
                _write_array(node, name, dims, values)
                listed[name] = {"dtype": _dtype(values), "crc32": _checksum(_storable(values))}
        header = json.dumps({"facts": facts, "contents": contents})
        file.attrs[f"{_HEADER}_format_version"] = version
        file.attrs[f"{_HEADER}_crc32"] = zlib.crc32(header.encode())
        file.attrs[_HEADER] = header


def read(path: str, version: int) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    """The facts and each group's arrays. Any exception but `NewerFormat` means damage."""
    with h5py.File(path, "r", locking=False) as file:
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
    return np.array([str(item) for item in values.flat], object).reshape(values.shape)


def _checksum(stored: np.ndarray) -> int:
    if stored.dtype.hasobject:
        return zlib.crc32(json.dumps(stored.tolist()).encode())
    return zlib.crc32(np.ascontiguousarray(stored).reshape(-1).view(np.uint8).data)


def _write_array(node: Any, name: str, dims: tuple[str, ...], values: np.ndarray) -> None:
    stored = _storable(values)
    dtype = h5py.string_dtype() if stored.dtype.hasobject else stored.dtype
    variable = node.create_variable(_legal(name), tuple(map(_legal, dims)), dtype)
    if stored.size:
        variable[...] = stored
    if values.dtype.kind == "b":
        variable.attrs["dtype"] = "bool"  # xarray's convention, since NetCDF has no such type


def _read_array(node: Any, name: str, facts: Mapping[str, Any]) -> np.ndarray:
    dataset = node[_legal(name)]
    is_text = dataset.dtype.hasobject
    stored = np.asarray(dataset.asstr()[()], object) if is_text else np.asarray(dataset[()])
    if _checksum(stored) != facts["crc32"]:
        raise ValueError(f"the values of {name!r} do not match their checksum")
    return stored.astype(facts["dtype"], copy=False)

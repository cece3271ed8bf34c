"""HDF5 files, and the v7.3 MAT-files, netCDF-4 files and pandas stores that are made of them."""

import io
import math
import re
from typing import Any

import numpy as np

from .._base import checks as check
from .arrays import check_size, parsing
from .variables import MAX_DEPTH, Labelled, Unread, cell

_MATLAB_ARRAYS = re.compile(r"double|single|u?int\d+|logical|char|cell|struct|")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class _Reader:
    def __init__(self, file: Any, raw: bytes) -> None:
        self.h5py, self.file, self.raw = check.optional("h5py", "files"), file, raw
        self.matlab, self.unpacked = raw.startswith(b"MATLAB"), 0

    def count(self, size: int) -> None:
        self.unpacked += size
        check_size(self.unpacked, self.raw)

    def read(self, node: Any, depth: int = 0) -> Any:
        self.count(4096)  # links and references may lead to one node many times over
        kind = _text(node.attrs.get("MATLAB_class", ""))
        if "MATLAB_sparse" in node.attrs:
            return Unread("sparse; save it with full()")
        if "MATLAB_empty" in node.attrs:
            return Unread("empty")
        if not _MATLAB_ARRAYS.fullmatch(kind):
            return Unread(f"a MATLAB {kind}; save its fields as arrays")
        if depth > MAX_DEPTH or isinstance(node, self.h5py.Datatype):
            return Unread("no array")
        if isinstance(node, self.h5py.Group):
            return self.group(node, depth + 1)
        if node.external or node.is_virtual or node.shape is None:
            return Unread("not stored in this file")
        if _text(node.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not"):
            return Unread("a dimension")
        self.count(
            max(math.prod(max(n, 1) for n in node.shape), math.prod(node.chunks or []))
            * node.dtype.itemsize
        )
        values = np.asarray(node[()])
        if self.h5py.check_ref_dtype(node.dtype):
            return cell(values, lambda reference: self.read(self.file[reference], depth + 1))
        if kind == "char":
            lines = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in values.T]
            return lines[0] if len(lines) == 1 else lines
        if self.h5py.check_string_dtype(node.dtype):
            return [_text(item) for item in values.ravel()] if values.ndim else _text(values[()])
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        return values.T if self.matlab else _decoded(values, node.attrs)

    def group(self, node: Any, depth: int) -> Any:
        def own(key: str) -> bool:
            return not isinstance(node.get(key, getlink=True), self.h5py.ExternalLink)

        fields = {
            key: self.read(node[key], depth) if own(key) and key in node else Unread("a link")
            for key in node
            if not (self.matlab and key.startswith("#"))
        }
        if "MATLAB_fields" in node.attrs:  # HDF5 sorts names, and this keeps MATLAB's order
            order = [_text(name.tobytes()) for name in node.attrs["MATLAB_fields"]]
            fields = {key: fields[key] for key in order if key in fields} | fields
        if _text(node.attrs.get("pandas_type", "")) == "frame":
            return _stored_frame(node, fields)
        # A struct array holds each field as references, which unlike a cell have no class.
        listed = [
            k
            for k, v in fields.items()
            if isinstance(v, list) and not node[k].attrs.get("MATLAB_class")
        ]
        if self.matlab and fields and len(listed) == len(fields):
            return [
                dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)
            ]
        return fields


def _decoded(values: np.ndarray, attributes: Any) -> Any:
    """With the fill value, the packing and the unit of the CF conventions."""
    if values.dtype.kind in "iuf":
        fills = [
            np.ravel(attributes[key])
            for key in ("_FillValue", "missing_value")
            if key in attributes
        ]
        if fills:
            values = np.where(np.isin(values, np.concatenate(fills)), np.nan, values)
        if "scale_factor" in attributes or "add_offset" in attributes:
            scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
            values = values.astype(float) * scale + offset
    unit = _text(attributes.get("units", attributes.get("unit", "")))
    return Labelled(values, unit.partition(" since ")[0])


def _stored_frame(node: Any, fields: dict[str, Any]) -> dict[str, Any]:
    """The blocks of DataFrame.to_hdf. pandas itself would unpickle the file's attributes."""
    columns: dict[str, Any] = {}
    for key, names in fields.items():
        block = fields.get(key.replace("_items", "_values"))
        if key.endswith("_items") and isinstance(block, Labelled):
            names = names if isinstance(names, list) else names.values.astype(str)
            kind = _text(node[key.replace("_items", "_values")].attrs.get("value_type", ""))
            if block.values.ndim != 2:
                columns |= dict.fromkeys(names, Unread("pickled objects"))
            else:
                columns |= zip(names, _dated(block.values, kind).T, strict=True)
    index = fields.get("axis1")
    if isinstance(index, Labelled) and (kind := _text(node["axis1"].attrs["kind"])) != "integer":
        columns.setdefault("time", _dated(index.values, kind))
    order = fields["axis0"] if isinstance(fields.get("axis0"), list) else []
    return {name: columns[name] for name in order if name in columns} | columns


def _dated(values: np.ndarray, kind: str) -> np.ndarray:
    match = re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", kind)
    return values.astype(f"{match[1]}[{match[2] or 'ns'}]") if match else values


def parse_hdf5(raw: bytes) -> dict[str, Any]:
    h5py = check.optional("h5py", "files")
    with parsing("an HDF5 file"), h5py.File(io.BytesIO(raw), "r") as file:
        return _Reader(file, raw).group(file, 0)

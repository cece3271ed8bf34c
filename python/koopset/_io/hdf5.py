"""HDF5 files, with the v7.3 MAT-files and pandas stores that are made of them, and netCDF."""

import io
import math
import pickletools
import re
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from .._base import checks as check
from .arrays import Budget, Refused, converted, parsing
from .cells import is_time_name
from .columns import Column
from .variables import MAX_DEPTH, Unread, cell, struct_array, timed

_MATLAB_ARRAYS = re.compile(r"double|single|u?int\d+|logical|char|cell|struct|")
_BLOSC = {32001: "Blosc", 32026: "Blosc2"}
_FILTERS = {305: "LZO", 307: "bzip2", 32015: "Zstandard"} | _BLOSC
_NODE_BYTES = 4096  # of memory that a group, a dataset or a chunk takes while it is read
# What netCDF puts where nothing was written. A byte has no such value.
_FILL = {"i2": 1 - 2**15, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63}
_FILL |= {"u8": 2**64 - 2, "f4": 15 * 2**119, "f8": 15 * 2**119}


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class _Reader:
    def __init__(self, file: Any, raw: bytes) -> None:
        self.h5py, self.file, self.budget = check.optional("h5py", "files"), file, Budget(raw)
        self.matlab, self.netcdf = raw.startswith(b"MATLAB"), "_NCProperties" in file.attrs

    def array(self, node: Any) -> np.ndarray:
        grid = zip(node.shape, node.chunks or (), strict=False)
        chunks = math.prod(-(-n // size) for n, size in grid)
        largest = max(node.shape, node.chunks or (), key=math.prod)
        self.budget.spend(converted(largest, node.dtype) + _NODE_BYTES * chunks)
        plan = node.id.get_create_plist()
        for code, _, settings, _ in map(plan.get_filter, range(plan.get_nfilters())):
            if not self.h5py.h5z.filter_avail(code):
                with suppress(ImportError):
                    import_module("hdf5plugin")  # which registers its filters
            unset = code in _BLOSC and len(settings) < 4  # which would crash the filter
            if unset or not self.h5py.h5z.filter_avail(code):
                raise Refused(
                    f"is compressed with {_FILTERS.get(code, f'filter {code}')}, which h5py lacks; "
                    "save it with gzip (complib='zlib' in pandas), or try pip install hdf5plugin"
                )
        return np.asarray(node[()])

    def read(self, node: Any, depth: int = 0) -> Any:
        self.budget.spend(_NODE_BYTES)  # links and references may lead to one node many times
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
        values = self.array(node)
        if self.h5py.check_ref_dtype(node.dtype):
            return cell(values, lambda reference: self.read(self.file[reference], depth + 1))
        if kind == "char":
            lines = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in values.T]
            return lines[0] if len(lines) == 1 else lines
        if self.h5py.check_string_dtype(node.dtype):
            return [_text(item) for item in values.ravel()] if values.ndim else _text(values[()])
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        if self.matlab:
            return values.T
        netcdf = self.netcdf or "_Netcdf4Dimid" in node.attrs or "_Netcdf4Coordinates" in node.attrs
        axes = node.dims if "DIMENSION_LIST" in node.attrs else ()
        scales = [
            (axis[0].name, self.read(axis[0], depth + 1)) if len(axis) else ("", 0) for axis in axes
        ]
        return _along_time(_decoded(values, node.attrs, netcdf), scales, self.budget)

    def member(self, node: Any, key: str, depth: int, clocked: bool) -> Any:
        """Unless its group is ``clocked``, a signal may have its time in attributes."""
        try:
            external = isinstance(node.get(key, getlink=True), self.h5py.ExternalLink)
            if external or node.get(key) in (None, node, node.parent, self.file):
                return Unread("a link")
            value = self.read(node[key], depth)
        except Refused:
            raise
        except (TypeError, ValueError):  # damage is an OSError
            return Unread("of a type that is not read")
        return value if clocked else timed(timed(value, node[key].attrs), node.attrs)

    def group(self, node: Any, depth: int) -> Any:
        if kind := _text(node.attrs.get("pandas_type", "")):
            return self.table(node) if kind.endswith("table") else self.blocks(node)

        hidden = "#" if self.matlab else "_i_"  # MATLAB's own data, and PyTables' search indexes
        keys = [key for key in node if not _text(key).startswith(hidden)]
        clocked = self.matlab or any(map(is_time_name, keys))
        fields = {_text(key): self.member(node, key, depth, clocked) for key in keys}
        names = node.attrs.get("MATLAB_fields", [])  # HDF5 sorts names, and this is MATLAB's order
        names = self.array(self.file[names]) if isinstance(names, self.h5py.Reference) else names
        fields = _in_order(fields, [_text(name.tobytes()) for name in names])
        # A struct array holds each field as references, which unlike a cell have no class.
        listed = [k for k, v in fields.items() if isinstance(v, list)]
        classless = [k for k in listed if "MATLAB_class" not in node[k].attrs]
        return struct_array(fields) if self.matlab and 0 < len(classless) == len(fields) else fields

    def blocks(self, node: Any) -> dict[str, Any]:
        """pandas' fixed format. pandas itself would unpickle the file's attributes."""

        def typed(key: str) -> np.ndarray:
            about = node[key].attrs
            return _typed(self.array(node[key]), about.get("value_type", about.get("kind")))

        def levels(axis: str) -> list[tuple[Any, np.ndarray]]:
            keys = [f"{axis}_level{k}" for k in range(node.attrs.get(f"{axis}_nlevels", 0))]
            values = [typed(k)[typed(k.replace("level", "label"))] for k in keys] or [typed(axis)]
            return list(
                zip([node[k].attrs.get("name") for k in keys or [axis]], values, strict=True)
            )

        def labels(axis: str) -> list[str]:
            rows = zip(*(values for _, values in levels(axis)), strict=True)
            return [" ".join(map(str, row)) for row in rows]

        if "values" in node:  # a Series
            name = _name(node.attrs.get("name")) or "values"
            return _indexed({name: typed("values")}, levels("index"))
        columns: dict[str, Any] = {}
        for k in range(node.attrs["nblocks"]):
            names, block = labels(f"block{k}_items"), typed(f"block{k}_values")
            unread = [Unread("pickled objects")] * len(names)
            columns |= zip(names, block.T if block.ndim == 2 else unread, strict=True)
        return _indexed(_in_order(columns, labels("axis0")), levels("axis1"))

    def table(self, node: Any) -> dict[str, Any]:
        """pandas' table format: a field for the index, and one for each block of columns."""
        rows, about, columns = self.array(node["table"]), node["table"].attrs, dict[str, Any]()
        for field in (rows.dtype.names or ())[1:]:
            block = _typed(rows[field], about.get(f"{field}_dtype")).reshape(len(rows), -1).T
            names = _listed(about[f"{field}_kind"])
            if len(names) != len(block):
                raise Refused(
                    "is a pandas table with columns that are not named by text; name them"
                )
            columns |= zip(names, block, strict=True)
        columns = _in_order(columns, _listed(node.attrs.get("non_index_axes"))[1:])
        info = [*_listed(node.attrs.get("info")), "index_name", ""]
        index = (info[info.index("index_name") + 1], _typed(rows["index"], about.get("index_kind")))
        levels = [(name, columns.pop(name)) for name in _listed(node.attrs.get("levels"))]
        return _indexed(columns, levels or [index])


def _in_order(fields: dict[str, Any], order: list[str]) -> dict[str, Any]:
    return {key: fields[key] for key in order if key in fields} | fields


def _listed(pickled: Any) -> list[str]:
    """The text and whole numbers in a pickle, which is only scanned."""
    steps = pickletools.genops(bytes(pickled)) if isinstance(pickled, bytes) else ()
    return [str(value) for step, value, _ in steps if step.name in ("UNICODE", "STRING", "INT")]


def _name(stored: Any) -> str:
    return "" if stored in (None, b"N.") else _text(stored)  # which is None, pickled


def _typed(values: np.ndarray, kind: Any) -> np.ndarray:
    if match := re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", _text(kind)):
        return values.astype(f"{match[1]}[{match[2] or 'ns'}]")
    return np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values


def _indexed(columns: dict[str, Any], levels: list[tuple[Any, np.ndarray]]) -> dict[str, Any]:
    for k, (name, values) in enumerate(levels):
        name = _name(name) or ("time" if values.dtype.kind in "fmM" else f"level_{k}")
        columns[f"level_{k}" if name in columns else name] = Column(values, role="index")
    return columns


def _unpacked(values: np.ndarray, about: Any, netcdf: bool) -> np.ndarray:
    """Stored numbers with NaN for fill values and those out of range, and then scaled."""

    def numbers(key: str, *default: Any) -> Any:
        value = np.ravel(about.get(key, ()))
        return value if value.size and value.dtype.kind in "iuf" else default

    code = values.dtype.str[1:]
    unwritten = [values.dtype.type(_FILL[code])] if netcdf and code in _FILL else []
    low, high = numbers(
        "valid_range", *numbers("valid_min", -np.inf), *numbers("valid_max", np.inf)
    )
    fills = [*numbers("_FillValue", *unwritten), *numbers("missing_value")]
    if (missing := np.isin(values, fills) | (values < low) | (values > high)).any():
        values = np.where(missing, np.nan, values)
    (scale,), (offset,) = numbers("scale_factor", 1), numbers("add_offset", 0)
    return values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset


def _decoded(values: np.ndarray, about: Any, netcdf: bool) -> Column:
    """A variable under the CF conventions: its missing values, packing, unit and calendar."""
    if values.dtype.kind in "iuf":
        values = _unpacked(values, about, netcdf)
    units = _text(about.get("units", about.get("unit", "")))
    unit, _, origin = units.partition(" since ")
    role: Any = "time" if origin and values.ndim == 1 else ""
    if role and len(values) > 2 and np.ptp(np.diff(values)) > 0:  # months are even only as dates
        import pandas as pd

        calendar = _text(about.get("calendar", "standard"))
        with suppress(ValueError, OverflowError):
            since = pd.to_timedelta(values.astype(float), unit.lower())
            if (since[1] - since[0]).days < 28:
                return Column(values, unit=unit, role=role)
            if calendar.endswith(("standard", "gregorian")) and int(origin[:4]) > 1700:
                start = pd.Timestamp(origin).tz_localize(None)
                return Column((start + since).to_numpy(), role=role)
        with suppress(ValueError):
            values = check.optional("cftime", "files").num2date(values, units, calendar)
    return Column(values, unit=unit, role=role)


def _along_time(signal: Column, scales: list[tuple[str, Any]], budget: Budget) -> Column:
    """A variable with its time first, if that is among the named coordinates of its axes."""
    for k, (name, scale) in enumerate(scales):
        if isinstance(scale, Column) and (scale.role or is_time_name(name)):
            values = np.moveaxis(signal.cells, k, 0)
            if (short := len(scale.cells) - len(values)) > 0 and values.dtype.kind in "iuf":
                unwritten = np.broadcast_to(np.nan, (short, *values.shape[1:]))
                budget.spend(8 * unwritten.size)
                values = np.concatenate([values, unwritten])
            return Column(values, unit=signal.unit, times=scale)
    return signal


def parse_netcdf3(raw: bytes) -> dict[str, Any]:
    from scipy.io import netcdf_file

    with parsing("a netCDF file"), netcdf_file(io.BytesIO(raw), mmap=False) as file:
        stored = {name: v for name, v in file.variables.items() if v.typecode() != "c"}
        found = {name: _decoded(v.data, vars(v), True) for name, v in stored.items()}
        axes = {k: [(d, d != k and found.get(d)) for d in v.dimensions] for k, v in stored.items()}
        return {name: _along_time(found[name], axes[name], Budget(raw)) for name in found}


def parse_hdf5(raw: bytes) -> dict[str, Any]:
    h5py = check.optional("h5py", "files")
    with parsing("an HDF5 file"), h5py.File(io.BytesIO(raw), "r") as file:
        return _Reader(file, raw).group(file, 0)

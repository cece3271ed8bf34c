"""Open a file of any supported format, by what it holds more than by its name."""

import os
from pathlib import Path
from typing import Any

from .arrays import parse_npy, parse_npz
from .columns import Sheet, note
from .frames import frame_sheet, parse_parquet
from .hdf5 import parse_hdf5, parse_netcdf3
from .labview import parse_lvm, parse_tdms
from .matlab import OCTAVE, parse_mat, parse_octave
from .text import parse_rows, parse_text, to_utf8
from .workbooks import workbook_rows

_HDF5 = b"\x89HDF\r\n\x1a\n"
_FOREIGN = {
    b"\x1f\x8b": "gzip",
    b"ARROW1": "Feather",
    b"CDF\x05": "CDF-5",
    b"PARE\x15": "encrypted Parquet",
    b"TDSh": "TDMS index",
    b"Octave-1-": "Octave's binary",
    b"\x80\x04\x95": "pickle",
    b"\x80\x05\x95": "pickle",
}


def load(
    source: str | os.PathLike[str],
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    matrix: bool = False,
) -> Sheet | dict[str, Any]:
    """The columns of a table, or the variables of a file that holds named arrays."""
    raw, suffix = Path(source).read_bytes(), Path(source).suffix.lower()
    for magic, kind in _FOREIGN.items():
        if raw.startswith(magic):
            raise ValueError(f"{kind} files are not read; save it as CSV, Parquet, HDF5 or .mat")
    zipped = raw.startswith(b"PK\x03\x04")
    cut = suffix == ".xlsx" and b"PK\x05\x06" not in raw  # the end of a zip archive
    if raw.startswith(b"\xd0\xcf\x11\xe0") or (zipped and (cut or b"xl/workbook.xml" in raw)):
        return parse_rows(workbook_rows(raw, sheet), decimal, matrix)
    if sheet is not None:
        note(f"is no workbook, so sheet {sheet!r} is ignored")
    if zipped or suffix == ".npz":
        return parse_npz(raw)
    if raw.startswith(b"\x93NUMPY") or suffix == ".npy":
        return {"": parse_npy(raw)}
    if any(raw.startswith(_HDF5, start) for start in (0, 512, 1024, 2048, 4096)):
        return parse_hdf5(raw)
    if raw.startswith((b"CDF\x01", b"CDF\x02")):
        return parse_netcdf3(raw)
    if raw.startswith(b"PAR1\x15"):
        return frame_sheet(parse_parquet(raw), decimal)
    if raw.startswith(b"TDSm") and b"\0" in raw[:12]:
        return parse_tdms(raw)
    if raw.startswith(b"MATLAB 5.0 MAT") or (suffix == ".mat" and b"\0" in raw):  # not -ascii
        return parse_mat(raw)
    utf8 = to_utf8(raw, encoding)
    if utf8.startswith(b"LabVIEW Measurement"):
        return parse_lvm(utf8)
    if OCTAVE.search(utf8, 0, 4096):
        return parse_octave(utf8)
    return parse_text(utf8, decimal, matrix)

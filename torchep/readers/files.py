"""Telling a file's format from its first bytes, and opening it as tables."""

import csv
import io
import math
import zipfile
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_COLUMNS
from torchep.readers.arrays import array_table, named_by
from torchep.readers.guards import (
    check_contents,
    check_count,
    check_loaded,
    check_unpacked,
    damaged,
    listing,
    parsing,
)
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SHEET_ROWS = 2**20
_UNSUPPORTED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a pickle, which can run code when it is loaded. If you trust it, load it yourself and "
        "save the numbers with numpy.save or a current torch.save"
    ),
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed. Unpack it first",
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel workbook. Save it as plain xlsx or CSV",
    (b"<?xml", b"<!DOCTYPE", b"<html"): "XML or HTML. Export the table of spots as CSV",
    (b"version https://git-lfs",): "a Git LFS pointer. Fetch the data with git lfs pull",
}


def open_tables(path: Path, options: ReadOptions) -> list[Table]:
    """The tables of a file, whatever its extension says."""
    try:
        if not path.is_file():
            if path.is_dir():
                raise InputError("This is a folder. Name the files in it, such as folder/*.csv.")
            cause = "This is not a regular file" if path.exists() else "There is no such file"
            raise InputError(f"{cause}. Check the name.")
        with path.open("rb") as file:
            head = file.read(128)
        return _open(path, head, path.stat().st_size, options)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror or error}.") from error


def is_hdf5(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(4096 + len(_HDF5))
    except OSError:
        return False
    # The signature may follow a block of the writer's own, as it does MATLAB's.
    return any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096))


def _open(path: Path, head: bytes, size: int, options: ReadOptions) -> list[Table]:
    if not head:
        raise InputError("The file is empty. Check that the export finished.")
    if head.startswith(b"\x93NUMPY"):
        return [array_table(_npy(path, size), "npy", options)]
    if is_hdf5(path):
        from torchep.readers.hdf5 import hdf5_arrays

        matlab = head.startswith(b"MATLAB")
        arrays = hdf5_arrays(path)
        return [array_table(arrays, "MATLAB v7.3" if matlab else "HDF5", options)]
    if head.startswith((b"MATLAB 5.0", b"MATLAB 7.3")) or head[124:128] == b"\x00\x01IM":
        from torchep.readers.matlab import matlab_arrays

        check_loaded(size)
        return [array_table(matlab_arrays(path.read_bytes()), "MATLAB v5", options)]
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zipped(path, size, options)
    if head.startswith(b"PAR1\x15"):
        return [_parquet(path, size)]
    for marks, what in _UNSUPPORTED.items():
        if head.startswith(marks):
            raise InputError(f"The file is {what}.")
    from torchep.readers.text import read_text

    check_loaded(size)
    return [read_text(path.read_bytes(), options)]


def _npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], Any, np.dtype]:
    version = np.lib.format.read_magic(file)
    if version not in ((1, 0), (2, 0), (3, 0)):
        raise InputError(
            f"The .npy format version {version[0]}.{version[1]} is newer than torchep knows, or "
            "the file is damaged. Save it again with numpy.save."
        )
    formats = np.lib.format
    read = formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
    shape, fortran, dtype = read(file)
    needed, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if not dtype.hasobject and (needed != held or min(shape, default=0) < 0):
        raise damaged("NumPy", f"its header declares {needed:,} bytes, and it holds {held:,}")
    return shape, "F" if fortran else "C", dtype


def _pickled() -> InputError:
    return InputError(
        "The file holds pickled Python objects, which can run code when they are loaded. Save "
        "plain arrays; for tracks of unequal length, numpy.savez(file, track0=..., track1=...)."
    )


def _npy(path: Path, size: int) -> dict[str, Any]:
    with parsing("NumPy"), path.open("rb") as file:
        shape, order, dtype = _npy_header(file, size)
        if dtype.hasobject:
            raise _pickled()
        if math.prod(shape) * dtype.itemsize == 0:
            return {}
        return {"": np.asarray(np.memmap(file, dtype, "r", file.tell(), shape, order))}


def _zipped(path: Path, size: int, options: ReadOptions) -> list[Table]:
    with parsing("zip (npz, pt or xlsx)"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        check_contents(len(members), 0)
        check_unpacked(sum(member.file_size for member in members), size)
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise damaged("zip", "an unknown kind of compression")
        names = archive.namelist()
        arrays, format = None, "npz"
        if any(name.endswith("/data.pkl") for name in names):
            from torchep.readers.pt import pt_arrays

            arrays, format = pt_arrays(archive, size), "pt"
        elif any(name.endswith(".npy") for name in names):
            arrays = _npz(archive)
        elif "[Content_Types].xml" not in names:
            raise InputError("This zip archive is no .npz, .pt or xlsx file. Unpack it first.")
    if arrays is None:
        return _xlsx(path, size, options)
    return [array_table(arrays, format, options)]


def _npz(archive: zipfile.ZipFile) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    pickled = False
    for member in archive.infolist():
        with archive.open(member) as file:
            shape, order, dtype = _npy_header(file, member.file_size)
            pickled |= dtype.hasobject
            if not dtype.hasobject and dtype.itemsize:
                values = np.frombuffer(file.read(member.file_size), dtype)
                arrays[member.filename.removesuffix(".npy")] = values.reshape(shape, order=order)
    if pickled and not any(array.size > 1 for array in arrays.values()):
        raise _pickled()
    return arrays


def _extra(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {extra} needs {module.partition('.')[0]}: pip install 'torchep[{extra}]'."
        ) from None


def _parquet(path: Path, size: int) -> Table:
    from torchep.readers.cells import from_dataframe

    parquet = _extra("pyarrow.parquet", "parquet")
    with parsing("Parquet"), path.open("rb") as file:
        meta = parquet.read_metadata(file)
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        rows = max(meta.num_rows, sum(abs(group.num_rows) for group in groups))
        flat = [column for column in meta.schema if column.path == column.name]
        widths = sum(max(column.length or 0, 8) for column in flat)
        check_unpacked(max(rows * widths, sum(group.total_byte_size for group in groups)), size)
        # As dictionaries, long strings are not copied for every row.
        texts = [column.name for column in flat if column.physical_type == "BYTE_ARRAY"]
        reader = parquet.ParquetFile(file, read_dictionary=texts, page_checksum_verification=True)
        table = reader.read([column.name for column in flat], use_threads=False)
        table.validate(full=True)
        if table.num_rows != meta.num_rows:
            raise damaged("Parquet", "rows are missing")
        frame = table.replace_schema_metadata().to_pandas(use_threads=False)
    return from_dataframe(frame, "Parquet")


def _xlsx(path: Path, size: int, options: ReadOptions) -> list[Table]:
    from torchep.readers.text import parse_text

    openpyxl = _extra("openpyxl", "xlsx")
    with parsing("xlsx"), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        wanted = [n for n in sheets if options.array is None or named_by(options.array, n) == n]
        texts = {name: text for name in wanted if (text := _sheet_text(sheets[name], size))}
    if not texts or (len(texts) > 1 and options.array is None):
        raise InputError(
            f"{'Several sheets hold' if texts else 'No chosen sheet holds'} numbers. The sheets "
            f"are {listing(sheets)}. Choose one with --array, or all as tracks with --array '*'."
        )
    tables: list[Table] = []
    for name, text in texts.items():
        tables.append(parse_text(text, options.decimal))
        tables[-1].format, tables[-1].array = "xlsx", name
    return tables


def _sheet_text(sheet: Any, size: int) -> bytes:
    """A sheet as text, to be read like any table; empty if it holds no numbers."""
    sheet.reset_dimensions()
    rows: list[list[str]] = []
    width = cells = characters = 0
    for values in sheet.iter_rows(values_only=True):
        cells += len(values)
        row = ["" if value is None else " ".join(str(value).split()) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width, characters = max(width, len(row)), characters + sum(map(len, row))
        check_count(len(rows), _SHEET_ROWS, "rows in a sheet", "Save it as CSV.")
        check_count(width, MAX_COLUMNS, "columns", "Time must run down the rows.")
        check_unpacked(8 * max(cells, width * len(rows)) + characters, size)
    if not any(cell.lstrip("+-")[:1].isdigit() for row in rows for cell in row):
        return b""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=";", lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) if row else [] for row in rows)
    return text.getvalue().encode(errors="replace")

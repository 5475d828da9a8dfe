"""DataFrames that pandas stored in HDF5, such as DeepLabCut's .h5 files.

pandas keeps columns of one type together in blocks. Its "table" format lists their names in
pickles, which are read as data here, and its "fixed" format lists them in datasets.
"""

import math
import re
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.formats.hdf5_index import Index
from torchep.readers.formats.pickles import spelled_out
from torchep.readers.formats.unread import unread
from torchep.readers.guards import check_contents, check_loaded, listing, parsing
from torchep.readers.names import lookup
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table, check_size

# The columns by name, the index and its name, and the names of the levels of the columns' names.
Stored = tuple[dict[Any, np.ndarray], Any, Any, list[Any]]


def table(index: Index, options: ReadOptions) -> Table | None:
    keys = [name.rpartition("/")[0] for name in index.texts if name.endswith("/pandas_type")]
    if not keys:
        return None
    import pandas as pd

    from torchep.readers.cells import from_dataframe

    # A column of categories is stored as a series below its table.
    keys = [key for key in keys if "/meta/" not in key]
    chosen = keys if options.array is None else lookup(options.array, keys)
    if len(chosen) != 1:
        raise InputError(f"The pandas store holds {listing(keys)}. Choose one with --array.")
    start = chosen[0] + "/"
    arrays, texts = (
        {name.removeprefix(start): item for name, item in items.items() if name.startswith(start)}
        for items in (index.arrays, index.texts)
    )
    read = {b"frame_table": _table, b"frame": _fixed}.get(texts["pandas_type"])
    dated = any(re.match(b"datetime|timedelta", text) for text in texts.values())
    if read is None or dated or any(array.dtype.kind == "O" for array in arrays.values()):
        raise unread(
            "a pandas store with pickled text, dates or no DataFrame",
            "Use the CSV copy or, if you trust it, pass pandas.read_hdf(file) to torchep.read",
        )
    check_loaded(sum(math.prod(a.shape) * max(a.dtype.itemsize, 8) for a in arrays.values()))
    with parsing("pandas HDF5"):
        columns, rows, name, levels = read(arrays, texts)
        check_size(1, len(rows), len(columns))
        frame = pd.DataFrame(columns, index=pd.Index(rows, name=name))
        frame.columns.names = levels
    found = from_dataframe(frame, "pandas HDF5")
    found.array = chosen[0]
    return found


def _table(arrays: dict[str, Any], texts: dict[str, bytes]) -> Stored:
    columns: dict[Any, np.ndarray] = {}
    for block in map(_name, spelled_out(texts["values_cols"])):
        names = list(map(_name, spelled_out(texts[f"table/{block}_kind"])))
        values = _values(arrays[f"table/{block}"])
        if texts.get(f"table/{block}_meta") == b"category":
            # The values number the categories, and -1 stands for a missing one.
            categories = _values(arrays[f"meta/{block}/meta/table/values"])
            values = np.array([*categories.tolist(), None], object)[values]
        columns |= dict(zip(names, values.reshape(len(values), -1).T, strict=True))
    order = map(_name, spelled_out(texts["non_index_axes"])[0][1])
    info = spelled_out(texts["info"])
    levels, title = info.get(1, {}).get("names", [None]), info.get("index", {}).get("index_name")
    columns = {name: columns[name] for name in order}
    return columns, _values(arrays["table/index"]), _name(title), list(map(_name, levels))


def _fixed(arrays: dict[str, Any], texts: dict[str, bytes]) -> Stored:
    def levels(axis: str) -> list[str]:
        count = sum(name.startswith(f"{axis}_level") for name in arrays)
        check_contents(0, count)
        return [f"{axis}_level{i}" for i in range(count)]

    def names(axis: str) -> list[Any]:
        if axis in arrays:
            return _values(arrays[axis]).tolist()
        codes = {
            level: _values(arrays[level.replace("_level", "_label")]) for level in levels(axis)
        }
        return list(zip(*(_values(arrays[k])[v].tolist() for k, v in codes.items()), strict=True))

    columns: dict[Any, np.ndarray] = {}
    for block in (name.removesuffix("_values") for name in arrays if name.endswith("_values")):
        values = _values(arrays[f"{block}_values"])
        check_size(1, *values.shape)
        columns |= dict(zip(names(f"{block}_items"), values.T, strict=True))
    titles: list[Any] = [texts[f"{level}/name"].decode() for level in levels("axis0")] or [None]
    if "axis1" not in arrays:
        raise unread(
            "a pandas store whose rows have several levels of names",
            "Save it again after reset_index()",
        )
    # PyTables stores None as its pickle.
    title = texts.get("axis1/name", b"N.").decode()
    columns = {name: columns[name] for name in names("axis0")}
    return columns, _values(arrays["axis1"]), None if title == "N." else title, titles


def _values(dataset: Any) -> np.ndarray:
    values = dataset[(...,)]
    return np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values


def _name(name: Any) -> Any:
    """A column's name. Nested tuples could take for ever to compare or print."""
    parts = name if isinstance(name, tuple) else (name,)
    if not all(isinstance(part, str | int | float | None) for part in parts):
        raise ValueError("a column's name is no text")
    return name

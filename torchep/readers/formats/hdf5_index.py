"""Datasets of an HDF5 or MATLAB v7.3 file, left in the file until they are sliced.

Only hard links are followed, each object once, and only data stored in the file itself is read.
"""

import math
import re
import weakref
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_COLUMNS, MAX_HDF5_CHUNK_BYTES
from torchep.readers.guards import check_contents, check_count, check_unpacked, excerpt, parsing
from torchep.readers.stated import states_dt

# Deflate, shuffle, Fletcher-32, szip, n-bit, scale-offset and LZF. Others would load a plugin.
_FILTERS = {1, 2, 3, 4, 5, 6, 32000}
_NOT_NUMBERS = (b"char", b"logical", b"canonical empty", b"string", b"table", b"datetime")
# Each open dataset has a cache of chunks, so only the last few that were read stay open.
_CACHE_BYTES, _MOST_OPEN = 2**25, 8
_open: deque[weakref.ref["Dataset"]] = deque()


class Dataset:
    """A dataset, or one field of it. MATLAB's axes are put back in MATLAB's order."""

    def __init__(
        self, file: Any, path: str, node: Any, matlab: bool, field: str | None = None
    ) -> None:
        self.file, self.reference, self.matlab, self.field = file, node.ref, matlab, field
        self.shape = node.shape[::-1] if matlab else node.shape
        self.dtype = node.dtype if field is None else node.dtype[field]
        self.path = path
        self.node: Any = None
        self.checked = False

    def __getitem__(self, cut: tuple[Any, ...]) -> np.ndarray:
        node = self.open()
        with parsing("HDF5"):
            source = node if self.field is None else node.fields(self.field)
            return np.asarray(source[cut[::-1]]).T if self.matlab else np.asarray(source[cut])

    def open(self) -> Any:
        node = self.node
        if node is None:
            with parsing("HDF5"):
                node = self.file[self.reference]
                if not self.checked:
                    _check_storage(node, self.path, self.file.id.get_filesize())
            self.node, self.checked = node, True
            _open.append(weakref.ref(self))
            if len(_open) > _MOST_OPEN and (oldest := _open.popleft()()) is not None:
                oldest.node = None
        return node


def _check_storage(dataset: Any, path: str, file_size: int) -> None:
    name = f"The dataset '{excerpt(path)}'"
    plan = dataset.id.get_create_plist()
    if plan.get_layout() == h5py.h5d.VIRTUAL or plan.get_external_count():
        raise InputError(
            f"{name} keeps its values in other files, which are not followed. Read those files, "
            "or copy the values into this one."
        )
    if not {plan.get_filter(i)[0] for i in range(plan.get_nfilters())} <= _FILTERS:
        raise InputError(f"{name} needs a compression plugin. Save it with gzip, or uncompressed.")
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    check_unpacked(size, file_size, loaded=False)
    if dataset.chunks:
        chunk = math.prod(dataset.chunks) * dataset.dtype.itemsize
        check_count(chunk, MAX_HDF5_CHUNK_BYTES, "bytes in a chunk", "Save smaller chunks.")
        check_unpacked(chunk, file_size)
        chunks = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        stored: list[int] = []
        dataset.id.chunk_iter(lambda info: stored.append(info.size))
        if sum(stored) > file_size or (not plan.get_nfilters() and set(stored) - {chunk}):
            raise ValueError("its chunks have impossible sizes")
        complete = len(stored) >= chunks
        # HDF5 keeps a record in memory for every chunk that a read touches, written or not.
        check_unpacked(4096 * (chunks - len(stored)), file_size, loaded=False)
    else:
        complete = dataset.id.get_storage_size() >= size
    if not complete and not (dataset.dtype.kind == "f" and np.isnan(dataset.fillvalue)):
        raise InputError(
            f"{name} declares the shape {dataset.shape}, but part of it was never written and "
            "would read as constant values. Resize it to what was recorded."
        )


def _attribute(node: Any, name: str, kinds: str) -> Any:
    """A single number or fixed-length string. Text of variable length can hang when damaged."""
    if name not in node.attrs:
        return None
    stored = node.attrs.get_id(name)
    if stored.dtype.kind not in kinds or stored.shape is None or math.prod(stored.shape) != 1:
        return None
    return np.asarray(node.attrs[name]).reshape(())[()]


def _words(node: Any, name: str) -> list[str]:
    """Return the words in an attribute that is a list of texts, or such a list written as JSON."""
    texts = [t.decode() if isinstance(t, bytes) else str(t) for t in np.ravel(node.attrs[name])]
    return re.findall(r"\w+", " ".join(texts))


@dataclass(frozen=True)
class Index:
    """What a file holds, by path.

    Attributes:
        arrays: the datasets, and the attributes that state the time step.
        texts: the text attributes that pandas wrote, and SLEAP's lists of names and axes.
        starts: when each of Bluelake's channels begins, in nanoseconds.
    """

    arrays: dict[str, Any]
    texts: dict[str, Any]
    starts: dict[str, int]
    matlab: bool


def read_index(path: Path) -> Index:
    texts: dict[str, Any] = {}
    starts: dict[str, int] = {}
    pandas = False
    arrays: dict[str, Any] = {}
    seen = set()
    entries = links = 0
    with parsing("HDF5"):
        with path.open("rb") as raw:
            matlab = raw.read(6) == b"MATLAB"
        file = h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES)
        pending: list[tuple[str, Any, int]] = [("", file["/"], 0)]
        while pending:
            name, node, depth = pending.pop()
            if hash(node.id) in seen or not isinstance(node, h5py.Group | h5py.Dataset):
                continue
            seen.add(hash(node.id))
            pandas |= "pandas_type" in node.attrs
            for key in map(str, node.attrs if pandas else ()):
                if (value := _attribute(node, key, "S")) is not None:
                    texts[f"{name}/{key}"] = bytes(value)
            for key in filter(states_dt, map(str, node.attrs)):
                if (value := _attribute(node, key, "fiu")) is not None:
                    arrays[f"{name}/{key}".lstrip("/")] = np.asarray(value)
            if (start := _attribute(node, "Start time (ns)", "fiu")) is not None:
                starts[name] = int(start)
            if name in ("tracks", "point_scores") and "dims" in node.attrs:
                texts[f"{name}/dims"] = _words(node, "dims")
            children: dict[str, Any] = {}
            if isinstance(node, h5py.Group):
                check_contents(entries := entries + len(node), depth)
                for key in node:
                    if node.id.links.get_info(_encoded(key)).type != h5py.h5l.TYPE_HARD:
                        links += 1
                    elif not (matlab and key in ("#refs#", "#subsystem#")):
                        children[str(key)] = node[key]
            elif node.shape is None or (matlab and _holds_no_numbers(node)):
                continue
            elif matlab and h5py.check_ref_dtype(node.dtype) is h5py.Reference:
                check_contents(entries := entries + node.size, depth)
                cells = Dataset(file, name, node, False)[(...,)].ravel()
                children = {str(i + 1): file[cell] for i, cell in enumerate(cells) if cell}
            elif name in ("node_names", "track_names") and node.size <= MAX_COLUMNS:
                names = Dataset(file, name, node, False)[(...,)].ravel().tolist()
                texts[name] = [n.decode() if isinstance(n, bytes) else str(n) for n in names]
            else:
                for field in node.dtype.names or [None]:
                    full = name if field is None else f"{name}/{field}"
                    arrays[full] = Dataset(file, name, node, matlab, field)
            pending += [(f"{name}/{k}".lstrip("/"), v, depth + 1) for k, v in children.items()]
    if links and not arrays:
        raise InputError(
            "The file holds only links, which are not followed. Read the file that holds the data."
        )
    return Index(arrays, texts, starts, matlab)


def _encoded(name: str | bytes) -> bytes:
    return name if isinstance(name, bytes) else name.encode(errors="surrogateescape")


def _holds_no_numbers(dataset: Any) -> bool:
    kind = _attribute(dataset, "MATLAB_class", "S")
    return kind in _NOT_NUMBERS or bool({"MATLAB_empty", "MATLAB_object_decode"} & {*dataset.attrs})

"""Tensors of a torch.save archive, without unpickling.

The archive's index is a pickle. Even torch's restricted loader lets a file allocate what it likes,
so its instructions are read as data.
"""

import math
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.formats.pickles import spelled_out
from torchep.readers.guards import check_contents, check_unpacked, damaged

_STORAGES = {
    "Double": "f8",
    "Float": "f4",
    "Half": "f2",
    "BFloat16": "u2",
    "Long": "i8",
    "Int": "i4",
    "Short": "i2",
    "Char": "i1",
    "Byte": "u1",
    "Bool": "?",
    "ComplexFloat": "c8",
    "ComplexDouble": "c16",
}
_TYPES = {f"torch {name}Storage": code for name, code in _STORAGES.items()}
# Newer types have no storage class: the tensor names its type, and its storage is untyped.
_TYPES |= {f"torch uint{8 * size}": f"u{size}" for size in (2, 4, 8)}
# What stands in for the result of each call that the pickle may ask for, given its arguments.
_CALLS = {
    "torch._utils _rebuild_tensor_v2": lambda arguments: _Tensor(*arguments[:4]),
    "torch._utils _rebuild_tensor_v3": lambda arguments: _Tensor(*arguments[:4], *arguments[6:7]),
    "torch._utils _rebuild_parameter": lambda arguments: arguments[0],
    "collections OrderedDict": lambda arguments: {},
    "torch Size": lambda arguments: None,
}
_NAMES = {*_TYPES, *_CALLS, "torch.storage UntypedStorage"}


@dataclass(frozen=True)
class _Tensor:
    storage: Any
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    type: Any = None


def pt_arrays(archive: zipfile.ZipFile, file_size: int) -> dict[str, np.ndarray]:
    """The tensors and numbers of an archive, by their path through its dicts and lists."""
    index = next(name for name in archive.namelist() if name.endswith("/data.pkl"))
    folder = index.removesuffix("data.pkl")
    if not any(info.CRC for info in archive.infolist()):
        # torch.save can leave the checksums out. zipfile checks a member only if it has one.
        for info in archive.infolist():
            del info.CRC

    def member(name: str) -> bytes:
        with archive.open(folder + name) as file:
            return file.read(archive.getinfo(folder + name).file_size)

    big_endian = folder + "byteorder" in archive.namelist() and member("byteorder") == b"big"
    storages: dict[tuple[str, str], np.ndarray] = {}
    arrays: dict[str, np.ndarray] = {}
    pending = [("", spelled_out(member("data.pkl"), _NAMES, _CALLS), 0)]
    entries = declared = 0
    while pending:
        path, item, depth = pending.pop()
        if isinstance(item, dict | list | tuple):
            entries += len(item)
            check_contents(entries, depth)
            pairs = item.items() if isinstance(item, dict) else enumerate(item)
            pending += [(f"{path}/{key}".lstrip("/"), value, depth + 1) for key, value in pairs]
        elif type(item) in (int, float):
            arrays[path] = np.array(float(item))
        elif isinstance(item, _Tensor):
            _, kind, key, *_ = item.storage
            kind = item.type or kind
            if not (isinstance(kind, str) and isinstance(key, str)):
                raise damaged(".pt", "a tensor has no storage")
            if (kind, key) not in storages:
                values = np.frombuffer(member(f"data/{key}"), "<>"[big_endian] + _TYPES[kind])
                if "BFloat16" in kind:
                    values = (values.astype(np.uint32) << 16).view(np.float32)
                storages[kind, key] = values
            arrays[path] = _strided(item, storages[kind, key])
            declared += arrays[path].nbytes
            check_unpacked(declared, file_size)
    return arrays


def _strided(tensor: _Tensor, storage: np.ndarray) -> np.ndarray:
    numbers = (tensor.offset, *tensor.shape, *tensor.strides)
    if len(numbers) > 65 or not all(type(n) is int and n >= 0 for n in numbers):
        raise damaged(".pt", "a tensor has an impossible shape")
    if math.prod(tensor.shape) > len(storage):
        raise InputError(
            f"A tensor declares the shape {tensor.shape} but stores {len(storage):,} numbers: it "
            "is damaged, or was made with expand(). Save tensor.contiguous()."
        )
    reach = sum((n - 1) * s for n, s in zip(tensor.shape, tensor.strides, strict=True))
    if 0 not in tensor.shape and tensor.offset + reach >= len(storage):
        raise damaged(".pt", "a tensor reaches past its storage")
    offset, *strides = (storage.itemsize * n for n in (tensor.offset, *tensor.strides))
    return np.ndarray(tensor.shape, storage.dtype, storage, offset, strides)

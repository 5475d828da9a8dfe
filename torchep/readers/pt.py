"""Tensors of a torch.save archive, without unpickling.

The archive's index is a pickle. Its instructions are read as data: names are never looked up and
nothing is called. Even torch's restricted loader lets a file allocate what it likes.
"""

import math
import pickletools
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.guards import check_contents, check_unpacked, damaged, excerpt

_STORAGES = {
    f"torch {name}Storage": code
    for name, code in {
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
    }.items()
}
_TENSOR, _PARAMETER = "torch._utils _rebuild_tensor_v2", "torch._utils _rebuild_parameter"
_DICT, _SIZE = "collections OrderedDict", "torch Size"
_LITERALS = (
    *("BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT"),
    *("NONE", "BINUNICODE", "SHORT_BINUNICODE"),
)
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


@dataclass(frozen=True)
class _Tensor:
    storage: Any
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


def pt_arrays(archive: zipfile.ZipFile, file_size: int) -> dict[str, np.ndarray]:
    """The tensors and numbers of an archive, by their path through its dicts and lists."""
    index = next(name for name in archive.namelist() if name.endswith("/data.pkl"))
    folder = index.removesuffix("data.pkl")

    def member(name: str) -> bytes:
        with archive.open(folder + name) as file:
            return file.read(archive.getinfo(folder + name).file_size)

    big_endian = folder + "byteorder" in archive.namelist() and member("byteorder") == b"big"
    storages: dict[tuple[str, str], np.ndarray] = {}
    arrays: dict[str, np.ndarray] = {}
    pending: list[tuple[str, Any, int]] = [("", _follow(member("data.pkl")), 0)]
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
            if not (isinstance(kind, str) and isinstance(key, str)):
                raise damaged(".pt", "a tensor has no storage")
            if (kind, key) not in storages:
                values = np.frombuffer(member(f"data/{key}"), "<>"[big_endian] + _STORAGES[kind])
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
    size = storage.itemsize
    # The constructor refuses strides that reach past the buffer.
    strides = [size * stride for stride in tensor.strides]
    last = tensor.offset + sum(
        (n - 1) * s for n, s in zip(tensor.shape, tensor.strides, strict=True)
    )
    if 0 not in tensor.shape and last >= len(storage):
        raise damaged(".pt", "a tensor reaches past its storage")
    return np.ndarray(tensor.shape, storage.dtype, storage, size * tensor.offset, strides)


def _follow(pickled: bytes) -> Any:
    """Build the dicts, lists and tensor descriptions that a pickle spells out."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}

    def take(count: int | None = None) -> list[Any]:
        start = marks.pop() if count is None else len(stack) - count
        items, stack[start:] = stack[start:], []
        return items

    for code, argument, _ in pickletools.genops(pickled):
        name = code.name
        check_contents(max(len(stack), len(memo)) // 16, 0)
        if name in _LITERALS:
            stack.append(argument)
        elif name in ("NEWTRUE", "NEWFALSE"):
            stack.append(name == "NEWTRUE")
        elif name in ("EMPTY_LIST", "EMPTY_DICT"):
            stack.append([] if name == "EMPTY_LIST" else {})
        elif name == "MARK":
            marks.append(len(stack))
        elif name == "TUPLE" or name in _TUPLES:
            stack.append(tuple(take(_TUPLES.get(name))))
        elif name in ("BINPUT", "LONG_BINPUT", "MEMOIZE"):
            memo[len(memo) if name == "MEMOIZE" else argument] = stack[-1]
        elif name in ("BINGET", "LONG_BINGET"):
            stack.append(memo[argument])
        elif name in ("APPEND", "APPENDS"):
            items = take(1 if name == "APPEND" else None)
            stack[-1].extend(items)
        elif name in ("SETITEM", "SETITEMS"):
            items = take(2 if name == "SETITEM" else None)
            if not all(isinstance(key, str | int | float) for key in items[::2]):
                raise _foreign("a dict whose keys are not names or numbers")
            stack[-1].update(zip(items[::2], items[1::2], strict=True))
        elif name in ("GLOBAL", "STACK_GLOBAL"):
            wanted = str(argument) if name == "GLOBAL" else " ".join(take(2))
            if wanted not in (*_STORAGES, _TENSOR, _PARAMETER, _DICT, _SIZE):
                raise _foreign(wanted.replace(" ", "."))
            stack.append(wanted)
        elif name == "REDUCE":
            stack.append(_described(*take(2)))
        elif name == "BUILD":
            stack.pop()
        elif name not in ("PROTO", "FRAME", "STOP", "BINPERSID"):
            raise _foreign(f"the pickle instruction {name}")
    return stack.pop()


def _described(maker: Any, arguments: Any) -> Any:
    if maker == _TENSOR:
        return _Tensor(*arguments[:4])
    if maker == _PARAMETER:
        return arguments[0]
    if maker in (_DICT, _SIZE):
        return {} if maker == _DICT else None
    raise _foreign("a call")


def _foreign(what: str) -> InputError:
    return InputError(
        f"The file holds pickled objects other than tensors ({excerpt(what)}), which can run code "
        "when they are loaded. Save a tensor, or a dict or list of tensors."
    )

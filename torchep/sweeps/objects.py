"""A user's own system or module in a sweep: a hash of its content, and its way to the workers.

An object reaches a worker as a pickle, from the process that the user gave it to. A trial's folder
holds only the hash. A pickle's own bytes would not serve for that, since they differ from one
process to the next, and leave out the code of whatever can be imported.
"""

import dis
import hashlib
import os
import pickle
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from torch import Tensor, nn, uint8

import torchep
from torchep.config.schema import Config, Own
from torchep.errors import InputError
from torchep.systems import System

# The pickle of each of a trial's objects, by its config key.
Pickles = Mapping[str, bytes]
# A trial that has no config is a function from its folder to its figures.
Work = Pickles | Callable[[Path], dict[str, Any]]

_KINDS = {"system": System, "field": nn.Module}
_LIBRARIES = (sysconfig.get_path("stdlib") + os.sep, os.path.dirname(torchep.__file__) + os.sep)
# The instructions that read a variable, and those that read an attribute.
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME"), ("LOAD_ATTR", "LOAD_METHOD")
_COMPARED: set[str] = set()


def is_own(key: str, value: Any) -> bool:
    return isinstance(value, _KINDS.get(key, ()))


def packed(key: str, value: Any, label: Any = None) -> Any:
    """Return an ``Own`` in place of a system or a module, and any other ``value`` as it is."""
    if not is_own(key, value):
        return value
    name = type(value).__name__
    seen: dict[int, tuple[Any, str]] = {}
    try:
        sha256 = _hash(value, seen)
        imported = [part for part, _ in seen.values() if _is_imported(part)]
        pickled = cloudpickle.dumps((value, sha256, imported, _hash(imported, {})))
    except Exception as error:
        raise InputError(
            f"The {key}, a {name}, cannot be sent to the workers: {error}. Take open files, locks "
            "and the like out of it, and out of the variables that its functions use."
        ) from error
    # A cluster's job does not start where the user's script did, so it must be told where to look.
    pickled = pickle.dumps(([os.path.abspath(path) for path in sys.path], pickled))
    return Own(name, sha256, lambda: value, pickled, label)


def content_hash(value: Any) -> str:
    """Return a hash of a list, or of any other object, that is the same in every process."""
    return _hash(value, {})


def pickles_of(config: Config) -> Pickles:
    return {key: value.pickled for key, value in vars(config).items() if isinstance(value, Own)}


def unpacked(pickled: bytes) -> Own:
    """Return a new copy of a packed object, unless the code that it imports is different here."""
    paths, content = pickle.loads(pickled)
    sys.path += [path for path in paths if path not in sys.path]
    try:
        value, sha256, imported, expected = pickle.loads(content)
    except (AttributeError, ImportError) as error:
        raise InputError(
            f"The worker cannot rebuild your object: {error}. Define that in a file that your "
            "script imports."
        ) from error
    name = type(value).__name__
    # A trial may fill a cache in the user's code, so a worker compares that code only once.
    if expected not in _COMPARED and _hash(imported, {}) != expected:
        raise InputError(
            f"The code of your {name} is not the same in the worker, which imports your files "
            "afresh. Leave them unchanged during a sweep, and keep each setting in the object, "
            "not in a variable of an imported file."
        )
    _COMPARED.add(expected)
    return Own(name, sha256, lambda: value, pickled)


def _is_imported(value: Any) -> bool:
    """Whether ``value`` is a user's function or class that a pickle holds only by its name."""
    if not isinstance(value, FunctionType | type) or value.__module__ == "__main__":
        return False
    module = sys.modules.get(value.__module__)
    return getattr(module, value.__qualname__, None) is value and not _is_library_module(module)


def _hash(value: Any, seen: dict[int, tuple[Any, str]]) -> str:
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if value is None or type(value) in (bool, int, float, complex, str):
        return repr(value)
    if id(value) not in seen:
        # The value is kept, or another could take its id.
        seen[id(value)] = value, "itself"
        parts = [_hash(part, seen) for part in _parts(value)]
        parts = sorted(parts) if isinstance(value, set | frozenset) else parts
        seen[id(value)] = value, _hash(repr(parts).encode(), seen)
    return seen[id(value)][1]


def _parts(value: Any) -> Any:
    """Return all that decides what ``value`` computes. A library's code counts by its name only."""
    if type(value) in (list, tuple, set, frozenset):
        return value
    if type(value) is dict:
        return value.items()
    if isinstance(value, Tensor):
        content = value.detach().cpu().to_dense().contiguous().view(-1).view(uint8).numpy()
        return str(value.dtype), tuple(value.shape), value.requires_grad, content.tobytes()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, FunctionType):
        if _is_library(value.__code__.co_filename):
            return value.__code__.co_qualname, value.__closure__
        names, attributes = (sorted(set(_names(value.__code__, kind))) for kind in _LOADS)
        used = _variables(value.__globals__, names, attributes)
        return value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__, used
    if isinstance(value, type):
        if _is_library_module(sys.modules.get(value.__module__)):
            return [value.__qualname__]
        # Python and pickle keep records of their own in a class, under these names.
        members = {
            name: member
            for name, member in sorted(vars(value).items())
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
        }
        return value.__qualname__, value.__bases__, members
    if isinstance(value, cached_property):
        return [value.func]
    return type(value), _state(value)


def _state(value: Any) -> Any:
    """Return what pickle would keep of ``value``, without the properties that it has cached."""
    try:
        reduce = cloudpickle.Pickler.dispatch_table.get(type(value))
        state = reduce(value) if reduce else value.__reduce_ex__(4)
    except (TypeError, pickle.PicklingError):
        # Imported code may use a lock or a stream, which each worker makes for itself.
        return None
    if isinstance(state, str):
        return state, getattr(value, "__wrapped__", None)

    def kept(name: Any) -> bool:
        return not isinstance(getattr(type(value), str(name), None), cached_property)

    attributes = [
        {name: item for name, item in part.items() if kept(name)} if type(part) is dict else part
        for part in state[2:3]
    ]
    # The last two are iterators, over the items of a list and of a dict.
    return *state[:2], *attributes, *(list(items or ()) for items in state[3:5])


def _names(code: CodeType, loads: tuple[str, ...]) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in loads)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant, loads)


def _variables(space: dict[str, Any], names: list[str], attributes: list[str]) -> dict[str, Any]:
    """Return the variables with these ``names``, and of a user's module its ``attributes``."""
    found = {name: space[name] for name in names if name in space and not name.startswith("__")}
    for name, value in found.items():
        if isinstance(value, ModuleType) and not _is_library_module(value):
            found[name] = _variables(vars(value), attributes, [a for a in attributes if a != name])
    return found


def _is_library_module(module: ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    # A module without a file is built into Python, unless it is a folder of other modules.
    places = [getattr(module, "__file__", None), *getattr(module, "__path__", ()), "<frozen>"]
    return _is_library(next(filter(None, places)))


def _is_library(path: str) -> bool:
    return path.startswith(("<frozen", *_LIBRARIES)) or f"-packages{os.sep}" in path

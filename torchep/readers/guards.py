"""Refusing files that are damaged or too large, and the wording that messages share."""

import logging
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from torchep import limits
from torchep.errors import InputError


def damaged(kind: str, cause: str) -> InputError:
    return InputError(
        f"The {kind} file is damaged or truncated ({cause}). Copy or export it again."
    )


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a format's parser raises on bad bytes into a refusal."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise damaged(kind, excerpt(str(error), 120) or type(error).__name__) from error


@contextmanager
def without_guesses(loggers: Iterable[str], harmless: str | None = None) -> Iterator[None]:
    """Where sizes do not add up, some libraries log a warning and read on. Refuse instead."""
    faults: list[str] = []

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        if harmless is None or harmless not in record.getMessage():
            faults.append(re.sub(r"<[^>]*> ", "", record.getMessage()).partition(". ")[0])
            raise ValueError(faults[0])
        return False

    watched = [logging.getLogger(name) for name in loggers]
    for logger in watched:
        logger.addFilter(refuse)
    try:
        yield
    finally:
        for logger in watched:
            logger.removeFilter(refuse)
    # The library may have caught the refusal.
    if faults:
        raise ValueError(faults[0])


@contextmanager
def about(label: str) -> Iterator[None]:
    """Begin every refusal with the name of what was being read."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}") from error.__cause__


def extra(module: str, name: str) -> Any:
    """A library that comes with one of the package's extras."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {name} needs {module.partition('.')[0]}: pip install 'torchep[{name}]'."
        ) from None


def check_loaded(size: int, what: str = "The data") -> None:
    """Refuse to hold ``size`` bytes in memory, if that passes the limit."""
    if size > limits.MAX_LOADED_BYTES:
        raise InputError(
            f"{what} would take {size >> 20:,} MiB of memory, and the limit is "
            f"{limits.MAX_LOADED_BYTES >> 20:,} MiB. Save the prepared coordinates, in order of "
            "time, as .npy or HDF5, which are read a piece at a time."
        )


def check_unpacked(size: int, file_size: int, *, loaded: bool = True) -> None:
    """Refuse a file that declares far more than it can plausibly hold."""
    if size > max(limits.FREE_UNPACKED_BYTES, limits.MAX_EXPANSION * file_size):
        raise InputError(
            f"The file has {file_size:,} bytes but declares {size:,}, past the limit of "
            f"{limits.MAX_EXPANSION} times its size. If it is sound, save it without compression."
        )
    if loaded:
        check_loaded(size)


def check_count(count: int, limit: int, things: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"The data has {count:,} {things}, and the limit is {limit:,}. {remedy}")


def check_frame(values: int) -> None:
    check_count(values, limits.MAX_FRAME_VALUES, "values in a frame", "Crop it, or bin its pixels.")


def check_contents(count: int, depth: int) -> None:
    """Bound a walk through the groups, cells or lists of a file."""
    remedy = "Save the tracks in a file of their own."
    check_count(count, limits.MAX_ARRAYS, "entries or more", remedy)
    check_count(depth, limits.MAX_DATA_NESTING, "levels of nesting or more", remedy)


def excerpt(text: str, length: int = 60) -> str:
    """Text from a file, short and printable."""
    shown = "".join(c if c.isprintable() else " " for c in text[:length])
    return shown + "..." * (len(text) > length)


def listing(names: Iterable[str], most: int = 40) -> str:
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(excerpt(name) for name in names[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"

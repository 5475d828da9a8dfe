"""The error that a user's mistake raises, and checks of single values."""

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args


class InputError(ValueError):
    """Input that torchep cannot use. The message names the cause and the remedy.

    Every public function raises it for a mistake in the data, an option, a config or a stored file.
    It is a ``ValueError``, so code that catches those catches it too. Data that can be used but
    gives a doubtful figure raises nothing: the report then carries a warning and a verdict.

    >>> import torchep
    >>> try:
    ...     torchep.BeadSpring().simulate(steps=100, dt=-1)
    ... except torchep.InputError as error:
    ...     print(error)
    dt must be a finite number above zero, not -1.
    """


@contextmanager
def file_errors(action: str, path: object) -> Iterator[None]:
    """Turn the system's refusal to "read" or "write" ``path`` into an ``InputError``."""
    try:
        yield
    except OSError as error:
        remedy = "the path" if action == "read" else "the free space, the path"
        raise InputError(
            f"Could not {action} {path}: {error.strerror or error}. Check {remedy} and permissions."
        ) from error


@contextmanager
def damage_errors(path: str | Path, what: str, remedy: str, limit: int) -> Iterator[None]:
    """Read a stored file of up to ``limit`` bytes. Any fault inside the block counts as damage."""
    try:
        with file_errors("read", path):
            if Path(path).stat().st_size > limit:
                raise ValueError(f"it is too large, with more than {limit >> 20} MiB")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = f"{error} is missing" if type(error) is KeyError else str(error)[:300].rstrip(".")
        raise InputError(f"{path} is damaged, or is not {what}: {cause}. {remedy}") from error


def positive(name: str, value: object) -> float:
    """Return ``value`` as a float, or refuse it unless it is finite and above zero."""
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a finite number above zero, not {value!r}.")
    return number


def whole(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return ``value`` as an int, or refuse it unless it is a whole number in range."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")


def one_of(name: str, value: Any, choices: Any) -> Any:
    """Return ``value`` if it is one of the literal ``choices``."""
    if value not in get_args(choices):
        raise InputError(f"Unknown {name} {value!r}. Choose from {', '.join(get_args(choices))}.")
    return value

"""The error that a user's mistake raises, and checks of single values."""

import math
import numbers


class InputError(ValueError):
    """Input that torchep cannot use. The message names the cause and the remedy."""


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

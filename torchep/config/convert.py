"""Giving plain values, or the words of a command line, the types that a dataclass declares."""

import dataclasses
import difflib
import math
import numbers
import os
import re
import reprlib
from collections.abc import Iterable, Mapping
from decimal import Decimal
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from torchep.errors import InputError

_NUMBER = re.compile(r"[-+]?([0-9][0-9_]{0,40}\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_INFINITY = re.compile(r"([-+]?)\.?inf", re.IGNORECASE)
TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WORDS = {
    NoneType: "null",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
}


class _Mismatch(Exception):
    """The value is not of the type that was tried."""


@cache
def field_types(schema: type) -> dict[str, Any]:
    hints = get_type_hints(schema)
    return {field.name: hints[field.name] for field in dataclasses.fields(schema)}


def alternatives(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def build(schema: Any, values: Mapping[str, Any], section: str) -> Any:
    """An instance of a dataclass. ``section`` is its dotted name with the last dot, or empty."""
    types = field_types(schema)
    typed = {key: convert(value, types[key], section + key) for key, value in values.items()}
    return schema(**typed)


def convert(value: Any, hint: Any, key: str) -> Any:
    try:
        return _convert(value, hint)
    except _Mismatch:
        raise InputError(f"{key} must be {_describe(hint)}, not {reprlib.repr(value)}.") from None


def numbers_in(value: Any, key: str, depth: int = 2) -> Any:
    """A number, a vector or a matrix, for a key that declares no type of its own."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple) and depth > 0:
        return [numbers_in(item, key, depth - 1) for item in value]
    try:
        return _convert(value, int | float | None)
    except _Mismatch:
        raise InputError(
            f"{key} must be a number, or a list or matrix of numbers, not {reprlib.repr(value)}."
        ) from None


def nearest(name: str, choices: Iterable[str]) -> list[str]:
    """What a dotted name may have meant: a misspelt neighbour, or a key of another section."""
    section, dot, last = name[:100].lower().rpartition(".")
    choices = list(choices)
    elsewhere = [choice for choice in choices if choice.rpartition(".")[2] == last]
    siblings = [c.rpartition(".")[2] for c in choices if c.rpartition(".")[0] == section]
    close = difflib.get_close_matches(last, siblings or choices, n=1)
    return elsewhere or [section + dot + c if siblings else c for c in close]


def unknown(what: str, name: object, choices: Iterable[str], section: str = "") -> InputError:
    """The refusal of a name. ``choices`` are dotted from the top, and ``section`` ends in a dot."""
    full, choices = f"{section}{name}"[:100], list(choices)
    guess = " or ".join(nearest(full, choices))
    guess = f" Did you mean {guess}?" if guess else ""
    siblings = [choice.removeprefix(section) for choice in choices if choice.startswith(section)]
    listed = ", ".join(choice for choice in siblings if "." not in choice)
    return InputError(f"Unknown {what} {full!r}.{guess} The choices are: {listed}.")


def _convert(value: Any, hint: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    options = alternatives(hint)
    if len(options) > 1:
        # A column named "1" is not column number 1, so where both fit a value keeps its type.
        if type(value) in options:
            return value
        for option in options:
            try:
                return _convert(value, option)
            except _Mismatch:
                continue
    elif get_origin(hint) is tuple:
        items = list(value) if isinstance(value, list | tuple) else [value]
        hints = get_args(hint)
        hints = hints[:1] * len(items) if hints[-1] is ... else hints
        if len(hints) == len(items) and value is not None:
            return tuple(map(_convert, items, hints))
    elif get_origin(hint) is Literal:
        for choice in get_args(hint):
            if str(choice).lower() == str(value).lower():
                return choice
    else:
        return _scalar(value, hint)
    raise _Mismatch


def _scalar(value: Any, hint: type) -> Any:
    if hint is NoneType and (value is None or value in ("none", "None")):
        return None
    if hint is bool and isinstance(value, bool | str) and str(value).lower() in TRUTH:
        return TRUTH[str(value).lower()]
    if hint is str and (isinstance(value, str | os.PathLike) or type(value) is int):
        return str(value)
    if hint in (int, float):
        number = _number(value)
        if hint is float:
            return float(number)
        if number.is_finite() and number == number.to_integral_value() and abs(number) < 10**30:
            return int(number)
    raise _Mismatch


def _number(value: Any) -> Decimal:
    """Decimal keeps a large seed exact, and lets 1e6 be a whole number."""
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        if infinity := _INFINITY.fullmatch(text):
            return Decimal(f"{infinity[1]}Infinity")
        if _NUMBER.fullmatch(text):
            return Decimal(text)
    elif isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return Decimal(int(value))
    elif isinstance(value, float) and not math.isnan(value):
        return Decimal(value)
    raise _Mismatch


def _describe(hint: Any) -> str:
    if len(alternatives(hint)) > 1:
        return " or ".join(map(_describe, alternatives(hint)))
    if get_origin(hint) is Literal:
        return "one of " + ", ".join(map(repr, get_args(hint)))
    if get_origin(hint) is tuple:
        first, *rest = get_args(hint)
        size = "" if rest == [...] else f" of {len(rest) + 1}"
        return f"a list{size} (each {_describe(first)})"
    return _WORDS.get(hint, "given in Python")

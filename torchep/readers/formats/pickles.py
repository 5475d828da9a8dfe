"""Reading a pickle's instructions as data: names are never looked up, and nothing is called."""

import pickletools
from collections.abc import Container
from typing import Any

from torchep.errors import InputError
from torchep.readers.guards import check_contents, excerpt

_LITERALS = (
    *("INT", "LONG", "BININT", "BININT1", "BININT2", "LONG1", "FLOAT", "BINFLOAT"),
    *("NONE", "STRING", "UNICODE", "BINUNICODE", "SHORT_BINUNICODE"),
)
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


def spelled_out(pickled: bytes, names: Container[str] = (), calls: Any = None) -> Any:
    """Build the numbers, text, dicts, lists and tuples that a pickle spells out.

    Args:
        names: the classes and functions that it may mention, as "module name". They stay text.
        calls: for some of those names, our own function that stands in for a call of it.
    """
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
        elif name == "LIST":
            stack.append(take())
        elif name == "DICT" and not take():
            stack.append({})
        elif name == "MARK":
            marks.append(len(stack))
        elif name == "TUPLE" or name in _TUPLES:
            stack.append(tuple(take(_TUPLES.get(name))))
        elif name in ("PUT", "BINPUT", "LONG_BINPUT", "MEMOIZE"):
            memo[len(memo) if name == "MEMOIZE" else argument] = stack[-1]
        elif name in ("GET", "BINGET", "LONG_BINGET"):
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
            if wanted not in names:
                raise _foreign(wanted.replace(" ", "."))
            stack.append(wanted)
        elif name == "REDUCE" and calls and isinstance(stack[-2], str) and stack[-2] in calls:
            maker, arguments = take(2)
            stack.append(calls[maker](arguments))
        elif name == "BUILD":
            stack.pop()
        elif name not in ("PROTO", "FRAME", "STOP", "BINPERSID"):
            raise _foreign(f"the pickle instruction {name}")
    return stack.pop()


def _foreign(what: str) -> InputError:
    return InputError(
        f"The file holds pickled objects other than plain data ({excerpt(what)}), which can run "
        "code when they are loaded. Save a tensor, a dict or list of tensors, or a CSV table."
    )

"""The sign ε that each coordinate takes under time reversal: the reverse of z(t) is ε z(T − t)."""

import reprlib
from numbers import Real
from typing import Any

from torchep.data.trajectories import Trajectories
from torchep.errors import InputError

#: 1 or -1 for each coordinate, or None if all of them are even.
Parity = tuple[int, ...] | None


def checked_parity(parity: Any, data: Trajectories) -> Parity:
    """Return the option ``parity`` as a ``Parity``, or refuse it if it does not suit ``data``."""
    if parity is None:
        return None
    signs = parity.tolist() if hasattr(parity, "tolist") else parity
    if not isinstance(signs, list | tuple) or not all(
        isinstance(sign, Real) and sign is not True and sign in (1, -1) for sign in signs
    ):
        raise InputError(
            "parity must list 1 for each coordinate that keeps its sign when time is reversed, "
            f"and -1 for each that changes it, as a velocity does, not {reprlib.repr(signs)}."
        )
    if -1 in signs and data.kind != "positions":
        raise InputError("parity is for tracks, and cannot go with states or a layout.")
    if len(signs) != data.dimensions:
        raise InputError(
            f"parity has {len(signs)} entries for the {data.dimensions} coordinates "
            f"{reprlib.repr(list(data.names))}. Give one for each, in that order."
        )
    return tuple(map(int, signs)) if -1 in signs else None

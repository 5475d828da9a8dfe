"""What is summed over each block of a raster: its currents."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchep.data.raster import Stays
from torchep.devices import all_to_host
from torchep.stats.delta import Sums

# A test pairs all units with as many as keep a block's sums within this size.
_TESTED_PAIRS = 2**16


@torch.no_grad()
def block_sums(
    measure: Callable[[Stays], dict[str, Tensor]], blocks: Iterable[list[Stays]]
) -> Sums:
    """Add up what ``measure`` gives for the stays of each block: (blocks, ...)."""
    totals: dict[str, list[Tensor]] = {}
    for block in blocks:
        parts = list(map(measure, block))
        for name in parts[0]:
            totals.setdefault(name, []).append(torch.stack([p[name] for p in parts]).sum(0))
    return dict(zip(totals, all_to_host(map(torch.stack, totals.values())), strict=True))


def tested_units(units: int) -> slice:
    return slice(0, units, -(-(units**2) // _TESTED_PAIRS))


def currents(stays: Stays, units: slice = slice(None)) -> dict[str, Tensor]:
    """Return Σ (s′_i s_j − s_i s′_j) / 2 for some ``units`` i and all j, and each unit's flips."""
    s = stays.frames.float()
    moves = -s * stays.flips
    return {"pairs": _odd(moves, s, units), "flips": stays.flips.sum(0).float()}


def _odd(moves: Tensor, s: Tensor, units: slice) -> Tensor:
    products = moves[:, units].T @ s
    return products - (products.T if units == slice(None) else s[:, units].T @ moves)

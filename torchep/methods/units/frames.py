"""Frames of many units, streamed with their steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.layouts import Arranged
from torchep.devices import all_to_host, piece_size, widest_float
from torchep.progress import tracked
from torchep.stats.delta import Sums

# Many units give so many samples that a fifth lag, which one system cannot afford, is cheap.
LAGS = 5
# These set speed and memory, and no result: the features held at once, and the fewest new frames.
_WORKING_VALUES, _LEAST_FRAMES = 2**21, 4


@dataclass(frozen=True)
class Stretch:
    """Consecutive (frames, *shape) frames ``x``, of which the first ``old`` only lead in.

    A frame of NaN parts two tracks, so a unit that is absent and a gap are the same thing.
    """

    data: Arranged
    x: Tensor
    old: int
    step: Tensor

    @cached_property
    def steps(self) -> tuple[Tensor, Tensor]:
        """The (components, frames - 1, units) steps in units of ``step``, and which exist."""
        steps = self.data.by_unit(self.data.shortest(self.x.diff(dim=0)))
        steps = (steps / self.step.to(steps)[:, None, None]).float().contiguous()
        exists = ~steps.sum(0).isnan()
        return steps.nan_to_num() * exists, exists.float()

    def lagged(self, lags: int) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
        """For each lag from 1, yield the pairs of frames that end in a new one.

        They are the earlier frames, the later ones, the displacements, and which of those exist.
        """
        steps, exists = moves, whole = self.steps
        for lag in range(1, lags + 1):
            if lag > 1:
                whole = whole[:-1] * exists[lag - 1 :]
                moves = (moves[:, :-1] + steps[:, lag - 1 :]) * whole
            first = max(self.old - lag, 0)
            earlier, later = slice(first, len(whole)), slice(first + lag, None)
            yield earlier, later, moves[:, first:], whole[first:]


@dataclass(frozen=True, eq=False)
class Reading:
    """How frames are read: as means of ``stride``, with steps in units of ``step``."""

    stride: int
    step: Tensor

    def stretches(self, data: Arranged, width: int, lead: int) -> Iterator[Stretch]:
        """Stream ``data``, with room for ``width`` values at each unit and ``lead`` old frames."""
        room = piece_size(data.device, _WORKING_VALUES) // (width * data.units)
        size, held, old = max(room, _LEAST_FRAMES, 2 * lead), [], 0
        for piece in self._pieces(data, size):
            held.append(piece)
            if sum(map(len, held)) - old >= size:
                yield Stretch(data, x := torch.cat(held), old, self.step)
                held, old = [x[-lead:]], min(lead, len(x))
        if sum(map(len, held)) > max(old, 1):
            yield Stretch(data, torch.cat(held), old, self.step)

    def sums(
        self,
        blocks: Blocks,
        measure: Callable[[Stretch, int], dict[str, Tensor]],
        width: int,
        lead: int,
    ) -> Sums:
        """Add up, block by block, what ``measure`` gives for each stretch and its block's place.

        "frames" counts the steps of the whole system, and "steps" those of its units.
        """
        totals: dict[str, Tensor] = {}
        wide, frames = widest_float(blocks.data.device), []
        for place, block in enumerate(tracked([*blocks.with_history(0)], "Reading frames")):
            assert isinstance(block, Arranged)
            frames.append(np.maximum(block.lengths // self.stride - 1, 0).sum())
            for stretch in self.stretches(block, width, lead):
                with torch.no_grad():
                    found = {"steps": next(stretch.lagged(1))[3].sum(), **measure(stretch, place)}
                for name, values in found.items():
                    if name not in totals:
                        totals[name] = values.new_zeros(len(blocks), *values.shape, dtype=wide)
                    totals[name][place] += values.to(wide)
        sums = dict(zip(totals, all_to_host(totals.values()), strict=True))
        return sums | {"frames": np.array(frames, float)}

    def _pieces(self, data: Arranged, size: int) -> Iterator[Tensor]:
        for number, (start, length) in enumerate(zip(data.starts, data.lengths, strict=True)):
            stop = start + length // self.stride * self.stride
            for first in range(start, stop, size * self.stride):
                x = data._rows(first, min(first + size * self.stride, stop))
                x = data.averaged(x, self.stride)
                if number and first == start:
                    yield torch.full_like(x[:1], torch.nan)
                yield x

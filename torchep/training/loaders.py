"""The order in which batches come, and each rank's part of them."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from torchep.training.windows import StretchBatch, Windows

EPOCH_BATCHES = 25


class OrderedBatches:
    """Every batch of the first ``tapes`` tapes, or of all, in order."""

    def __init__(self, windows: Windows, rank: int, ranks: int, tapes: int | None = None) -> None:
        self.windows, self.rank, self.ranks = windows, rank, ranks
        self.counts = windows.batches[:tapes]

    def __len__(self) -> int:
        return sum(self.counts)

    def __iter__(self) -> Iterator[StretchBatch]:
        rows = self.windows.rows
        for index, count in enumerate(self.counts):
            order = torch.arange(count * rows, device=self.windows.device).reshape(count, rows)
            for stretches in order[:, self.rank :: self.ranks]:
                yield self.windows.tape(index).batch(stretches)


class ShuffledBatches:
    """An endless series of reshuffled passes over the data, cut into epochs of equal length.

    A batch depends on the seed and on its number alone, so a resumed fit sees the same ones.
    """

    def __init__(
        self, windows: Windows, rank: int, ranks: int, seed: int, epoch: Callable[[], int | None]
    ) -> None:
        self.windows, self.rank, self.ranks = windows, rank, ranks
        self.seed, self.epoch = seed, epoch
        self.edges = np.cumsum([0, *windows.batches])
        self.number = 0
        self._orders: dict[tuple[int, int], torch.Tensor] = {}

    @property
    def epochs_per_pass(self) -> float:
        return int(self.edges[-1]) / EPOCH_BATCHES

    def __len__(self) -> int:
        return EPOCH_BATCHES

    def __iter__(self) -> Iterator[StretchBatch]:
        if (epoch := self.epoch()) is not None:
            self.number = epoch * EPOCH_BATCHES
        for _ in range(EPOCH_BATCHES):
            lap, tape, place = self._locate(self.number)
            self.number += 1
            yield self.windows.tape(tape).batch(self._order(lap, tape)[place])

    def sample(self, batches: int) -> Iterator[StretchBatch]:
        """A few batches spread over the tape in use, the same on every rank."""
        _, tape, _ = self._locate((self.epoch() or 0) * EPOCH_BATCHES)
        count, rows = self.windows.batches[tape], self.windows.rows
        taken = min(batches, count)
        spread = torch.arange(taken * rows, device=self.windows.device) * count // taken
        for stretches in spread.reshape(taken, rows):
            yield self.windows.tape(tape).batch(stretches)

    def _locate(self, number: int) -> tuple[int, int, int]:
        lap, place = divmod(number, int(self.edges[-1]))
        tape = int(np.searchsorted(self.edges, place, side="right")) - 1
        return lap, tape, place - int(self.edges[tape])

    def _order(self, lap: int, tape: int) -> torch.Tensor:
        if (lap, tape) not in self._orders:
            count, rows = self.windows.batches[tape], self.windows.rows
            order = np.random.default_rng([self.seed, lap, tape]).permutation(count * rows)
            mine = torch.from_numpy(order.reshape(count, rows)[:, self.rank :: self.ranks].copy())
            device = self.windows.device
            self._orders = {(lap, tape): mine.to(device, non_blocking=device.type == "cuda")}
        return self._orders[lap, tape]

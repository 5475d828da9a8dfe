"""What a fit minimises, as a function of the currents J of windows.

An objective is one module here, named in ``options.Objective``. Its ``term`` maps each window's J
to one more number to average, and its ``loss`` takes the mean of J, its variance and the mean of
that term. J is an entropy in k_B, so a loss is free of the units of length and time.
"""

from importlib import import_module

import torch
from torch import Tensor, nn

from torchep.devices import full_precision, widest_float
from torchep.stats.ratio import tur_ratio
from torchep.training.windows import StretchBatch, Window


class Objective:
    """The objective of that ``name``. Its sums add up over batches and over processes."""

    def __init__(self, name: str) -> None:
        module = import_module(f"{__name__}.{name}")
        self._term, self._loss = module.term, module.loss

    @full_precision()
    def sums(self, field: nn.Module, batch: StretchBatch) -> Tensor:
        """Return (4,): the number of windows, and the sums of J, of J² and of the term."""
        currents, exists = batch.task.currents(field, batch.before, batch.after, batch.times)
        currents = currents.to(widest_float(currents.device))
        if (length := batch.window.steps) > 1:
            running = nn.functional.pad(currents.cumsum(1), (0, 0, 1, 0))
            currents = running[:, length:] - running[:, :-length]
        opens = batch.opens[..., None] if exists is None else batch.opens[..., None] & exists
        opens = opens.to(currents.dtype).flatten()
        j = currents.flatten() * opens
        return torch.stack([opens.sum(), j.sum(), j @ j, self._term(j) @ opens])

    def loss(self, sums: Tensor, window: Window) -> Tensor:
        return self._loss(*_moments(sums, window))

    def ratio(self, sums: Tensor, window: Window) -> Tensor:
        """Return the TUR ratio per unit time, negative if the mean current runs backwards."""
        mean, variance, _ = _moments(sums, window)
        ratio = window.units * tur_ratio(mean, variance, window.duration)
        return torch.where(variance <= 0, 0, mean.sign() * ratio)


def _moments(sums: Tensor, window: Window) -> tuple[Tensor, Tensor, Tensor]:
    mean, square, term = sums[1:] / sums[0].detach().clamp(min=1)
    return mean, (square - mean.square()) / window.kept_variance, term

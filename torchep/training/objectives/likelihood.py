"""The loss of a model with memory: minus the log-likelihood of a window, read in both directions.

Such a model has no field and no current. Its sums are those of the window's entropy h, whose mean
for each frame is its rate, and the term is its log-likelihood less that of its linear part.
"""

import torch
from torch import Tensor, nn

from torchep.devices import full_precision, widest_float
from torchep.errors import InputError
from torchep.fields.autoregression import Autoregression
from torchep.training.objectives import Objective
from torchep.training.windows import StretchBatch, Window


class Likelihood(Objective):
    def __init__(self) -> None:
        """It has no module of terms to look up."""

    @full_precision()
    def sums(self, field: nn.Module, batch: StretchBatch) -> Tensor:
        if not isinstance(field, Autoregression) or field.past.reach != batch.window.steps:
            raise InputError(
                "These batches were cut for another model with memory. Pass the CurrentData itself "
                "to Trainer.fit, as datamodule, so that it cuts them for this one."
            )
        # The stretches are read as one track, and the windows that bridge two are left out.
        frames = torch.cat([batch.before, batch.after[:, -1:]], 1)
        opens = nn.functional.pad(batch.opens, (0, batch.window.steps)).flatten()
        v = field.past(frames.flatten(0, 1))
        h, gain = field.scores(v.index_select(2, opens.nonzero()[:, 0]))
        h, gain = (values.to(widest_float(h.device)) for values in (h.detach(), gain))
        return torch.stack([h.new_tensor(len(h)), h.sum(), h @ h, gain.sum()])

    def loss(self, sums: Tensor, window: Window) -> Tensor:
        return -sums[3] / sums[0].detach().clamp(min=1)

    def ratio(self, sums: Tensor, window: Window) -> Tensor:
        return sums[1] / (sums[0].clamp(min=1) * window.dt)

"""Early stopping and the choice of the best epoch, from validation data alone."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from torchep.training.module import diverged

COLUMNS = ("train_ratio", "val_ratio", "train_loss", "val_loss")
# Until then, a later field is all but certain to be better, whatever the noisy validation says.
_LEAST_EPOCHS = 3
_LEAST_PASSES = 2
_CLEAR_GAIN = 0.002
_WIDEST_TIE = 0.02
# k_B per step. A useful field's loss is negative, or a little above zero through noise.
_RUNAWAY_LOSS = 10.0


class Selection(Checkpoint):
    """Keeps the weights of the best epoch, and stops after ``patience`` epochs with none better.

    It is a ``Checkpoint`` because Lightning runs those after the module has logged its epoch.
    Epochs are judged by their ratio, or ``by_loss`` where a large ratio is no sign of a good fit.

    Attributes:
        rows: the ``COLUMNS`` of each epoch.
        best: the index of the chosen epoch.
        improved: the index of the last epoch that was warming up or that made a clear gain.
    """

    def __init__(self, patience: int, validation_windows: float, by_loss: bool = False) -> None:
        self.patience, self.by_loss = patience, by_loss
        # n windows measure a gain δ between two similar fields to about ±2 √(δ / n). A gain that
        # is lost in that noise is a tie, which goes to the later, better averaged field.
        self.tie = min(8 / validation_windows, _WIDEST_TIE)
        self.rows: list[list[float]] = []
        self.best = self.improved = -1
        self.weights: dict[str, torch.Tensor] = {}

    @property
    def exhausted(self) -> bool:
        return len(self.rows) - 1 - self.improved >= self.patience

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.rows.append([float(trainer.callback_metrics[name]) for name in COLUMNS])
        loader: Any = trainer.train_dataloader
        warm_up = max(_LEAST_EPOCHS, math.ceil(_LEAST_PASSES * loader.epochs_per_pass))
        scores = [-row[3] if self.by_loss else row[1] for row in self.rows]
        mark, top = scores[self.improved], max(scores[min(warm_up, len(scores)) - 1 :])
        if len(scores) <= warm_up or scores[-1] > mark + _CLEAR_GAIN * abs(mark):
            self.improved = len(scores) - 1
        if scores[-1] >= top - self.tie * abs(top):
            self.best = len(scores) - 1
            state = module.get_submodule("field").state_dict()
            self.weights = {name: value.clone() for name, value in state.items()}
        trainer.should_stop = trainer.should_stop or self.exhausted

    def check(self, window_steps: int) -> None:
        """Refuse a chosen epoch whose weights ran away, although they stayed finite."""
        if (loss := self.rows[self.best][2] / window_steps) > _RUNAWAY_LOSS:
            raise diverged(f"its loss grew to {loss:.2g} k_B a step")

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("rows", "best", "improved", "weights")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows, self.weights = state["rows"], state["weights"]
        self.best, self.improved = state["best"], state["improved"]

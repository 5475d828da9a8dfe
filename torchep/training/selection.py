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
_LEAST_PASSES = 3
# k_B per step. A useful field's loss is negative, or a little above zero through noise.
_RUNAWAY_LOSS = 10.0


class Selection(Checkpoint):
    """Keeps the weights of the best epoch, and stops after ``patience`` epochs with none better.

    Lightning runs a ``Checkpoint`` after the module has logged its epoch, and then adds none itself.

    Attributes:
        rows: the ``COLUMNS`` of each epoch.
        best: the index of the chosen epoch.
        settled: whether that epoch was chosen on its score, not for being the latest.
    """

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self.rows: list[list[float]] = []
        self.best, self.settled = -1, False
        self.weights: dict[str, torch.Tensor] = {}

    @property
    def exhausted(self) -> bool:
        return len(self.rows) - 1 - self.best >= self.patience

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.rows.append([float(trainer.callback_metrics[name]) for name in COLUMNS])
        if not self.settled or self.rows[-1][1] > self.rows[self.best][1]:
            loader: Any = trainer.train_dataloader
            warm_up = max(_LEAST_EPOCHS, math.ceil(_LEAST_PASSES * loader.epochs_per_pass))
            self.best, self.settled = len(self.rows) - 1, len(self.rows) >= warm_up
            state = module.get_submodule("field").state_dict()
            self.weights = {name: value.clone() for name, value in state.items()}
        trainer.should_stop = trainer.should_stop or self.exhausted

    def check(self, window_steps: int) -> None:
        """Refuse a chosen epoch whose weights ran away, although they stayed finite."""
        if (loss := self.rows[self.best][2] / window_steps) > _RUNAWAY_LOSS:
            raise diverged(f"its loss grew to {loss:.2g} k_B a step")

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("rows", "best", "settled", "weights")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows, self.weights = state["rows"], state["weights"]
        self.best, self.settled = state["best"], state["settled"]

"""The DataModule: training, validation and held-out batches from trajectories."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from torchep.data.conversion import Period
from torchep.data.placement import needs_float64
from torchep.data.trajectories import Trajectories
from torchep.devices import full_precision, widest_float
from torchep.errors import InputError, positive, whole
from torchep.limits import MAX_FOLDS, MAX_SEED
from torchep.options import Dynamics, Layout
from torchep.training.loaders import OrderedBatches, ShuffledBatches
from torchep.training.tasks import Described, Task
from torchep.training.windows import Window, Windows

# Validation runs every epoch, so it reads an evenly spread sample of a long recording.
_VALIDATION_BATCHES, _VALIDATION_WINDOWS = 32, 2**9


def validation_steps(window: Window, task: Task) -> int:
    """Return the most steps, between averaged frames, that one validation reads."""
    steps = int(_VALIDATION_BATCHES * task.batch_steps / window.units)
    return max(steps, _VALIDATION_WINDOWS * window.steps)


class FoldData(LightningDataModule):
    """Serves batches from data that is already split into training and validation parts."""

    def __init__(
        self,
        task: Task,
        validation: Trajectories,
        window: Window,
        batch_size: int | None,
        seed: int,
    ) -> None:
        super().__init__()
        self.train, self.validation, self._task = task.data, validation, task
        self._window, self._batch_size, self._seed = window, batch_size, seed

    def __str__(self) -> str:
        """Lightning's own would cut every batch, to count them."""
        names = [name for name in ("train", "validation", "held_out") if hasattr(self, name)]
        parts = [f"{name}={getattr(self, name).steps} steps" for name in names]
        parts += [f"{name}={value!r}" for name, value in self._task.options.items()]
        return f"{type(self).__name__}({', '.join(parts)}, dt={self.train.dt})"

    __repr__ = __str__

    def train_dataloader(self) -> ShuffledBatches:
        windows = self._windows(self.train, self._window, "training")
        return ShuffledBatches(windows, *self._place(), self._seed, self._epoch)

    def val_dataloader(self) -> OrderedBatches:
        most = validation_steps(self._window, self._task)
        windows = self._windows(self.validation, self._window, "validation", most)
        return OrderedBatches(windows, *self._place(), tapes=1)

    def _windows(
        self, data: Trajectories, window: Window, part: str, tape_steps: int | None = None
    ) -> Windows:
        field = getattr(self.trainer and self.trainer.lightning_module, "field", None)
        windows = Windows(
            data,
            replace(window, steps=self._task.span(field) or window.steps),
            part=part,
            task=self._task,
            batch_size=self._batch_size if part == "training" else None,
            ranks=self._place()[1],
            tape_steps=tape_steps,
        )
        if self.trainer is not None:
            windows.device = device = self.trainer.strategy.root_device
            if widest_float(device) == torch.float32 and needs_float64(data):
                raise InputError(
                    f"The Trainer chose {device}, which has no float64, and float32 would lose the "
                    "steps of positions this far from zero. Subtract the mean position, or use "
                    "Trainer(accelerator='cpu')."
                )
        return windows

    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _epoch(self) -> int | None:
        return self.trainer.current_epoch if self.trainer else None


class CurrentData(FoldData):
    """A LightningDataModule that splits trajectories, and batches them for a ``CurrentModule``.

    Neighbouring frames are correlated, so the data is split into long blocks of time and never into
    single steps. The training part fits the field, the validation part chooses when to stop, and
    ``Trainer.test`` measures the held-out part, which has had no say in either. Build the field
    from ``train`` alone.

    Args:
        x, dt, period, dynamics, layout, time_resolved, cycle, parity: as for ``estimate``.
        window: for steady tracks, the time over which currents are summed. By default, one step.
        folds, fold: the data is cut into ``folds`` parts, and part ``fold`` is held out. A fifth
            of the rest is for validation.
        batch_size: the most steps in a batch, over all ranks.
        seed: sets the order of the batches.

    Attributes:
        train, validation, held_out: the three parts, which share no step.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=1001, dt=0.01, batch=100)
    >>> data = torchep.CurrentData(x, dt=0.01, folds=5)
    >>> print(f"{data.held_out.steps / 100_000:.1f} of the steps are held out")
    0.2 of the steps are held out
    """

    @full_precision()
    def __init__(
        self,
        x: Any,
        dt: float | None = None,
        *,
        window: float | None = None,
        period: Period = None,
        folds: int = 5,
        fold: int = 0,
        batch_size: int | None = None,
        seed: int = 0,
        dynamics: Dynamics = "auto",
        layout: Layout | None = None,
        time_resolved: bool = False,
        cycle: float | None = None,
        parity: Sequence[int] | None = None,
    ) -> None:
        described = Described(x, dt, period, dynamics, layout, time_resolved, cycle, parity)
        dt = described.data.time_step
        frames = 1 if window is None else round(min(positive("window", window) / dt, 2.0**62))
        if frames < 1:
            raise InputError(f"The window, {window:g}, is shorter than dt. Use at least {dt:g}.")
        parts = described.split(whole("folds", folds, 2, MAX_FOLDS))
        fold = whole("fold", fold, 0, parts.folds - 1)
        train, validation = (parts.select(mask) for mask in parts.held_back(parts.training(fold)))
        task = described.task(train)
        if task.options and frames > 1:
            raise InputError(f"window cannot go with {next(iter(task.options))}. Leave it out.")
        super().__init__(
            task,
            validation,
            Window.of(frames, task.stride, dt, task.units),
            None if batch_size is None else whole("batch_size", batch_size, 16, 2**24),
            whole("seed", seed, 0, MAX_SEED),
        )
        self.held_out = parts.select(parts.held_out(fold))
        self._fine_window = Window(frames, 1, dt, task.units)

    def test_dataloader(self) -> OrderedBatches:
        """Every held-out window, from frames that are not averaged."""
        windows = self._windows(self.held_out, self._fine_window, "held-out")
        return OrderedBatches(windows, *self._place())

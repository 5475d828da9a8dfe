"""Training one fold's field from start to finish."""

from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
from lightning.pytorch import Callback
from torch import nn

from torchep.data.trajectories import Trajectories
from torchep.errors import InputError
from torchep.options import Training
from torchep.training import checkpoints
from torchep.training.containment import EpochBar, Reseed, contained, quiet_trainer
from torchep.training.data import FoldData, validation_steps
from torchep.training.launch import placement
from torchep.training.module import CurrentModule
from torchep.training.ranks import was_restarted
from torchep.training.selection import Selection
from torchep.training.slurm import requeued_when_warned
from torchep.training.tasks import Task
from torchep.training.windows import Window

F = TypeVar("F", bound=nn.Module)


@dataclass(frozen=True)
class History:
    """TUR ratios per unit time after each ``epoch``, counted from 1, and the one that was kept."""

    epoch: np.ndarray
    train: np.ndarray
    validation: np.ndarray
    best_epoch: int


def train(
    field: F,
    train: Trajectories,
    validation: Trajectories,
    *,
    window_steps: int,
    stride: int,
    options: Training,
    seed: int,
    fold: int,
    progress: bool,
    suffix: str = "",
    task: Task | None = None,
) -> tuple[F, History]:
    """A trained copy of ``field``, from the epoch that did best on ``validation``.

    Up to ``stride`` frames are averaged into one. ``window_steps`` counts original frames, except
    that 1 means one averaged step. Unless a ``task`` says otherwise, the data is steady tracks.
    """
    task = task or Task(train)
    folder = (
        None if options.folder is None else Path(options.folder).absolute() / f"fold-{fold}{suffix}"
    )
    resume = options.resume or was_restarted()
    if folder is not None and resume:
        stride = checkpoints.earlier_stride(folder, stride)
    window = Window.of(task.span(field) or window_steps, stride, train.time_step, task.units)
    module = CurrentModule(
        deepcopy(field).to(train.device), options.learning_rate, options.objective
    )
    validated = min(validation.steps / window.stride, validation_steps(window, task))
    windows = max(validated * window.units / window.steps, 1)
    selection = Selection(options.patience, windows, by_loss=task.objective is not None)
    callbacks: list[Callback] = [Reseed(seed), selection]
    if progress:
        callbacks.append(EpochBar(f"Training fold {fold + 1}"))
    trainer_options = placement(train.device, options)
    earlier, resume_from = None, None
    if folder is not None:
        fit = checkpoints.identity(
            field,
            [train, validation],
            window=[window.steps, window.stride],
            seed=seed,
            batch_size=options.batch_size,
            learning_rate=options.learning_rate,
            objective=None if options.objective == "tur" else options.objective,
        )
        earlier = checkpoints.earlier_checkpoint(folder, fit, resume)
        callbacks.append(checkpoints.FoldWriter(folder, fit, selection))
        trainer_options["plugins"].append(checkpoints.CheckpointFiles(earlier))
        if earlier is not None:
            resume_from = folder / checkpoints.LAST
            checkpoints.restore(resume_from, earlier, module, selection)
    elif options.resume:
        raise InputError("resume needs the folder that holds the checkpoints. Give that too.")
    finished = selection.exhausted or len(selection.rows) >= options.max_epochs
    data = FoldData(task, validation, window, options.batch_size, seed)
    with contained(train.device), requeued_when_warned() if folder else nullcontext():
        # A finished fit still starts its Trainer, which is what starts and ranks the processes.
        trainer = quiet_trainer(
            max_epochs=len(selection.rows) if finished else options.max_epochs,
            callbacks=callbacks,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            **trainer_options,
        )
        trainer.fit(module, datamodule=data, ckpt_path=resume_from, weights_only=True)
    selection.check(window.steps)
    module.field.load_state_dict(selection.weights)
    ratios = np.array(selection.rows)
    history = History(np.arange(1, len(ratios) + 1), ratios[:, 0], ratios[:, 1], selection.best + 1)
    return cast(F, module.field.to(train.device).eval()), history

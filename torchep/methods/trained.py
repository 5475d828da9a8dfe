"""Training one fold's field with Lightning, whatever the method."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from torchep.data.blocks import Blocks
from torchep.methods.request import Request
from torchep.options import Training
from torchep.results import Curve, Curves
from torchep.training.tasks import Task

LIGHTNING_OPTIONS = tuple(f"training.{option.name}" for option in fields(Training))


def with_lightning(
    request: Request, task: Task, training: Blocks, fold: int, window: int = 1, suffix: str = ""
) -> tuple[Any, Curves]:
    """Return the trained field of ``request``, and its ratios against the epoch.

    The ``task`` holds the part of the ``training`` blocks that is not held back for validation.
    The ``window`` is in steps, and ``suffix`` ends the name of the fold's folder of checkpoints.
    """
    from torchep.training import train

    trained, history = train(
        task.start(request.field, request.seed),
        task.data,
        training.held_back()[1].data,
        window_steps=window,
        stride=task.stride,
        options=request.training,
        seed=request.seed,
        fold=fold,
        progress=request.progress,
        suffix="-one-step" * (window < request.window) + suffix,
        task=task,
    )
    curves = Curve(history.epoch, history.train), Curve(history.epoch, history.validation)
    return trained, Curves(train=curves[0], validation=curves[1])


def used_by_lightning(request: Request) -> tuple[str, ...]:
    """Return the options that have an effect on a fit ``with_lightning``."""
    return (*LIGHTNING_OPTIONS, *["field.hidden"] * (request.family == "mlp"))


def resumes(request: Request, fold: int) -> bool:
    """Whether there is an earlier fit of ``fold`` at one step, with no suffix, to go on from."""
    name = f"fold-{fold}" + "-one-step" * (request.window > 1)
    return request.training.resume and Path(request.training.folder or "", name).is_dir()

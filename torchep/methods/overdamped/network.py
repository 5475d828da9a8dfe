"""The two ways to get a network for tracks: a short descent, or Lightning."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchep.currents import measured_current
from torchep.data.scales import Scales
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.errors import InputError
from torchep.fields import Field, as_field
from torchep.fields.families import untrained
from torchep.fields.mlp import MLPField
from torchep.methods.diffusion.choice import step_entropy
from torchep.methods.diffusion.features import train_features
from torchep.methods.overdamped.frames import Frames
from torchep.methods.request import Request
from torchep.modules import copy_to
from torchep.options import FieldSpec
from torchep.results import Curve, Curves
from torchep.training.descent import RUN_STEPS, VALIDATION_EXAMPLES, Descent, Examples, Progress


def quick_network(
    spec: FieldSpec, frames: Frames, to_beat: float, descent: Descent
) -> tuple[MLPField, Progress]:
    """Train an MLP on ``frames`` for its features. ``to_beat`` is the rate of a simpler field."""
    norm = frames.norm
    network = MLPField.build(spec, norm.coordinates, norm.scales, descent.seed)

    def examples(data: Trajectories, count: int) -> Examples:
        before, after = data.sample(count, 4 * RUN_STEPS, norm.stride).pairs()
        steps = after - before
        z, u = norm.coordinates(before + steps / 2), steps @ norm.to_steps.T
        return z.float().contiguous(), u.float().contiguous()

    def entropy(z: Tensor, u: Tensor) -> Tensor:
        return step_entropy(network.function(z) * norm.step_size, u)

    least = to_beat * norm.duration
    progress = train_features(network, entropy, examples, frames.blocks, descent, least)
    return network, progress.scaled(1 / norm.duration)


def with_lightning(
    request: Request, frames: Frames, fold: int, window: int = 1, suffix: str = ""
) -> tuple[Field, Progress]:
    """Train the field of ``request`` on ``frames``, at a ``window`` of so many steps.

    ``suffix`` ends the name of the fold's folder of checkpoints.
    """
    from torchep.training import train

    fitting, validation = (part.data for part in frames.blocks.held_back())
    scales = frames.norm.scales
    field: Field
    if isinstance(request.field, FieldSpec):
        field = untrained(request.field, scales, fitting, request.seed)
    else:
        field = own_copy(request.field, fitting)
        if not field.normalised:
            field = field.rescaled(_natural_scale(field, fitting, scales))
    trained, history = train(
        field,
        fitting,
        validation,
        window_steps=window,
        stride=scales.averaging.stride,
        options=request.training,
        seed=request.seed,
        fold=fold,
        progress=request.progress,
        suffix="-one-step" * (window < request.window) + suffix,
    )
    curves = Curve(history.epoch, history.train), Curve(history.epoch, history.validation)
    return trained, Progress(Curves(train=curves[0], validation=curves[1]))


def resumes(request: Request, fold: int) -> bool:
    """Whether there is an earlier fit of ``fold`` at one step, with no suffix, to go on from."""
    name = f"fold-{fold}" + "-one-step" * (request.window > 1)
    return request.training.resume and Path(request.training.folder or "", name).is_dir()


def own_copy(module: object, data: Trajectories) -> Field:
    """Return a copy of the caller's field on the data's device, ready to be rescaled."""
    if not isinstance(module, nn.Module):
        raise InputError(f"A field must be a torch.nn.Module, not {type(module).__name__}.")
    one = torch.ones((), dtype=data.dtype, device=data.device)
    field = as_field(copy_to(module, data.device), one).eval()
    try:
        measured_current(field, *data.sample(2, 2).pairs())
    except RuntimeError as error:
        raise InputError(
            f"The field failed on positions of shape (n, {data.dimensions}): {error} "
            "It must map (..., dim) to (..., dim)."
        ) from error
    return field


def _natural_scale(field: nn.Module, data: Trajectories, scales: Scales) -> float:
    """Return the factor at which a field's current is a fraction of k_B per relaxation time."""
    currents = to_host(
        measured_current(field, *data.sample(VALIDATION_EXAMPLES // 2, RUN_STEPS).pairs())
    )
    size = float(np.sqrt(np.mean(currents**2) / (2 * data.time_step * scales.rate)))
    return 0.5 / size if 0 < size < np.inf else 1.0

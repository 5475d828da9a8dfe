"""The two ways to get a network for tracks: a short descent, or Lightning."""

from torch import Tensor

from torchep.data.sample import RUN_STEPS
from torchep.data.trajectories import Trajectories
from torchep.fields import Field
from torchep.fields.mlp import MLPField
from torchep.methods.diffusion.choice import step_entropy
from torchep.methods.diffusion.features import train_features
from torchep.methods.overdamped.frames import Frames
from torchep.methods.request import Request
from torchep.methods.trained import with_lightning
from torchep.options import FieldSpec
from torchep.training.descent import Descent, Examples, Progress
from torchep.training.tasks import Task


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


def trained_field(
    request: Request, frames: Frames, fold: int, window: int = 1, suffix: str = ""
) -> tuple[Field, Progress]:
    """Train the field of ``request`` on ``frames``, as ``with_lightning`` describes."""
    task = Task(frames.blocks.held_back()[0].data, frames.norm.scales)
    field, history = with_lightning(request, task, frames.blocks, fold, window, suffix)
    return field, Progress(history)

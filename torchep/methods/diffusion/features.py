"""Training a network in a second or two, for the features in its hidden layers.

The output weights are solved for afterwards, so the fit can stop as soon as the features have
settled. It never sees the validation blocks, except to know when to stop.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.trajectories import Trajectories
from torchep.fields.mlp import MLPField
from torchep.stats.tolerances import TINY_SINGLE
from torchep.training.descent import (
    TRAINING_EXAMPLES,
    VALIDATION_EXAMPLES,
    Descent,
    Examples,
    Progress,
)

# Twice this would keep a network from finding a faint current at all.
_SHRINK_EVERY, _SHRINKING = 5, 0.08


def train_features(
    network: MLPField,
    entropy: Callable[..., Tensor],
    examples: Callable[[Trajectories, int], Examples],
    training: Blocks,
    descent: Descent,
    to_beat: float,
) -> Progress:
    """Train ``network`` in place, for a larger ``entropy`` per step than ``to_beat``.

    ``examples`` draws about so many rows for ``entropy`` from some of the ``training`` data.
    """

    def shrink(step: int, pace: float) -> None:
        if step % _SHRINK_EVERY == 0:
            for layer in (network.layers[0], network.head):
                _shrink_weak_directions(layer.get_parameter("weight"), _SHRINKING * pace)

    fitting, validation = (part.data for part in training.held_back())
    rows, checked = examples(fitting, TRAINING_EXAMPLES), examples(validation, VALIDATION_EXAMPLES)
    return descent.maximise(entropy, network, lambda: rows, checked, to_beat, shrink)


@torch.no_grad()
def _shrink_weak_directions(weight: Tensor, share: float) -> None:
    """Shrink each singular value by up to ``share``, the more the smaller it is beside the largest.

    Weights from idle coordinates, and to them, hold only noise. Plain decay would remove them too,
    but would also flatten the sharp features of the active ones.
    """
    left, values, right = torch.linalg.svd(weight.cpu(), full_matrices=False)
    values *= 1 - share * (1 - values / values[0].clamp(min=TINY_SINGLE))
    weight.copy_(left * values @ right)

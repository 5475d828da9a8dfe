"""Training a network on each unit's features, for the current that the closed form leaves.

One unit's step shows only a faint current, so every round reads new frames, and a network is kept
only as far as blocks that it did not train on bear it out.
"""

from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from torchep.data.blocks import Blocks
from torchep.data.layouts import Arranged
from torchep.data.sample import RUN_STEPS
from torchep.fields.units import UnitField, zero_perceptron
from torchep.methods.diffusion.choice import step_entropy
from torchep.methods.request import Request
from torchep.methods.units.frames import Reading
from torchep.stats.tolerances import NEGLIGIBLE, SINGLE
from torchep.training.descent import TRAINING_EXAMPLES, Descent, Progress


def with_network(
    field: UnitField, noise: np.ndarray, training: Blocks, reading: Reading, request: Request
) -> tuple[UnitField, Progress]:
    """Add a network to a solved ``field``, whose kinds of unit have the ``noise`` 2D.

    The progress is in entropy per step of a unit.
    """
    random, outputs = np.random.default_rng(request.seed), len(field.step)
    fitting, validation = (part.data for part in training.held_back())
    diffusion = field.weight.float().new_tensor(noise).flatten(1)
    checked = _examples(field, validation, reading, 2 * TRAINING_EXAMPLES, random)
    sample = _examples(field, fitting, reading, TRAINING_EXAMPLES // 4, random)
    centre, spread = sample[0].mean(0), sample[0].std(0)
    spread = spread.where(spread > SINGLE, torch.inf)
    # The network's output is of order one where it matches the closed form, or a faint current.
    size = sample[1].square().mean().sqrt().clamp(min=NEGLIGIBLE)
    network = zero_perceptron([len(centre), *request.spec.hidden, outputs], request.seed).to(
        size.device
    )

    def entropy(f: Tensor, solved: Tensor, u: Tensor) -> Tensor:
        g = solved + size * network((f - centre) / spread)
        pushed = (f[:, : field.kinds] @ diffusion).unflatten(1, (outputs, -1)) * g[:, None]
        return step_entropy(g, u, pushed.sum(2))

    def examples() -> list[Tensor]:
        return _examples(field, fitting, reading, TRAINING_EXAMPLES, random)

    # The output weights are not solved for afterwards, so the fit is polished.
    descent = Descent(request.training, request.seed, polish=2, optional=True)
    progress = descent.maximise(entropy, network, examples, checked, -np.inf)
    trained = deepcopy(field)
    trained.network = _in_plain_units(network, centre, spread, size)
    return trained, progress


def _in_plain_units(
    network: nn.Sequential, centre: Tensor, spread: Tensor, size: Tensor
) -> nn.Sequential:
    """Fold the normalisation of the inputs and of the output into the outer layers."""
    first, last = (dict(network[i].named_parameters()) for i in (0, -1))
    first["weight"].div_(spread)
    first["bias"].sub_(first["weight"] @ centre)
    for values in last.values():
        values.mul_(size)
    return network


@torch.no_grad()
def _examples(
    field: UnitField, data: object, reading: Reading, count: int, random: np.random.Generator
) -> list[Tensor]:
    """Return about ``count`` midpoint features, solved fields and steps, from random runs."""
    assert isinstance(data, Arranged)
    run = int(np.clip(count // data.units, 1, RUN_STEPS // 2))
    segments, starts, lengths = data._runs(run, reading.stride)
    chosen = np.sort(random.permutation(len(starts))[: max(count // (run * data.units), 1)])
    some = data.ranges(segments[chosen], starts[chosen], (starts + lengths)[chosen])
    assert isinstance(some, Arranged)
    parts = []
    for stretch in reading.stretches(some, len(field.weight), 1):
        f, (steps, exists) = field.features(stretch.x), stretch.steps
        middle, kept = (f[:, :-1] + f[:, 1:]) / 2, exists.T.flatten().nonzero()[:, 0]
        values = middle, field.read_out(middle), steps
        parts.append([v.permute(2, 1, 0).flatten(0, 1).index_select(0, kept) for v in values])
    return [torch.cat(column) for column in zip(*parts, strict=True)]

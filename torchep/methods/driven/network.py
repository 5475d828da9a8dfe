"""A network's hidden units as features of position."""

from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.columns import by_columns
from torchep.data.scales import Scales
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.fields.mlp import MLPField
from torchep.fields.network import NetworkField
from torchep.methods.diffusion.choice import step_entropy
from torchep.methods.diffusion.features import train_features
from torchep.methods.driven.equations import TimedEquations
from torchep.methods.driven.sums import Features, sampled
from torchep.options import FieldSpec
from torchep.stats.tolerances import SINGLE, TINY_SINGLE
from torchep.training.descent import Descent, Progress

# A network's output varies in time as a sum of so many cosines. That only shapes its features.
_COSINES = 6
# The combinations of a network's units that are kept. Each costs a row of weights on every piece.
MOST_COMBINATIONS, _SAY = 48, 0.1


def network_features(
    spec: FieldSpec,
    training: Blocks,
    equations: TimedEquations,
    scales: Scales,
    to_beat: float,
    descent: Descent,
) -> tuple[Features, Progress]:
    """Train an MLP that should find more than the rate ``to_beat``, and return its features.

    The network gives the field's first few cosine terms in time. The ``equations`` are linear.
    """
    linear, clock, whitening = equations.features, equations.clock, equations.diffusion.whitening
    coordinates, dt = linear.basis.coordinates, training.data.time_step

    def rows(data: Trajectories, most: int) -> tuple[Tensor, ...]:
        steps = sampled(data, clock, most)
        real = steps.chunk.remaining > 0
        bins = clock.bin_of(steps.frames[real]).astype(np.int64)
        before, after = steps.chunk.pairs()
        u = (after - before) @ linear.to_steps.T
        u = (u.new_tensor(whitening)[torch.as_tensor(bins, device=u.device)] * u[:, None]).sum(-1)
        # Faster terms are weaker, so that descent puts less noise into them.
        order = np.arange(_COSINES)
        waves = np.cos(np.outer((bins + 0.5) * np.pi / clock.bins, order)) / (1 + order)
        parts = coordinates(before + (after - before) / 2), u, u.new_tensor(waves)
        return tuple(part.float().contiguous() for part in parts)

    def entropy(z: Tensor, u: Tensor, waves: Tensor) -> Tensor:
        terms = network.function(by_columns(z)).unflatten(1, (_COSINES, -1)) * waves[..., None]
        return step_entropy(terms.sum(1) * equations.step_size, u)

    wide = deepcopy(coordinates)
    wide.output = wide.output.repeat(_COSINES, 1)
    network = MLPField.build(spec, wide, scales, descent.seed)
    progress = train_features(network, entropy, rows, training, descent, to_beat * dt)
    basis = NetworkField(coordinates, network.layers, spec.antisymmetric).requires_grad_(False)
    head = to_host(network.head.weight).T
    weights = np.pad(head, ((len(basis.weight) - len(head), 0), (0, 0)))
    # Descent finds good units long before it finds their weights, so every unit keeps a small say.
    weights = weights / max(np.linalg.norm(head), TINY_SINGLE)
    weights = np.hstack([weights, _SAY * np.eye(len(weights))])
    return combinations(Features(basis, linear.to_steps), weights, scales)[0], progress


@torch.no_grad()
def combinations(
    features: Features, weights: np.ndarray, scales: Scales
) -> tuple[Features, np.ndarray]:
    """Keep [1, z], and the combinations of the other features that ``weights`` use the most.

    Also return the matrix that turns weights of all features into the nearest ones of those.
    """
    linear = 1 + features.basis.coordinates.inputs
    values = to_host(features(features.to_steps.new_tensor(scales.positions)))
    explained = np.linalg.lstsq(values[:, :linear], values[:, linear:], rcond=SINGLE)[0]
    apart = np.vstack([-explained, np.eye(features.size - linear)]) @ weights[linear:]
    _, sizes, directions = np.linalg.svd(values @ apart / np.sqrt(len(values)), full_matrices=False)
    kept = np.flatnonzero(sizes > 1e-3 * sizes[0])[:MOST_COMBINATIONS]
    mixing = np.hstack([np.eye(features.size, linear), apart @ directions[kept].T / sizes[kept]])
    mixed = features.to_steps.new_tensor(mixing, dtype=torch.float32)
    projection = np.linalg.lstsq(values @ mixing, values, rcond=SINGLE)[0]
    return Features(features.basis, features.to_steps, mixed), projection

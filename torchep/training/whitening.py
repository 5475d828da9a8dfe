"""Adam for a basis field, in coordinates where its features are uncorrelated.

Overlapping Gaussians are nearly collinear, so plain descent would need thousands of steps for the
differences between them. Only the optimiser's steps are transformed: the weights stay the field's.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.devices import full_precision, to_host
from torchep.fields import BasisField
from torchep.stats.linear_algebra import inverse_root
from torchep.training.windows import StretchBatch

# The linear part learns first, the Gaussians gather pace over some epochs, and their finest
# combinations come last, so that stopping early leaves only the detail that the data supports.
_GAUSSIAN_PACE = 0.4
_RAMP_EPOCHS = 18
_RIDGE = 0.01


class WhitenedAdam(torch.optim.Adam):
    """Adam on v, where ``weight = basis @ v``, and plain Adam on the other parameters."""

    def __init__(self, field: BasisField, **options: Any) -> None:
        super().__init__([p for p in field.parameters() if p.requires_grad], **options)
        self.weight = field.weight
        self.linear = 1 + field.coordinates.inputs
        self.basis: Tensor | None = None
        self.epoch = 0

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        if self.basis is None or self.weight.grad is None:
            super().step()
            return loss
        with torch.no_grad():
            start = self.weight.clone()
            self.weight.grad.copy_(self.basis.T @ self.weight.grad)
            self.weight.zero_()
            super().step()
            self.weight[self.linear :] *= _GAUSSIAN_PACE * min(self.epoch / _RAMP_EPOCHS, 1) ** 2
            self.weight.copy_(start.addmm_(self.basis, self.weight))
        return loss


@torch.no_grad()
@full_precision()
def whitening_basis(field: BasisField, batches: Iterable[StretchBatch]) -> Tensor:
    """Return a square matrix that combines the features into orthonormal ones on ``batches``."""
    gram: Any = 0
    drift: Any = 0
    noise: Any = 0
    for batch in batches:
        steps = (batch.after - batch.before).flatten(0, 1)
        z = field.coordinates(batch.before.flatten(0, 1) + steps / 2)
        features = field.features(z.to(field.weight.dtype))
        moves = (steps.to(z.dtype) @ field.coordinates.output.T).to(features.dtype)
        # Weighting by the squared step follows noise that depends on position, and skips joins.
        squares = moves.square().mean(1, keepdim=True)
        gram, drift = gram + features.T @ (features * squares), drift + features.T @ moves
        noise = noise + squares.sum()
    total = max(float(noise), 1e-300)
    gram, drift = to_host(gram) / total, to_host(drift) / total
    linear = 1 + field.coordinates.inputs
    basis = np.zeros_like(gram)
    root = basis[:linear, :linear] = inverse_root(gram[:linear, :linear], floor=1e-3)
    if len(gram) > linear:
        projection = root @ root @ gram[:linear, linear:]
        rest = gram[linear:, linear:] - gram[linear:, :linear] @ projection
        ridge = _RIDGE * gram.diagonal()[linear:].mean() + 1e-9
        basis[linear:, linear:] = inverse_root(rest + ridge * np.eye(len(rest)))
        basis[:linear, linear:] = -projection @ basis[linear:, linear:]
    # Adam's steps have a fixed length, and a strongly driven system has far to go.
    reach = max(1.0, 2 * float(np.abs(basis.T @ drift).max()))
    return field.weight.new_tensor(reach * basis)

"""A summary of a series' recent past that is fine for the last frames and coarse for older ones.

The frames before time t are parted into boxes of growing width, and b₁ = x(t−1), b₂, b₃, … are
their means. A window is described by the vector

    v = [1, cos θ, sin θ, b₁, b₂ − b₁, b₃ − b₂, …, x(t) − b₁],

whose last entry is the step to be predicted. An angle θ enters through its cosine and sine, and
not through b₁. Sixteen boxes reach a thousand frames back, so a slow hidden variable costs a few
weights and not a thousand. Read backwards, a window also changes the sign of its odd coordinates.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor, nn

from torchep.data.parity import Parity
from torchep.errors import InputError

# No box is wider than its distance from the present, so a decaying memory changes little across it.
WIDTHS = (1, 1, 1, 1, 1, 1, 2, 4, 4, 8, 8, 32, 64, 128, 256, 512)
MOST_FRAMES = sum(WIDTHS)


class Past(nn.Module):
    """The vectors v of the first few ``boxes``, along ``directions`` of the data.

    Shapes: origin (dim,), directions (dim, rank), phases (dim, angles). The first ``straight``
    directions are not angles. For a user's own module, v goes on with the last few ``frames`` as
    they are, the oldest first. The (dim,) ``signs`` are the parity, if any coordinate is odd.
    """

    origin: Tensor
    directions: Tensor
    phases: Tensor
    signs: Tensor | None

    def __init__(
        self,
        origin: Tensor,
        directions: Tensor,
        phases: Tensor,
        straight: int,
        boxes: int,
        frames: int = 0,
        signs: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("origin", origin)
        self.register_buffer("directions", directions)
        self.register_buffer("phases", phases)
        self.register_buffer("signs", signs)
        self.straight, self.boxes, self.frames = straight, boxes, frames

    @property
    def parity(self) -> Parity:
        return None if self.signs is None else tuple(map(int, self.signs.tolist()))

    @property
    def rank(self) -> int:
        return self.directions.shape[1]

    @property
    def widths(self) -> Sequence[int]:
        return WIDTHS[: self.boxes]

    @property
    def reach(self) -> int:
        """The number of frames before the predicted one."""
        return max(sum(self.widths), self.frames)

    @property
    def length(self) -> int:
        """The number of entries in v."""
        return self.size() + self.rank + self.frames * len(self.origin)

    def size(self, boxes: int | None = None) -> int:
        """Return how many leading entries of v describe so many ``boxes`` of the past."""
        present = 1 + 2 * self.phases.shape[1] + self.straight
        return present + ((boxes or self.boxes) - 1) * self.rank

    def shortened(self, boxes: int, frames: int = 0) -> "Past":
        axes = self.origin, self.directions, self.phases
        return Past(*axes, self.straight, boxes, frames, self.signs)

    def unwrapped(self, x: Tensor) -> Tensor:
        """Shift the angles of (..., frames, dim) tracks so that each step takes the short way."""
        self._check(x)
        if self.phases.shape[1] == 0:
            return x
        # The periods stay in a tensor, since a traced program cannot read them out.
        x, frequencies = x.to(self.origin.dtype), self.phases.sum(1) / (2 * torch.pi)
        turns = (x.diff(dim=-2, prepend=x[..., :1, :]) * frequencies).round().cumsum(-2)
        return x - turns / frequencies.where(frequencies > 0, 1)

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., frames, dim) positions to v, of shape (..., 2, length, frames - reach).

        The first half reads each window forwards in time, and the second reads it backwards.
        """
        self._check(x)
        x = x.to(self.origin.dtype)
        means, present = self._summaries(x)
        count, reach = max(x.shape[-2] - self.reach, 0), self.reach
        ends = list(accumulate(self.widths))
        # Where each box, and then the predicted frame, begins within a window.
        forwards = [*(reach - end for end in ends), reach]
        backwards = [*(1 + end - width for end, width in zip(ends, self.widths, strict=True)), 0]
        v = x.new_empty(*x.shape[:-2], 2, self.length, count)
        # Writing a difference straight into v saves a copy, but has no gradient.
        direct = not (means[1].requires_grad or torch.compiler.is_compiling())
        for reading, starts in enumerate((forwards, backwards)):
            if reading and self.signs is not None:
                means, present = self._summaries(x := x * self.signs)
            widths = zip((*self.widths, 1), starts, strict=True)
            *boxes, predicted = (means[width][..., at : at + count] for width, at in widths)
            half = v.select(-3, reading)
            half[..., 0, :].fill_(1)
            half[..., 1 : self.size(1), :] = present[..., starts[0] : starts[0] + count]
            for index, (a, b) in enumerate([*pairwise(boxes), (boxes[0], predicted)]):
                slot = half.narrow(-2, self.size(1) + index * self.rank, self.rank)
                if direct:
                    torch.sub(b, a, out=slot)
                else:
                    slot.copy_(b - a)
            for index in range(self.frames):
                at = self.frames - index if reading else reach - self.frames + index
                slot = half.narrow(-2, self.size() + self.rank + index * x.shape[-1], x.shape[-1])
                slot.copy_(x[..., at : at + count, :].mT)
        return v

    def _summaries(self, x: Tensor) -> tuple[dict[int, Tensor], Tensor]:
        """Return the running means of each width, and what v holds of a single frame."""
        means = {1: self.directions.T @ (x - self.origin).mT}
        while (width := max(means)) < self.widths[-1]:
            means[2 * width] = means[width][..., :-width].lerp(means[width][..., width:], 0.5)
        angles = self.phases.T @ x.mT
        return means, torch.cat([angles.cos(), angles.sin(), means[1][..., : self.straight, :]], -2)

    def _check(self, x: Tensor) -> None:
        if x.ndim < 2 or x.shape[-1] != len(self.origin):
            raise InputError(
                f"This model takes {len(self.origin)} coordinates, but the data has shape "
                f"{tuple(x.shape)}. Pass the columns that it was fitted to."
            )

"""A field, or the general method's model, of the few coordinates that a movie is a picture of.

With z = (frame − mean) @ weights, the current f(z) · dz is that of the field weights @ f(z) on the
pixels.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchep.data.layouts import Grid
from torchep.errors import InputError
from torchep.fields.base import Arguments, Field, Stored, options_of
from torchep.fields.families import describe, skeleton
from torchep.limits import MAX_FRAME_VALUES
from torchep.modules import copy_to

_INNER = ("linear", "gaussian", "mlp", "network", "straightened", "driven", "autoregression")


class ProjectedField(Field):
    """Maps (..., channel, *space) frames, or flattened ones, to the field at each pixel.

    If ``inner`` is the general method's model, it maps tracks of frames to their entropies. If
    it depends on time, it takes the times ``t`` too.

    Attributes:
        mean: (channel, *space) the mean frame.
        weights, patterns: (pixels, hidden) each coordinate's weights, and its own image.
    """

    family = "projected"

    def __init__(self, mean: Tensor, weights: Tensor, patterns: Tensor, inner: nn.Module) -> None:
        super().__init__()
        self.mean, self.weights = nn.Buffer(mean), nn.Buffer(weights.to(mean.dtype))
        self.patterns = nn.Buffer(patterns.to(mean.dtype))
        self.inner: Any = inner

    @classmethod
    def empty(cls, stored: Stored) -> Self:
        """Return a field on the meta device whose tensors have the ``stored`` shapes."""
        description, shape = stored.description.get("inner"), stored.shapes.get("mean", ())
        if not isinstance(description, dict) or description.get("family") not in _INNER:
            raise ValueError("its inner field is not described")
        if len(shape) not in (2, 3) or not 0 < math.prod(shape) <= MAX_FRAME_VALUES:
            raise ValueError(f"its frames have the shape {shape}")
        inner: Any = skeleton(stored.part("inner.", description))
        maps = "coordinates" if isinstance(inner, Field) else "past"
        origin = inner.get_buffer(f"{maps}.origin")
        weights = torch.empty(math.prod(shape), len(origin), device="meta")
        return cls(weights.new_empty(shape), weights, weights.clone(), inner)

    def description(self) -> dict[str, Any]:
        return {"inner": describe(self.inner)}

    def settings(self) -> dict[str, Any]:
        return self.inner.settings()

    def options(self) -> dict[str, Any]:
        return {"layout": "grid", "components": self.weights.shape[1], **options_of(self.inner)}

    def placed(self, movie: Grid) -> Self:
        """Return a copy that serves the ``movie``, or refuse the movie."""
        if self.mean.shape != movie.shape:
            raise self.mismatch(movie.shape)
        return copy_to(self, movie.device)

    def example(self, rows: Callable[[], Tensor]) -> Arguments:
        (z, axes), *others = self.inner.example(lambda: self.weights.new_zeros(3, 1))
        return [(self.mean.expand(*z.shape[:-1], *self.mean.shape).clone(), axes), *others]

    @property
    def width(self) -> int:
        return len(self.weights)

    def forward(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        whole = x.shape[-self.mean.ndim :] == self.mean.shape
        if not whole and x.shape[-1:] != (len(self.weights),):
            raise self.mismatch(tuple(x.shape))
        flat = x.flatten(-self.mean.ndim) if whole else x
        centred = (flat - self.mean.flatten()).to(self.weights.dtype)
        values = self.inner((centred @ self.weights).float(), *([] if t is None else [t]))
        if not isinstance(self.inner, Field):
            return values
        d = (values.to(self.weights.dtype) @ self.weights.T).reshape(x.shape)
        return d.to(x.dtype) if x.is_floating_point() else d

    def mismatch(self, shape: tuple[int, ...]) -> InputError:
        """Return the refusal of data with this ``shape``."""
        return InputError(
            f"This field was fitted to frames of the shape {tuple(self.mean.shape)}, and the data "
            f"has the shape {shape}. Components belong to one field of view: pass a movie of the "
            "same pixels and channels."
        )

    def _gain(self) -> Tensor:
        return self.inner._gain()

"""The leading principal components of frames with any number of pixels, in bounded memory.

The covariance C is never formed. A few more vectors than are wanted are multiplied by it, a piece
of the movie at a time, and made orthonormal again. This is subspace iteration from a random start
(Halko, Martinsson and Tropp, SIAM Review 53, 217, 2011, algorithm 4.4).
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchep.data.layouts import Grid
from torchep.data.trajectories import CHUNK_VALUES, Chunk, Trajectories
from torchep.devices import factorable, piece_size, widest_float
from torchep.errors import InputError

# After n products, a component holds the share (λ′/λ)ⁿ of one whose variance λ′ lies beyond the
# spare vectors. So few suffice because only the space that the components span matters.
_SPARE_VECTORS, _PRODUCTS = 10, 3
# The components come from so many values, or so many frames if that is more, in runs of up to 64.
_SAMPLE_VALUES, _LEAST_FRAMES, _RUN_FRAMES = 2**24, 2**11, 2**6


@dataclass(frozen=True)
class Components:
    """The map y = (frame − ``mean``) @ ``weights``, and its inverse, y @ ``patterns``ᵀ.

    Attributes:
        mean: (pixels,) the mean frame.
        weights, patterns: (pixels, count) each, with weightsᵀ patterns = 1.
        held: the components' share of the change that lasts from one frame to the next. Shot noise
            does not last, and so does not count.
    """

    mean: Tensor
    weights: Tensor
    patterns: Tensor
    held: float


def principal_components(movie: Grid, count: int) -> Components:
    """Return the first ``count`` components of ``movie``, with all channels at one variance."""
    sample = _FrameSample(movie)
    mean, scale = _mean_and_scale(sample, movie.shape[0])

    def centred() -> Iterator[tuple[Chunk, Tensor]]:
        return ((chunk, (chunk.x - mean).float().mul_(scale)) for chunk in sample)

    # The start is fixed: its generator is private, and always begins alike.
    shape = len(mean), min(count + _SPARE_VECTORS, len(mean))
    image = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu").float()
    for _ in range(_PRODUCTS):
        basis = torch.linalg.qr(factorable(image)).Q.to(mean.device)
        image = torch.zeros_like(basis)
        for _, x in centred():
            image.addmm_(x.T, x @ basis)
        image /= image.abs().max()
    basis = torch.linalg.svd(factorable(image), full_matrices=False).U[:, :count].to(mean.device)
    # Each component's sign is set by its largest pixel, and not by the solver.
    basis = basis * basis.gather(0, basis.abs().argmax(0, keepdim=True)).sign()

    lasting = mean.new_zeros(2, dtype=widest_float(mean.device))
    for chunk, x in centred():
        within = torch.as_tensor(chunk.remaining[:-1] > 0, device=x.device)
        products = [(v[1:] * v[:-1]).sum(1) for v in (x @ basis, x)]
        lasting += (torch.stack(products) * within).sum(1)
    part, whole = lasting.tolist()
    weights, patterns = (basis * factor[:, None] for factor in (scale, 1 / scale))
    return Components(mean, weights, patterns, min(part / whole, 1.0) if whole > 0 else 1.0)


def projected(data: Trajectories, mean: Tensor, weights: Tensor) -> Trajectories:
    """Return the same tracks as (frame − ``mean``) @ ``weights``, computed as they are read."""
    count = weights.shape[1]
    return Trajectories(
        _Projected(data, mean, weights, (data.frames.shape[0], count)),
        *(data.starts, data.stops, data.track, data.first_frame, data.dt),
        period=(None,) * count,
        names=tuple(f"hidden coordinate {i + 1}" for i in range(count)),
        device=data.device,
        source=data.source,
    )


def views(movie: Grid, found: Sequence[Components]) -> list[Trajectories]:
    """Return the ``movie`` in each fold's coordinates, from one reading of its frames.

    All are measured from the first fold's mean frame. Each fold has a product of its own, or its
    rounding would depend on how many coordinates the others found, and so on its held-out frames.
    """
    mean, rows = found[0].mean, movie.frames.shape[0]
    size = max(piece_size(movie.device, CHUNK_VALUES) // movie.dimensions, 1)
    hidden = [fold.weights.new_empty(rows, fold.weights.shape[1]) for fold in found]
    for at in range(0, rows, size):
        x = (movie._rows(at, min(at + size, rows)) - mean).float()
        for z, fold in zip(hidden, found, strict=True):
            z[at : at + size] = x @ fold.weights
    lazy = (projected(movie, mean, fold.weights) for fold in found)
    return [replace(view, frames=z) for view, z in zip(lazy, hidden, strict=True)]


@dataclass(frozen=True)
class _Projected:
    data: Trajectories
    mean: Tensor
    weights: Tensor
    shape: tuple[int, int]

    def __getitem__(self, rows: slice) -> Tensor:
        start, stop, _ = rows.indices(self.shape[0])
        size = max(piece_size(self.data.device, CHUNK_VALUES) // self.data.dimensions, 1)
        y = self.weights.new_empty(stop - start, self.shape[1])
        for at in range(start, stop, size):
            x = self.data._rows(at, min(at + size, stop))
            y[at - start : at - start + size] = (x - self.mean).to(y.dtype) @ self.weights
        return y


class _FrameSample:
    """Runs of frames that are spread evenly over a movie. They are read once, if they fit."""

    def __init__(self, movie: Trajectories) -> None:
        self._size = max(piece_size(movie.device, CHUNK_VALUES) // movie.dimensions, 1)
        segments, starts, lengths = movie._runs(_RUN_FRAMES, 1)
        frames = max(_SAMPLE_VALUES // movie.dimensions, _LEAST_FRAMES)
        count = min(math.ceil(len(lengths) * frames / lengths.sum()), len(lengths))
        chosen = np.linspace(0, len(lengths) - 1, count).round().astype(np.int64)
        self._runs = movie.ranges(segments[chosen], starts[chosen], (starts + lengths)[chosen])
        fits = lengths[chosen].sum() * movie.dimensions <= 2 * _SAMPLE_VALUES
        self._kept = list(self._runs.chunks(self._size)) if fits else None

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self._kept or self._runs.chunks(self._size))


def _mean_and_scale(sample: Iterable[Chunk], channels: int) -> tuple[Tensor, Tensor]:
    """Return the mean frame, and for each pixel one over its channel's standard deviation."""
    first, frames = next(iter(sample)).x[0], 0
    sums = first.new_zeros(2, len(first), dtype=widest_float(first.device))
    for chunk in sample:
        x = chunk.x - first
        sums += torch.stack([x.sum(0), x.square_().sum(0)])
        frames += len(x)
    shift, square = sums / frames
    spread = (square - shift**2).reshape(channels, -1).mean(1, keepdim=True).clamp(min=0).sqrt()
    if not spread.max() > 0:
        raise InputError("No pixel changes from frame to frame. Check the file and its channels.")
    scale = (1 / spread.where(spread > 0, 1)).expand(-1, len(first) // channels)
    return (first + shift).to(first.dtype), scale.flatten().float()

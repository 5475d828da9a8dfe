"""Sums over the repeats, for each bin of the clock.

Let φ be some features of position, Δφ their change over a step u, and φ̄ their mean over its two
ends. A prime marks the next step. The sums are

    currents    φ̄ uᵀ                      the basis currents, by the trapezoid rule;
    triangles   ½ (Δφ′ uᵀ − Δφ u′ᵀ)       what one long step adds to the currents of two short ones;
    grams       φ̄ φ̄ᵀ, Δφ Δφᵀ, Δφ Δφ′ᵀ     which give ⟨φ φᵀ⟩ at lags 1 and 2;
    products    u u(later)ᵀ               which give the variance of a displacement at each lag.

The steady method compares whole moments at several lags. Here those would belong to different
times, so only their differences from single steps are summed. These stay small where the protocol
jumps.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.clock import Clock
from torchep.data.columns import by_columns, joined, take_rows, times
from torchep.data.trajectories import CHUNK_VALUES, Chunk, Trajectories, counting
from torchep.devices import all_to_host, piece_size, to_host, widest_float
from torchep.fields import BasisField, Field
from torchep.progress import tracked
from torchep.stats.delta import Sums

# This sets speed, and no result. Products over fewer repeats at a time are slow.
_LEAST_REPEATS = 16
# A prime keeps the runs of a sample from meeting the same part of every cycle.
_RUN_FRAMES = 1021
# No fit needs these sums block by block.
_POOLED = ("grams", "triangles")


class _BinTable(NamedTuple):
    """Where the steps of a chunk lie in a table.

    Attributes:
        bins: (bins,) the bin of each row.
        starts: (bins × repeats,) the frame at which each step begins.
        remaining, weights: (bins, repeats, 1) the frames that follow it, and its pair's weight.
        tracks: the number of runs, if each is one whole column, or else zero.
    """

    bins: Tensor
    starts: Tensor
    remaining: Tensor
    weights: Tensor
    tracks: int


class TimedSteps:
    """The steps of a chunk, which can be sorted into a (bins, repeats) table.

    Attributes:
        x: (frames, dim) positions.
        first, tracks: the frame number at which each run begins, and its track.
    """

    def __init__(self, chunk: Chunk, data: Trajectories, clock: Clock) -> None:
        self.first = data.first_frame[chunk.segments] + chunk.starts - data.starts[chunk.segments]
        self.x, self.tracks = by_columns(chunk.x), data.track[chunk.segments]
        self.chunk, self.clock = chunk, clock

    @cached_property
    def frames(self) -> np.ndarray:
        """The (frames,) frame numbers."""
        return np.repeat(self.first, self.chunk.lengths) + counting(self.chunk.lengths)

    @property
    def bins(self) -> Tensor:
        """The bin of each row of the table."""
        return self._layout.bins

    def tables(self, rows: Tensor, *lags: int) -> list[Tensor]:
        """Sort (frames, n) ``rows`` into (bins, repeats, n), taking those ``lags`` frames on.

        Entries past the end of a run hold some other row, so they must be masked by ``reaching``.
        """
        layout, bins = self._layout, len(self.bins)
        if layout.tracks:
            # One copy serves every lag.
            by_time = rows.unflatten(0, (layout.tracks, -1)).transpose(0, 1)
            by_time = by_time.mT if rows.stride(0) == 1 else by_time
            padded = torch.cat([by_time, by_time[-1:].expand(max(lags), -1, -1)])
            return [(padded.mT if rows.stride(0) == 1 else padded)[n : n + bins] for n in lags]
        indices = ((layout.starts + lag).clamp_(max=len(rows) - 1) for lag in lags)
        return [take_rows(rows, index).unflatten(0, (bins, -1)) for index in indices]

    def reaching(self, lag: int, like: Tensor) -> Tensor:
        """Return a table of ones where a frame has ``lag`` more after it, and zeros elsewhere."""
        return (self._layout.remaining >= lag).to(like.dtype)

    def middle(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the table of the mean of some values at each step's two ends."""
        return (first + second).mul_(self.reaching(1, first) / 2)

    def change(self, values: Tensor, lag: int = 1) -> Tensor:
        """Return the (frames, n) change of ``values`` over ``lag`` frames, across gaps too."""
        later = values.T.roll(-lag, 1).T if values.stride(0) == 1 else values.roll(-lag, 0)
        return later.sub_(values)

    def stencil(self, features: Sequence[Tensor], u: Tensor) -> tuple[Tensor, ...]:
        """Return the tables of φ̄, Δφ, Δφ′, u and u′, from those of φ at the lags 0, 1 and 2.

        The primed ones carry each pair's weight.
        """
        real, weight = self.reaching(1, u), self._layout.weights.to(u.dtype)
        (first, second, third), (step, following) = features, self.tables(u, 0, 1)
        middle = self.middle(first, second)
        change, later = (second - first).mul_(real), (third - second).mul_(weight)
        return middle, change, later, step * real, following * weight

    @cached_property
    def _layout(self) -> _BinTable:
        runs = self.first.tobytes(), self.chunk.lengths.tobytes()
        return _laid_out(self.clock, *runs, self.x.device)


@lru_cache(maxsize=4)
def _laid_out(clock: Clock, first: bytes, lengths: bytes, device: torch.device) -> _BinTable:
    """Sort the steps of runs by their bin. Equal repeats give equal chunks, hence the cache."""
    begins, counts = np.frombuffer(first, np.int64), np.frombuffer(lengths, np.int64)
    along = counting(counts)
    frames, remaining = np.repeat(begins, counts) + along, np.repeat(counts - 1, counts) - along
    steps = np.flatnonzero(remaining > 0)
    bins = clock.bin_of(frames[steps])
    filled = np.bincount(bins)
    present = np.flatnonzero(filled)
    # The last frame begins no step, so it pads the table.
    table = np.full((len(present), filled.max()), len(frames) - 1)
    table[np.arange(filled.max()) < filled[present, None]] = steps[np.argsort(bins, kind="stable")]
    regular = np.array_equal(table.T.ravel(), steps) and table.shape[1] == len(counts)
    # A run has one pair of steps less than it has steps. Its first and last pair make up for that.
    weights = (remaining > 1) * (1 + (along == 0) / 2 + (remaining == 2) / 2)
    parts = remaining.astype(np.int32)[table, None], weights.astype(np.float32)[table, None]
    tensors = [torch.as_tensor(part, device=device) for part in (present, table.ravel(), *parts)]
    return _BinTable(*tensors, len(counts) * (regular and not np.ptp(counts)))  # type: ignore[call-arg, arg-type]


def stream(data: Trajectories, clock: Clock, width: int) -> Iterator[TimedSteps]:
    """Yield all steps, with room for ``width`` computed values for each frame."""
    frames = piece_size(data.device, CHUNK_VALUES) // max(width, data.dimensions, 8)
    frames = max(frames, _LEAST_REPEATS * clock.bins)
    return (TimedSteps(chunk, data, clock) for chunk in data.chunks(frames))


def sampled(data: Trajectories, clock: Clock, frames: int) -> TimedSteps:
    """Return about ``frames`` frames, in runs that are spread over the repeats and the clock."""
    return TimedSteps(data.sample(frames, _RUN_FRAMES), data, clock)


@torch.no_grad()
def binned(
    blocks: Blocks,
    clock: Clock,
    measure: Callable[[TimedSteps], dict[str, Tensor]],
    width: int,
    pooled: tuple[str, ...] = (),
    whole: bool = False,
) -> Sums:
    """Add up the (bins, ...) values of ``measure``, and the "steps", into (blocks, bins, ...).

    The sums that are named in ``pooled`` are too large to keep apart, and count as one block.
    With ``whole``, all of them do.
    """
    totals: dict[str, Tensor] = {}
    wide = widest_float(blocks.data.device)
    parts = [blocks.data] if whole else [*blocks.with_history(0)]
    for index, block in enumerate(tracked(parts, "Reading frames")):
        for steps in stream(block, clock, width):
            count = steps.reaching(1, steps.x).sum((1, 2))
            for name, values in {"steps": count, **measure(steps)}.items():
                if name not in totals:
                    shape = 1 if name in pooled else len(blocks), clock.bins, *values.shape[1:]
                    totals[name] = values.new_zeros(shape, dtype=wide)
                total, rows = totals[name][0 if name in pooled else index], len(values)
                # The wide copy is made a piece at a time, as the values may outweigh the data.
                rows = max(piece_size(values.device, CHUNK_VALUES) * rows // values.numel(), 1)
                for bins, part in zip(steps.bins.split(rows), values.split(rows), strict=True):
                    total.index_add_(0, bins, part.to(wide))
    return dict(zip(totals, all_to_host(totals.values()), strict=True))


def currents_of(middle: Tensor, change: Tensor, later: Tensor, u: Tensor, v: Tensor) -> dict:
    """Return the currents and the triangles of a ``TimedSteps.stencil``."""
    return {"currents": middle.mT @ u, "triangles": (later.mT @ u - change.mT @ v) / 2}


def _grams_of(middle: Tensor, change: Tensor, later: Tensor, *_: Tensor) -> dict[str, Tensor]:
    grams = middle.new_empty(3, len(middle), middle.shape[2], middle.shape[2])
    for out, a, b in zip(grams, (middle, change, change), (middle, change, later), strict=True):
        torch.bmm(a.mT, b, out=out)
    return {"grams": grams.transpose(0, 1)}


def _both_of(*stencil: Tensor) -> dict[str, Tensor]:
    return currents_of(*stencil) | _grams_of(*stencil)


class Features:
    """Combinations, by the columns of ``mixing``, of the features of a ``basis``.

    ``to_steps`` is the (rank, dim) matrix that turns Δx into u.
    """

    def __init__(self, basis: BasisField, to_steps: Tensor, mixing: Tensor | None = None) -> None:
        self.basis, self.to_steps, self.mixing = basis, to_steps, mixing
        self.size = len(basis.weight) if mixing is None else mixing.shape[1]
        self.lengths = basis.lengths() if mixing is None else np.zeros(self.size)
        coordinates, self.width = basis.coordinates, basis.width
        # A few components of many coordinates cost less to measure again than all do once.
        few = 2 * coordinates.outputs < len(coordinates.origin)
        self.shared = basis.affine and not (basis.antisymmetric or few) and mixing is None
        self.precision = torch.finfo(
            widest_float(to_steps.device) if self.shared else torch.float32
        )

    def __call__(self, x: Tensor) -> Tensor:
        values = self.basis.features(self.basis.coordinates(x).float())
        values = values if self.mixing is None else values @ self.mixing
        # Wide rows are gathered fastest where each lies in one piece.
        return values.contiguous() if self.size > 8 else values

    def tables(
        self, steps: TimedSteps, lags: int, size: int | None = None, x: Tensor | None = None
    ) -> list[Tensor]:
        """Return the first ``size`` features at so many ``lags`` from 0, at the positions ``x``."""
        values = self(steps.x if x is None else x)
        values = values if size in (None, self.size) else values[:, :size].contiguous()
        return steps.tables(values, *range(lags))

    def moves(self, steps: TimedSteps) -> Tensor:
        # The difference comes first, while the positions have their own precision.
        return times(steps.change(steps.x), self.to_steps.T).float()

    def sums(self, blocks: Blocks, clock: Clock) -> Sums:
        """Return the (blocks, bins, ...) steps, currents and triangles, and the pooled grams.

        The triangles may be pooled too, as one block.
        """
        if not self.shared:

            def summed(products: Callable[..., dict[str, Tensor]], whole: bool = False) -> Sums:
                def measure(steps: TimedSteps) -> dict[str, Tensor]:
                    return products(*steps.stencil(self.tables(steps, 3), self.moves(steps)))

                return binned(blocks, clock, measure, self.width, _POOLED, whole)

            # Where a block has few repeats, a second pass costs less than adding up its grams.
            if blocks.data.steps < len(blocks) * clock.bins * self.size / 4:
                sums = summed(_grams_of, whole=True) | summed(currents_of)
            else:
                sums = summed(_both_of)
            # They come from products in float32, and lose nothing by being kept so.
            narrow = {name: sums.pop(name).astype(np.float32) for name in ("grams", "currents")}
            return sums | narrow | {"grams": narrow["grams"][0]}
        sums, coordinates = blocks.shared(_affine_sums, clock), self.basis.coordinates
        whitening, turn = to_host(coordinates.whitening).T, to_host(self.to_steps).T
        lift = np.zeros((1 + len(whitening), 1 + len(turn)))
        lift[0, 0], lift[1:, 1:] = 1, whitening
        lift[1:, 0] = whitening @ (sums["origin"][0] - to_host(coordinates.origin))
        turned = {name: _times(lift, sums[name], turn) for name in ("currents", "triangles")}
        grams = _times(lift, sums["grams"].sum(0), lift.T)
        return {"steps": sums["steps"], "grams": grams, **turned}


class TimedFeatures(Features):
    """The ``linear`` features, and then the components of any ``field`` d(x, t), in their units.

    Each step meets the field at the one time of its bin, at both of its ends. A field that changed
    within the step would have a mean current even at equilibrium.
    """

    def __init__(self, linear: Features, field: Field, times: np.ndarray) -> None:
        super().__init__(linear.basis, linear.to_steps)
        output, self.field = linear.basis.coordinates.output, field
        self.to_features = output.new_tensor(np.linalg.pinv(to_host(output)))
        self.times = torch.as_tensor(times, dtype=widest_float(output.device), device=output.device)
        self.size += len(output)
        self.lengths, self.width = np.zeros(self.size), max(self.size, field.width)
        self.shared, self.precision = False, torch.finfo(torch.float32)

    def tables(
        self, steps: TimedSteps, lags: int, size: int | None = None, x: Tensor | None = None
    ) -> list[Tensor]:
        x, at = steps.x if x is None else x, self.times[steps.bins, None]
        own = (self.field(table, at) for table in steps.tables(x, *range(lags)))
        parts = zip(super().tables(steps, lags, x=x), own, strict=True)
        to_features = self.to_features.to(x.dtype)
        return [torch.cat([z, (d @ to_features).float()], -1)[..., :size] for z, d in parts]


def _times(left: np.ndarray, matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left @ matrices @ right. Two large products are faster than many small ones."""
    return np.tensordot(np.tensordot(matrices, left, (-2, 1)), right, (-2, 0))


def _affine_sums(blocks: Blocks, clock: Clock) -> Sums:
    """Sum for φ = [1, x − origin] and u = Δx. The origin saves precision, and does no more."""
    origin = blocks.origin().to(widest_float(blocks.data.device))

    def measure(steps: TimedSteps) -> dict[str, Tensor]:
        x = steps.x - origin
        features = steps.tables(joined([torch.ones_like(x[:, :1]), x]), 0, 1, 2)
        return _both_of(*steps.stencil(features, steps.change(x)))

    sums = binned(blocks, clock, measure, 2 * len(origin))
    return sums | {"origin": np.tile(to_host(origin), (len(blocks), 1))}


def step_products(blocks: Blocks, clock: Clock, linear: Features, lags: int, stride: int) -> Sums:
    """Sum u u(later)ᵀ, for displacements over ``stride`` frames that are 0 to lags − 1 apart.

    The "products" are (blocks, bins, lags, rank, rank), from the "windows" that have every lag.
    The "moves" are the (blocks, bins, lags, rank) sums of the later displacements.
    """
    if not linear.shared:
        return _products(blocks, clock, lags, stride, linear.to_steps)
    sums, turn = blocks.shared(_products, clock, lags, stride), to_host(linear.to_steps)
    moves = np.tensordot(sums["moves"], turn.T, 1)
    return sums | {"moves": moves, "products": _times(turn, sums["products"], turn.T)}


def _products(
    blocks: Blocks, clock: Clock, lags: int, stride: int, matrix: Tensor | None = None
) -> Sums:
    def measure(steps: TimedSteps) -> dict[str, Tensor]:
        u = steps.change(steps.x, stride).to(widest_float(steps.x.device))
        u = u if matrix is None else times(u, matrix.T.to(u.dtype))
        whole = steps.reaching(lags * stride, u)
        moves = steps.tables(u, *range(0, lags * stride, stride))
        first = (moves[0] * whole).mT
        return {
            "windows": whole.sum((1, 2)),
            "moves": torch.cat([whole.mT @ move for move in moves], 1),
            "products": torch.stack([first @ move for move in moves], 1),
        }

    return binned(blocks, clock, measure, lags * blocks.data.dimensions)

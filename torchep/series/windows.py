"""Windows of consecutive frames: how long the tracks let them be, and sums over all of them."""

from collections.abc import Callable, Iterator
from itertools import accumulate

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.parity import Parity
from torchep.data.sample import Sample
from torchep.data.scales import moving_directions
from torchep.data.trajectories import CHUNK_VALUES, Chunk, Trajectories, counting
from torchep.devices import to_host, widest_float
from torchep.errors import InputError
from torchep.fields.past import WIDTHS, Past
from torchep.progress import tracked
from torchep.stats.delta import Sums

# A block's sums grow as the square of the length of v. These keep all of them within 250 MB.
MOST_COORDINATES, _MOST_ENTRIES, _LEAST_BOXES = 128, 256, 3
# A fit has about 60% of the steps, and so keeps five of them for each weight.
_STEPS_PER_ENTRY = 8
# The share of the steps that must have a whole window, up to each reach. The first frames undo a
# camera's noise and are worth much data. Later ones seldom matter.
_KEPT = ((4, 0.1), (8, 0.5), (np.inf, 0.8))
# A window's two readings predict its two ends, which ties neighbouring blocks together. Within a
# tenth of one of the 60 blocks, that hides 5% of the variance. A few frames are always allowed.
# A model that needs more may reach four times as far, and its error then rests on fewer groups.
_STEPS_PER_FRAME, _LEAST_REACH, _STRETCH = 600, 6, 4
# Whitening by more than this, after the sums are taken, would leave too few digits.
_MOST_CONDITION = 1e3


def affordable_boxes(data: Trajectories, components: int | None, stretched: bool = False) -> int:
    """Return how many boxes of the past the shape of ``data`` allows, whatever its values."""
    rank, lengths, steps = components or data.dimensions, data.lengths, data.steps
    if rank > MOST_COORDINATES or 2 * rank * _STEPS_PER_ENTRY > 3 * steps:
        most = min(MOST_COORDINATES, 3 * steps // (2 * _STEPS_PER_ENTRY))
        raise InputError(
            f"The general method can fit at most {most} coordinates to {steps} steps, and this "
            f"data has {rank}. Choose fewer columns, or set components."
        )
    for boxes, reach in enumerate(accumulate(WIDTHS), 1):
        windows = np.maximum(lengths - reach, 0).sum()
        if (
            windows < steps * next(share for limit, share in _KEPT if reach <= limit)
            or windows < _STEPS_PER_ENTRY * (boxes + 1) * rank
            or reach > max(steps * _STRETCH**stretched // _STEPS_PER_FRAME, _LEAST_REACH)
            or boxes > max(_MOST_ENTRIES // rank, _LEAST_BOXES)
        ):
            return max(boxes - 1, 1)
    return len(WIDTHS)


def fitted_past(data: Trajectories, components: int | None, boxes: int, parity: Parity) -> Past:
    """Return the past along the directions in which ``data`` moves, each of unit spread.

    The reversed recording gives the same origin and directions. So the origin of an odd coordinate
    is zero, and no principal component mixes odd coordinates with even ones.
    """
    positions = Sample(data).frames([0])[0]
    origin = positions.mean(0)
    if parity:
        # Measured from one frame, a constant coordinate stays exactly constant.
        centred = positions - positions[0] - (positions - positions[0]).mean(0)
        positions, origin = np.vstack([centred, centred * parity]), origin * np.equal(parity, 1)
    directions, angles = moving_directions(positions, data, components)
    return _past(data, origin, directions, directions.shape[1] - len(angles), boxes, parity)


def _past(
    data: Trajectories,
    origin: np.ndarray,
    directions: np.ndarray,
    straight: int,
    boxes: int,
    parity: Parity,
) -> Past:
    wavenumbers = np.array([2 * np.pi / period if period else 0.0 for period in data.period])
    arrays = origin, directions, np.diag(wavenumbers)[:, wavenumbers > 0]
    wide = widest_float(data.device)
    a, b, c = (torch.tensor(array.copy(), dtype=wide, device=data.device) for array in arrays)
    return Past(a, b, c, straight, boxes, signs=a.new_tensor(parity) if parity else None)


def windows(data: Trajectories, past: Past) -> Iterator[Tensor]:
    """Stream the (2, size + rank, windows) vectors v of all windows in ``data``, each once."""
    size = max(CHUNK_VALUES // max(past.length - past.rank, data.dimensions), 4 * past.reach)
    pieces = _pieces(data, past.reach, size)
    if len(pieces.starts):
        for chunk in pieces.chunks(size + past.reach):
            yield _whole(chunk, past)


def sampled_windows(data: Trajectories, past: Past, count: int) -> Iterator[Tensor]:
    """Stream v for about ``count`` windows, in runs that are spread evenly over ``data``."""
    pieces = _pieces(data, past.reach, max(count // 256, past.reach // 2))
    total = max((pieces.lengths - past.reach).sum(), 1)
    wanted = min(int(np.ceil(len(pieces.starts) * count / total)), len(pieces.starts))
    chosen = np.linspace(0, len(pieces.starts) - 1, wanted).round().astype(np.int64)
    return windows(pieces.ranges(chosen, pieces.starts[chosen], pieces.stops[chosen]), past)


def _pieces(data: Trajectories, reach: int, size: int) -> Trajectories:
    """Cut the segments into pieces of up to ``size`` windows. Neighbours share ``reach`` frames."""
    counts = -(-np.maximum(data.lengths - reach, 0) // size)
    segments = np.repeat(np.arange(len(counts)), counts)
    starts = data.starts[segments] + counting(counts) * size
    return data.ranges(segments, starts, np.minimum(starts + size + reach, data.stops[segments]))


def _whole(chunk: Chunk, past: Past) -> Tensor:
    v = past(chunk.x)
    if len(chunk.lengths) == 1:
        return v
    within = torch.as_tensor(np.flatnonzero(chunk.remaining >= past.reach), device=v.device)
    return v.gather(-1, within.expand(*v.shape[:2], -1))


def window_sums(blocks: Blocks, past: Past, measure: Callable[[Tensor], Tensor]) -> np.ndarray:
    """Add up ``measure(v)`` over the windows that end in each block: (blocks, ...)."""
    with torch.no_grad():
        zero = measure(past.origin.new_zeros(2, past.length, 0))
        parts = tracked([*blocks.with_history(past.reach - 1)], "Reading frames")
        return np.stack([to_host(sum(map(measure, windows(p, past)), zero)) for p in parts])


def grams(blocks: Blocks, past: Past) -> tuple[np.ndarray, np.ndarray]:
    """Return (blocks, 2, n, n) sums G and a matrix T, such that T G Tᵀ is each block's Σ v vᵀ.

    Where it can be, G is taken in the data's own coordinates, so that one pass serves all folds.
    """
    data, directions = blocks.data, to_host(past.directions)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    condition = np.linalg.cond(directions / np.where(lengths > 0, lengths, 1))
    if past.rank < data.dimensions or condition > _MOST_CONDITION:
        return window_sums(blocks, past, _gram), np.eye(past.size() + past.rank)
    sums = blocks.shared(_plain_grams, past.boxes, past.parity)
    turn, straight, first = directions[_angles_last(data)].T, past.straight, past.size(1)
    matrix = linalg.block_diag(
        np.eye(first - straight), turn[:straight, :straight], *[turn] * past.boxes
    )
    shift = (sums["origin"][0] - to_host(past.origin)) @ directions
    matrix[first - straight : first, 0] = shift[:straight]
    return sums["gram"], matrix


def _plain_grams(blocks: Blocks, boxes: int, parity: Parity) -> Sums:
    """Measure from one frame, so that an offset costs no precision."""
    data = blocks.data
    origin, axes = to_host(blocks.origin()), np.eye(data.dimensions)[:, _angles_last(data)]
    past = _past(data, origin, axes, sum(not period for period in data.period), boxes, parity)
    return {"gram": window_sums(blocks, past, _gram), "origin": np.tile(origin, (len(blocks), 1))}


def _angles_last(data: Trajectories) -> np.ndarray:
    return np.argsort([bool(period) for period in data.period], kind="stable")


def _gram(v: Tensor) -> Tensor:
    return v @ v.mT

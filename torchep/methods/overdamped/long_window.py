"""The closed-form fit at a window of many steps.

The weights are w = 2 Σ⁻¹ m, as in ``diffusion.equations``, but m and Σ are now the mean and the
covariance of the basis currents summed over a window. Few windows fit in the data, so Σ is as noisy
as m. The size and the ridge are therefore those that do best when each third of the training data
is left out of both.
"""

import numpy as np
import torch
from scipy import linalg

from torchep.currents import basis_currents
from torchep.data.trajectories import CHUNK_VALUES, Chunk, Trajectories, counting
from torchep.devices import to_host
from torchep.errors import InputError
from torchep.fields import BasisField
from torchep.methods.overdamped.frames import Frames
from torchep.methods.overdamped.geometry import FIRST_FEATURES, candidates, history_of
from torchep.options import FieldSpec
from torchep.results import Curves
from torchep.stats.ratio import tur_ratio
from torchep.stats.tolerances import DOUBLE, TINY, TINY_SINGLE

_MOST_WEIGHTS = 2048
# Windows start this many times in each one's length, and each start spans at least four frames.
_OVERLAP = 4
_RIDGES = 10.0 ** np.arange(-6, 1)


def fit_window(spec: FieldSpec, frames: Frames, window: int) -> tuple[BasisField, Curves]:
    """Fit a field for a ``window`` of so many original steps, and return its history too."""
    tried = candidates(spec, frames, FIRST_FEATURES)
    first = min(int(spec.family != "auto"), len(tried) - 1)
    fields = [field for field in tried if field.weight.numel() <= _MOST_WEIGHTS]
    if len(fields) <= first:
        raise InputError(
            f"A closed-form fit at a long window takes up to {_MOST_WEIGHTS} weights, and this "
            "field has more. Use fewer centres or components, or fit='lightning'."
        )
    stride = min(frames.norm.stride, max(window // _OVERLAP**2, 1))
    length = max(window // stride, 1)
    parts = [_moments(fields[-1], part.data, stride, length) for part in frames.blocks.parts(3)]
    if min(part[0, 0] for part in parts) < 2:
        raise InputError(
            "Too little data for this window: too few windows fit in the training tracks. "
            "Choose a shorter window, or record longer."
        )
    total, ends = np.sum(parts, axis=0), [field.weight.numel() for field in fields]
    duration = length * stride * frames.norm.dt

    def validated(end: int, ridge: float) -> float:
        weights = [_weights(parts[i - 1] + parts[i - 2], end, ends[0], ridge) for i in range(3)]
        return _pooled_ratio(weights, parts, duration)

    table = np.array([[validated(end, ridge) for ridge in _RIDGES] for end in ends])
    ridges = _RIDGES[table.argmax(1)]
    best = [_weights(total, end, ends[0], ridge) for end, ridge in zip(ends, ridges, strict=True)]
    level = first + int(table[first:].max(1).argmax())
    train = [_pooled_ratio([weights], [total], duration) for weights in best]
    field = fields[level].with_weight(best[level].reshape(fields[level].weight.shape))
    return field, history_of(fields, np.column_stack([train, table.max(1)]))


@torch.no_grad()
def _moments(basis: BasisField, data: Trajectories, stride: int, length: int) -> np.ndarray:
    """Sum v vᵀ over windows, where v is a 1 followed by the window's basis currents."""
    moments = np.zeros((basis.weight.numel() + 1,) * 2)
    for chunk in data.chunks(max(CHUNK_VALUES // 4, 8 * length), stride):
        currents = _window_currents(basis, chunk, length)
        rows = np.column_stack([np.ones(len(currents)), currents])
        moments += rows.T @ rows
    return moments


def _window_currents(basis: BasisField, chunk: Chunk, length: int) -> np.ndarray:
    """Return the (windows, weights) currents of overlapping windows, from hops that tile a run."""
    hops = min(_OVERLAP, length)
    hop = round(length / hops)
    counts = (chunk.lengths - 1) // hop
    first = np.repeat(np.cumsum(chunk.lengths) - chunk.lengths, counts) + hop * counting(counts)
    sums = [np.zeros((1, basis.weight.numel()))]
    batch = max(CHUNK_VALUES // (hop * basis.weight.numel()), 1)
    for start in range(0, len(first), batch):
        rows = first[start : start + batch, None] + np.arange(hop + 1)
        x = chunk.x[torch.as_tensor(rows, device=chunk.x.device)]
        features = basis.features(basis.coordinates(x).float())
        moves = (x.diff(dim=1) @ basis.coordinates.output.T).float()
        sums.append(to_host(basis_currents(features.mT, moves.mT).flatten(1)))
    running = np.cumsum(np.concatenate(sums), axis=0)
    opening = np.flatnonzero(counting(counts) + hops <= np.repeat(counts, counts))
    return running[opening + hops] - running[opening]


def _weights(moments: np.ndarray, end: int, linear: int, ridge: float) -> np.ndarray:
    """Solve for the first ``end`` weights, with a ``ridge`` on all but the ``linear`` ones."""
    mean, squares = moments[0, 1 : end + 1], moments[1 : end + 1, 1 : end + 1]
    mean, squares = mean / moments[0, 0], squares / moments[0, 0]
    covariance = squares - np.outer(mean, mean)
    variances = covariance.diagonal().clip(0)
    # The small terms cover rounding, in currents that are gradients or that never fluctuate.
    penalty = 1e-7 * variances.max() + 1e-9 * squares.diagonal() + TINY_SINGLE
    if end > linear:
        penalty[linear:] += ridge * variances[linear:].mean()
    return 2 * linalg.cho_solve(linalg.cho_factor(covariance + np.diag(penalty)), mean)


def _pooled_ratio(weights: list[np.ndarray], moments: list[np.ndarray], duration: float) -> float:
    """Return the ratio of all windows, with each set of ``weights`` on its own ``moments``."""
    count, pairs = sum(m[0, 0] for m in moments), list(zip(weights, moments, strict=True))
    mean = sum(w @ m[0, 1 : len(w) + 1] for w, m in pairs) / count
    square = sum(w @ m[1 : len(w) + 1, 1 : len(w) + 1] @ w for w, m in pairs) / count
    return float(tur_ratio(max(mean, 0), max(square - mean**2, DOUBLE * square, TINY), duration))

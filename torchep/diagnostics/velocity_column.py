"""A column that is the velocity of another, and is not marked as odd, or does not agree with it.

Over k frames, a linear fit gives z′ = M z + noise of covariance Q. For a linear system whose period
is over 2k frames, A = log M is the drift, and the diffusion D solves Q = ∫₀¹ e^(As) 2D e^(Aᵀs) ds.
Column v is taken for the velocity of column x if v is nearly all of x's drift, and x has next to no
noise of its own. A camera adds the same to D at every k, and so cancels between two of them.

If v is forgotten within a frame, A is not known. What is left is that a velocity's correlation with
its position changes sign with the lag. And a finite difference is a weighted sum of nearby steps.

An overdamped rotation has noise in both columns, and two beads each pull on themselves too. But an
even variable cannot be told from a velocity if it alone drives a column whose noise is too weak or
too coarsely sampled to show, as does the propulsion of an athermal particle.
"""

from collections.abc import Iterator

import numpy as np

from torchep.data.sample import spread_rows
from torchep.diagnostics.evidence import Finding, MotionEvidence
from torchep.series.windows import MOST_COORDINATES
from torchep.stats.tolerances import DOUBLE, SIGMAS, SINGLE, TINY

# A velocity gives at least the first share of its position's squared drift. The position's own
# noise is at most the second share of its steps, and of the velocity's noise.
_DRIVEN, _OWN_NOISE = 0.9, 0.05
# The lag doubles up to this, while each mode turns and decays by less than the next figure in it.
_LONGEST_LAG, _RESOLVED = 64, 1.0
# A column with less than this correlation between frames has no memory.
_FORGOTTEN = 0.1
# A difference reads up to so many steps on each side, which leave this share of its variance.
_STENCIL, _UNEXPLAINED = 12, 1e-3
# The windows that are read for a difference, and the values for each lag.
_WINDOWS, _VALUES = 2**10, 2**15
# The fewest of them for each weight.
_LEAST = 20
# A mismatch must stand so many errors from zero, as the scatter of so many groups gives them.
_CLEAR, _GROUPS = 5, 40


def check(evidence: MotionEvidence) -> Finding | None:
    data, sample = evidence.data, evidence.motion.single
    if evidence.simultaneous or not 1 < data.dimensions <= MOST_COORDINATES:
        return None
    z = sample.x - sample.x[:, :1]
    z /= np.maximum(z.std(1, keepdims=True), TINY)
    lengths, parity = sample.runs.lengths, np.array(evidence.parity or [1] * len(z))
    pairs = np.any([np.zeros((len(z), len(z))), *_driven(z, lengths)], 0)
    pairs |= _differences(z, lengths) & ~pairs.T
    if not (unmarked := pairs & np.equal.outer(parity, parity)).any():
        for x, v in np.argwhere(pairs):
            if fault := _mismatch(sample.x[[x, v]], sample.runs.remaining[:-1] > 0):
                return Finding(
                    "doubtful",
                    f"Coordinate {data.names[v]!r} seems to be the velocity of {data.names[x]!r}, "
                    f"but {fault}. That alone reads as dissipation. Correct it, or pass the "
                    "positions alone (--columns), which show as much if they are finely sampled.",
                )
        return None
    # Twice, since an acceleration takes its sign from a velocity.
    for position, velocity in np.tile(np.argwhere(pairs), (2, 1)):
        parity[velocity] = -parity[position]
    return Finding(
        "doubtful",
        f"Coordinate {evidence.named(unmarked.any(0))} seems to be the velocity of "
        f"{evidence.named(unmarked.any(1))}. A velocity changes sign when time is reversed, and if "
        "that is ignored, even equilibrium seems to dissipate. If it was measured, give "
        f"parity={parity.tolist()} (--parity {' '.join(map(str, parity))}). If it was computed "
        "from the positions, it adds nothing: leave it out (--columns).",
    )


def _mismatch(pair: np.ndarray, real: np.ndarray) -> str | None:
    """Say how a (2, frames) position and velocity break what any steady motion obeys.

    Over the ``real`` steps, ⟨Δx Δv⟩ = 0, and ⟨Δx⟩ is in proportion to ⟨v⟩. Both are tested on what
    a step's mean velocity leaves of Δx, which scatters far less.
    """
    (step, change), mean = np.diff(pair)[:, real], (pair[1, 1:] + pair[1, :-1])[real] / 2
    (steps, both), (_, means) = np.cov(step, mean)
    rest = step - both / means * mean
    timing = (rest - rest.mean()) * change
    # Coarse frames bias that slope by less than this share, which matters if the position travels.
    bias = 2 * (steps * means / max(both**2, TINY) - 1)
    tests = {
        "was read at other moments, filtered otherwise, or computed from it": (timing, 0),
        "has an offset: its mean is not that of the steps": (rest, bias * abs(step.mean())),
    }
    for fault, (values, allowed) in tests.items():
        groups = [group.mean() for group in np.array_split(values, _GROUPS)]
        if abs(values.mean()) > allowed + _CLEAR * np.std(groups) / np.sqrt(_GROUPS):
            return fault
    return None


def _driven(z: np.ndarray, lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a (position, velocity) mask for each lag, from (dim, frames) ``z`` of unit spread."""
    earlier = np.zeros((2, len(z)))
    for lag in (2**n for n in range(_LONGEST_LAG.bit_length())):
        rows = spread_rows(lengths, [0, lag], max(_VALUES // len(z), 8 * _WINDOWS))
        if (count := min(rows.shape[1], z.shape[1] // lag)) < _LEAST * max(len(z), lag):
            return
        moments = np.cov(np.vstack([z.take(row, 1) for row in rows]))
        (before, _), (lagged, after) = (np.hsplit(half, 2) for half in np.vsplit(moments, 2))
        chance, steps = SIGMAS / np.sqrt(count), (before + after - 2 * lagged).diagonal()
        margin = chance * np.sqrt(steps.clip(DOUBLE))[:, None]
        # This is the covariance of Δx with v + v′.
        linked = abs(lagged - lagged.T + after - before) > 2 * margin
        drift, diffusion, fastest = _generator(before, lagged, after, chance)
        found = np.stack([2 * diffusion.diagonal(), steps])
        (noise, steps), earlier = found - earlier, found
        # The squared correlation of x's drift with v is (A C)_xv² over this.
        squares = np.outer((drift @ before * drift).sum(1), before.diagonal())
        quiet = noise[:, None] < (_OWN_NOISE + chance / 2 / lag) * np.minimum.outer(steps, noise)
        yield linked & quiet & ((drift @ before) ** 2 > _DRIVEN * squares)
        if lag == 1:
            memory = lagged.diagonal()
            # ⟨Δx Δv⟩ and ⟨x v⟩ both vanish.
            odd = abs(lagged + lagged.T - before - after) + abs(before) < margin + chance
            yield linked & odd & np.outer(memory > 2 * _FORGOTTEN, abs(memory) < _FORGOTTEN)
        if fastest > _RESOLVED:
            return


def _generator(
    before: np.ndarray, lagged: np.ndarray, after: np.ndarray, chance: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return A, D and the fastest rate, from the covariances of z, of z′ with z, and of z′."""
    # Directions in which nothing moves get the rate zero.
    step = np.eye(len(before)) + (lagged - before) @ np.linalg.pinv(before, SINGLE, hermitian=True)
    values, modes = np.linalg.eig(step)
    # A mode that is forgotten has some high rate, which the frames do not tell.
    rates = np.log(np.where(abs(values) > chance, values, chance) + 0j)
    inverse, sums = np.linalg.pinv(modes), np.add.outer(rates, rates) - DOUBLE
    kick = inverse @ (after - step @ lagged.T) @ inverse.T
    diffusion = modes @ (kick * sums / np.expm1(sums)) @ modes.T / 2
    return (modes * rates @ inverse).real, diffusion.real, abs(rates).max()


def _differences(z: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Mask the (position, velocity) pairs in which the first one's steps give the second."""
    reach = int(np.clip((np.median(lengths) - 1) // 4, 1, _STENCIL))
    rows = spread_rows(lengths, list(range(2 * reach + 1)), _WINDOWS)
    if rows.shape[1] < _LEAST * reach:
        return np.zeros((len(z), len(z)), bool)
    windows = z[:, rows] - z[:, rows].mean(2, keepdims=True)
    steps, middle = np.diff(windows, axis=1), windows[:, reach]
    products = steps @ middle.T
    explained = (np.linalg.pinv(steps @ steps.mT, hermitian=True) @ products * products).sum(1)
    left = np.maximum(1 - explained / (np.square(middle).sum(1) + TINY), SINGLE)
    # In a steady rotation each column follows from the other, and about equally well.
    return (left < _UNEXPLAINED) & (left < _OWN_NOISE * left.T)

"""A trend in the position, the spread or the size of the steps, or a swell of the amplitude."""

import numpy as np

from torchep.diagnostics.evidence import Finding, MotionEvidence
from torchep.diagnostics.motion import track_and_phase
from torchep.stats.tolerances import TINY

# The changes from start to end, in units of the spread, the variance and the step's variance, that
# would move the rate by roughly a tenth. Each must also stand five errors from zero.
_POSITION, _SPREAD, _STEPS, _SIGMAS = 0.5, 0.3, 0.2, 5
_GROUPS = 40


def check(evidence: MotionEvidence) -> Finding | None:
    if not evidence.steady:
        return None
    data, sample, scales = evidence.data, evidence.motion.single, evidence.scales
    phase, real = track_and_phase(data, sample.runs)[1], sample.runs.remaining[:-1] > 0
    z = scales.directions[:, : scales.straight].T @ (sample.x - sample.x.mean(1, keepdims=True))
    z /= np.maximum(z.std(1, keepdims=True), TINY)
    squares = sample.steps**2
    # Noise adds twice its variance to a step's square, and takes it once from the product with the
    # next step. It may change, as it does in a fading movie, and leave the sample steady.
    noisy = evidence.motion.noise > 0
    if noisy.any() and (sample.runs.remaining > 1).any():
        squares[noisy, :-1] += 2 * sample.steps[noisy, :-1] * sample.steps[noisy, 1:]
        real &= sample.runs.remaining[:-1] > 1
    squares = squares.compress(real, axis=1)
    squares /= np.maximum(np.abs(squares.mean(1, keepdims=True)), TINY)
    series = {
        "the mean position": (z, phase, _POSITION),
        "the spread of the positions": (z**2, phase, _SPREAD),
        "the size of the steps": (squares, phase[:-1][real], _STEPS),
    }
    if evidence.travelling:
        del series["the mean position"], series["the spread of the positions"]
    changed = [name for name, test in series.items() if _has_trend(*test, evidence.simultaneous)]
    if not changed and _swells(sample.steps.compress(real, axis=1) ** 2, phase[:-1][real]):
        changed = ["the amplitude"]
    if not changed:
        return None
    # To a model without memory, a slow change of a few spreads is under k_B for each track.
    return Finding(
        evidence.despite(data.tracks / (data.steps * data.time_step)),
        f"This does not look like a steady state: {' and '.join(changed)} changed over the "
        "recording. The estimates assume one, and their errors leave the change out. Analyse a "
        "steady stretch (--time_range). If the tracks are repeats of a protocol, use "
        "--time_resolved; if the driving is periodic, give its period with --cycle. Neither goes "
        "with a layout.",
    )


def _has_trend(values: np.ndarray, phase: np.ndarray, least_change: float, by_time: bool) -> bool:
    """Regress each row of ``values`` on the ``phase``, which runs from 0 to 1 along a track.

    Tracks that move together are no separate witnesses, so their groups are cut ``by_time``.
    """
    if by_time:
        order = np.argsort(phase, kind="stable")
        values, phase = values[:, order], phase[order]
    phase = phase - phase.mean()
    cuts = np.linspace(0, len(phase), _GROUPS, endpoint=False).astype(np.int64)
    leverage = np.add.reduceat(phase**2, cuts)
    if not leverage.sum() > 0:
        return False
    sums = np.add.reduceat((values - values.mean(1, keepdims=True)) * phase, cuts, axis=1)
    change = sums.sum(1) / leverage.sum()
    # Neighbouring groups may share slow fluctuations, so pairs and fours of them are tried too.
    residuals = sums - change[:, None] * leverage
    merged = (residuals.reshape(len(sums), _GROUPS // n, n).sum(2) for n in (1, 2, 4))
    error = np.max([np.sqrt(np.square(r).sum(1)) for r in merged], axis=0) / leverage.sum()
    return bool((np.abs(change) > np.maximum(_SIGMAS * error, least_change)).any())


def _swells(squares: np.ndarray, phase: np.ndarray) -> bool:
    """Whether a row's amplitude doubles between two eighths of the time, in either order.

    A large swell hides from a trend's test in its own scatter. On a logarithmic scale it does not,
    and the differences between neighbouring groups give a scatter that it hardly touches.
    """
    groups = np.minimum(phase * _GROUPS, _GROUPS - 1).astype(np.int64)
    sums = np.array([np.bincount(groups, row, _GROUPS) for row in squares])
    if not (sums := sums[sums.all(1)]).size:
        return False
    levels = np.log(sums / np.bincount(groups))
    eighths = levels.reshape(len(levels), 8, -1)
    # A rhythm's amplitude fades slowly by chance, so pairs of groups are tried too.
    merged = {n: levels.reshape(len(levels), -1, n).mean(2) for n in (1, 2)}
    scatter = np.max([n * np.square(np.diff(means)).mean(1) for n, means in merged.items()], 0)
    error = np.sqrt(scatter / eighths.shape[2])
    return bool((np.ptp(eighths.mean(2), axis=1) > np.maximum(_SIGMAS * error, np.log(4))).any())

"""The entropy production rate: held-out mean currents of fields scaled on their training blocks.

At the scale α = 2⟨J⟩/Var(J) the best short-window field is the thermodynamic force, whose mean
current is the rate. Noise in a learned field is independent of the held-out data, so it adds
scatter to that mean but no bias. The estimate is a shifted noncentral chi-square variable:

    Var(S) = 4 s S + 2 s O

where s follows from the scatter over blocks of 2J - J²/2, which covers both the measurement and
the training, and O is how much more current the fields show on training than on held-out blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchep.estimators.extrapolation import USUAL_ORDER, decay_of, mean_weights, variance_weights
from torchep.estimators.lagged import LaggedSums
from torchep.estimators.significance import student_p_value
from torchep.estimators.surrogate import Surrogate, surrogate
from torchep.splits import Split
from torchep.uncertainty import jackknife, mean_rate

_MOST_VARIANCE_ERROR = 0.25
# Beyond this, following the exponential amplifies scatter faster than it removes bias.
_MOST_VARIANCE_DECAY = 0.4
# Each order changes the result by about this share of what the one before it did.
_CONVERGENCE = 0.25
_LEAST_GROUPS = 15
_RELAXATIONS_PER_GROUP = 10


@dataclass(frozen=True)
class Calibration:
    """One fold's scaled current, extrapolated to zero lag, in every block.

    Attributes:
        scale: the factor that makes the field's current an entropy.
        order: 0 if nothing was corrected, 1 for noise and blur, 2 for finite sampling too.
        time, entropy, spread: (blocks,) the duration, Σ αJ and Σ α² Var(J)/2.
        truncation: the relative error that the next order reveals, beyond chance.
    """

    scale: float
    order: int
    time: np.ndarray
    entropy: np.ndarray
    spread: np.ndarray
    truncation: float


@dataclass(frozen=True)
class Rate:
    """``resolution`` is s; ``truncation`` is relative, and is part of ``stderr`` and ``ci95``."""

    value: float
    stderr: float
    ci95: tuple[float, float]
    resolution: float
    truncation: float


class _Extrapolated:
    """A field's mean and variance per frame at one order, as sums over each block."""

    def __init__(
        self, sums: LaggedSums, model: Surrogate | None, training: np.ndarray, order: int
    ) -> None:
        lags, total = sums.currents.shape[1], max(sums.steps[training].sum(), 1)
        means = sums.currents[training].sum(0) / total
        centred = sums.squares - 2 * means * sums.currents + means**2 * sums.steps[:, None]
        decay = decay_of(np.diff(centred[training].sum(0)))
        mean, error = mean_rate(sums.currents[training, 0], sums.steps[training])
        # A mean lost in noise has no decay of its own; for linear systems it is about half.
        mean_decay = (
            decay_of(means / np.arange(1, lags + 1)) if abs(mean) > 10 * error else decay / 2
        )
        to_mean = mean_weights(order, lags, mean_decay)
        to_variance = variance_weights(order, lags, min(decay, _MOST_VARIANCE_DECAY))
        self.order = order
        self.currents, self.variances = sums.currents @ to_mean, centred @ to_variance
        if model and order:
            self.currents += sums.steps * (model.means @ np.append(1, -to_mean))
            self.variances += sums.steps * (model.variances @ np.append(1, -to_variance))
            self.variances -= sums.steps * model.noise_bias
        self.training = np.column_stack([self.currents, self.variances, sums.steps])[training]

    def change_from(self, lower: "_Extrapolated") -> tuple[float, float]:
        """How much the training ratio exceeds that of a lower order, and the error of that."""
        both = np.hstack([self.training, lower.training])
        return jackknife(lambda totals: _ratio(totals[..., :3]) - _ratio(totals[..., 3:]), both)

    def resolved(self) -> bool:
        variance, error = mean_rate(self.training[:, 1], self.training[:, 2])
        return self.order == 0 or error < _MOST_VARIANCE_ERROR * variance


def _ratio(totals: np.ndarray) -> np.ndarray:
    return 2 * totals[..., 0] ** 2 / (totals[..., 1] * totals[..., 2])


def calibrate(sums: LaggedSums, training: np.ndarray) -> Calibration:
    """Choose the order and the scale on the ``training`` blocks."""
    highest = sums.currents.shape[1] - 1
    model = surrogate(sums.products, training, highest + 1) if sums.products else None
    # The surrogate is all that a linear field is likely to need; the next order checks that.
    usual = 1 if sums.linear and model and model.fitted else USUAL_ORDER
    chosen = _Extrapolated(sums, model, training, min(usual, highest))
    while not chosen.resolved():
        chosen = _Extrapolated(sums, model, training, chosen.order - 1)
    truncation = 0.0
    if usual <= chosen.order:
        value, error = jackknife(_ratio, chosen.training)
        last_change = 0.0
        if chosen.order > 1:
            last_change, _ = chosen.change_from(_Extrapolated(sums, model, training, 1))
        while value > 0 and chosen.order < highest:
            higher = _Extrapolated(sums, model, training, chosen.order + 1)
            if not higher.resolved():
                break
            change, scatter = higher.change_from(chosen)
            # The last change is measured far better than this one, and foretells its size.
            bias = max(np.sqrt(max(change**2 - 4 * scatter**2, 0)), _CONVERGENCE * abs(last_change))
            truncation = float(bias / value)
            if bias < max(2 * scatter, 0.3 * error):
                break
            chosen, last_change = higher, min(abs(change), bias)
            truncation *= _CONVERGENCE
    current, variance, _ = chosen.training.sum(0)
    scale = 2 * current / variance if variance > 0 else 0.0
    return Calibration(
        scale,
        min(chosen.order + USUAL_ORDER - usual, USUAL_ORDER) if chosen.order else 0,
        sums.steps * sums.duration,
        scale * chosen.currents,
        scale**2 * chosen.variances / 2,
        truncation,
    )


def held_out_p_values(calibrations: Sequence[Calibration], split: Split) -> list[float]:
    """For each fold, the p-value of its held-out current running the way that it was trained."""
    masks = (split.held_out(fold) for fold in range(split.folds))
    return [
        student_p_value(*mean_rate(c.entropy[held], c.time[held]), c.time[held])
        for c, held in zip(calibrations, masks, strict=True)
    ]


def cross_fitted_rate(
    calibrations: Sequence[Calibration], split: Split, relaxation_time: float, detected: bool
) -> Rate:
    """Pool the folds. Unless irreversibility was ``detected``, the interval reaches zero."""
    table = np.array([[c.time, c.entropy, c.spread] for c in calibrations])
    time, entropy, spread = table[split.fold, :, np.arange(split.blocks)].T
    held_out = entropy.sum() / time.sum()
    trained = [table[fold][:, split.training(fold)].sum(1) for fold in range(split.folds)]
    in_sample = float(np.mean([total[1] / max(total[0], 1e-300) for total in trained]))

    groups = _independent_groups(split, float(time.mean()), relaxation_time)
    group_time = np.bincount(groups, time)
    _, scatter = mean_rate(np.bincount(groups, 2 * entropy - spread), group_time)
    energy = max(spread.sum() / time.sum(), in_sample)
    # No current of a diffusion is steadier than this for long; a field of zeros lands here too.
    resolution = max(scatter**2 / (4 * energy) if energy > 0 else 0.0, 0.5 / time.sum())

    value = max(float(held_out), 0.0)
    truncation = float(np.mean([c.truncation for c in calibrations]))
    excess = max(in_sample - held_out - resolution, 0.0) / 2
    # The square root of a noncentral chi-square variable is nearly normal, with a fixed width.
    root = np.sqrt(value + resolution + excess)
    width = np.sqrt(resolution + (truncation * value / (2 * root)) ** 2)
    reach = special.stdtrit(max(np.count_nonzero(group_time) - 1, 1), 0.975) * width
    low = max(max(root - reach, 0.0) ** 2 - excess, 0.0) if detected else 0.0
    return Rate(
        value,
        float(2 * width * np.sqrt(value + resolution / 2 + excess)),
        (float(min(low, value)), float((root + reach) ** 2 - excess)),
        float(resolution),
        truncation,
    )


def _independent_groups(split: Split, block_time: float, relaxation_time: float) -> np.ndarray:
    """A group for each block: neighbours in a track are merged until they outlast the memory."""
    wanted = np.ceil(_RELAXATIONS_PER_GROUP * relaxation_time / block_time)
    merged = int(np.clip(wanted, 1, max(split.blocks // _LEAST_GROUPS, 1)))
    begins = ~split.joined | (np.arange(1, split.blocks) % merged == 0)
    return np.concatenate([[0], np.cumsum(begins)])

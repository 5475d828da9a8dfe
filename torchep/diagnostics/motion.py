"""What kind of motion and measurement a sample of the data shows, apart from any field.

Let c_k be the covariance of steps k frames apart. For overdamped diffusion, c_k is small and smooth
for k ≥ 1. Localisation noise lowers c₁ by its variance, and motion blur raises it by up to c₀/4;
neither reaches further (Berglund, Phys. Rev. E 82, 011917, 2010). Inertia, filtering and
deterministic motion raise c₂ as well.
"""

from functools import cached_property

import numpy as np

from torchep.data.clock import spans
from torchep.data.columns import by_columns
from torchep.data.sample import sample_size
from torchep.data.scales import LEAST_MEMORY, Scales
from torchep.data.trajectories import Chunk, Trajectories, frame_numbers
from torchep.devices import to_host
from torchep.stats.linear_algebra import inverse_root
from torchep.stats.tolerances import MATERIAL, SIGMAS, TINY

# A smaller effect on c₁ or c₂, as a share of c₀, moves a TUR ratio by under 5% or 10%.
_LEAST_EFFECT, SMOOTH = 0.02, 0.05


class StepSample:
    """About ``frames`` frames that are each the mean of ``stride``.

    Attributes:
        x, steps: (dim, frames) positions and (dim, frames - 1) steps, zero between two runs.
        products, counts: c₀ to c₃ as symmetric (dim, dim) matrices, and the pairs in each.
        turns: the antisymmetric parts of the same.
    """

    def __init__(
        self, data: Trajectories, directions: np.ndarray, frames: int, stride: int
    ) -> None:
        self.runs = data.sample(frames, 2**8 if stride == 1 else 2**6, stride)
        self.x, self.stride = to_host(by_columns(self.runs.x)).T, stride
        self.steps = np.diff(self.x) * (self.runs.remaining[:-1] > 0)
        self.products, self.turns, self.counts = [], [], []
        for lag in range(4):
            first = self.steps[:, : max(self.steps.shape[1] - lag, 0)]
            within = self.runs.remaining[: first.shape[1]] > lag
            product = (first * within) @ self.steps[:, lag:].T
            self.counts.append(max(int(within.sum()), 1))
            self.products.append((product + product.T) / (2 * self.counts[-1]))
            self.turns.append((product - product.T) / (2 * self.counts[-1]))
        self.whitened = [directions.T @ product @ directions for product in self.products]

    @cached_property
    def persistence(self) -> float:
        """The largest correlation of steps two apart in any direction, beyond chance."""
        scale = inverse_root(self.whitened[0])
        largest = np.linalg.eigvalsh(scale @ self.whitened[2] @ scale)[-1]
        return float(max(largest - (2 + np.sqrt(2 * len(scale))) / np.sqrt(self.counts[2]), 0))

    def jumps(self, variation: float) -> float:
        """Return the largest share of a coordinate's squared steps that diffusion does not explain.

        For any diffusion, however its noise varies, (π/2) ⟨|u| |u″|⟩ = ⟨u²⟩ for steps u and u″ that
        lie two frames apart. A jump adds only to the right side (Barndorff-Nielsen and Shephard,
        J. Financial Econometrics 2, 1, 2004). So does a burst, if the two steps are unrelated
        ones, and a known relative ``variation`` of the noise then adds only a quarter of itself.
        """
        sizes, within, count = np.abs(self.steps), self.runs.remaining[:-3] > 2, self.counts[2]
        early, late = sizes[:, :-2] * within, sizes[:, 2:] * within
        squares = np.square(early).sum(1) + np.square(late).sum(1) + TINY
        near = 1 - np.pi * (early * late).sum(1) / squares
        far = 1 - np.pi * early.sum(1) * late.sum(1) / count / squares - len(sizes) * variation
        # Rounding makes jumps of its own, and shows in readings that repeat.
        fine = np.count_nonzero(early, 1) > (1 - 2 * MATERIAL) * count
        share = float(np.maximum(near, far).max(where=fine, initial=0))
        return share * (share > MATERIAL + SIGMAS / np.sqrt(count))

    @cached_property
    def relaxation(self) -> float:
        """The share of its memory that the fastest direction loses in a frame; 1 for white noise.

        It comes from the positions' covariances at lags 1 and 2, which noise does not touch.
        """
        step, neighbours, *_ = self.whitened
        memory, axes = np.linalg.eigh(np.eye(len(step)) - step / 2)
        if memory[0] < LEAST_MEMORY / 2:
            return 1.0
        scale = axes / np.sqrt(memory)
        lost = np.linalg.eigvalsh(scale.T @ (step / 2 + neighbours) @ scale)[-1]
        return float(np.clip(lost, 0, 1 - memory[0]))


class Motion:
    """Samples of ``single`` and of ``averaged`` steps, and what the camera did to them.

    Attributes:
        noise: (dim,) the standard deviation of localisation noise, or 0 where none was detected.
        blurred: (dim,) where neighbouring steps are correlated as by an exposure or a filter.
        delayed: whether one coordinate repeats the last step of another, as if it were read later.
        chance: the correlation between steps that chance could give.
    """

    def __init__(self, data: Trajectories, scales: Scales) -> None:
        frames, stride = sample_size(4 * data.dimensions), scales.averaging.stride
        self.single = self.averaged = StepSample(data, scales.directions, frames, 1)
        if stride > 1:
            frames //= max(stride // 4, 2)
            self.averaged = StepSample(data, scales.directions, frames, stride)
        self.relaxation = self.single.relaxation
        c0, c1, c2, c3 = (np.diagonal(product) for product in self.single.products)
        self.chance = SIGMAS * np.sqrt(1 / self.single.counts[1] + 1 / self.single.counts[2])
        # Relaxation makes c₁, c₂, c₃ a smooth sequence. Only the camera sets c₁ apart from it.
        bend = np.maximum(2 * np.abs(c2 - c3) - self.chance * c0, self.relaxation**2 * c0 / 2)
        seen = np.abs(c1 - c2) > max(self.chance, _LEAST_EFFECT) * c0 + bend
        self.noise, self.blurred = np.sqrt(np.maximum(c2 - c1, 0) * seen), seen & (c1 > c2)
        # A current turns steps alike at each lag, and a delay between channels only at the first.
        _, t1, t2, t3 = self.single.turns
        bend = 2 * np.abs(t2 - t3) + max(self.chance, _LEAST_EFFECT) * np.sqrt(np.outer(c0, c0))
        self.delayed = bool((np.abs(t1 - t2) > bend + self.relaxation * np.abs(t1)).any())

    @property
    def distorted(self) -> bool:
        """Whether the variance of a single step is not that of the diffusion."""
        return bool(self.noise.any() or self.blurred.any() or self.single.persistence > SMOOTH)


def track_and_phase(data: Trajectories, sample: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """Return each sampled frame's track, counted in order, and its place in that track, 0 to 1."""
    first, last, place = spans(data)
    track = np.repeat(place[sample.segments], sample.lengths)
    return track, (frame_numbers(data, sample) - first[track]) / np.maximum(last - first, 1)[track]

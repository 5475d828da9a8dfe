"""What a check is given, and what it returns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from torchep.data.averaging import MOST_RELAXATION
from torchep.data.blocks import Blocks
from torchep.data.clock import Clock, between
from torchep.data.parity import Parity
from torchep.data.scales import Scales
from torchep.data.states import States
from torchep.data.trajectories import Trajectories
from torchep.data.visits import Visits
from torchep.diagnostics.motion import SMOOTH, Motion
from torchep.diagnostics.velocity import Velocity, net_velocity
from torchep.results import SIGNIFICANCE, Bound, Verdict, Witness
from torchep.stats.interval import Rate
from torchep.stats.tolerances import TINY

# A current of h k_B a step correlates distant steps by h/2. Beyond this it passes for smoothing.
_MOST_EXPLAINED = 0.35
# A bound that is too high by this share is still within its own usual error.
_MOST_SPURIOUS = 0.1
# A real current that relaxes within so many of the frames that are kept loses much by thinning.
_SLOW_FRAMES = 4


class Finding(NamedTuple):
    """The best ``verdict`` that is left, and a ``message`` with cause, consequence and remedy.

    ``beyond`` says why the data is beyond the overdamped method, if the general one may serve.
    """

    verdict: Verdict
    message: str
    beyond: str = ""

    @property
    def quotable(self) -> bool:
        return self.verdict in ("estimate", "lower_bound")


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What every method gives the checks.

    Attributes:
        blocks: all of the recording, as the method saw it. ``blocks.data`` is its trajectories.
        rate, p_value: the result, and the p-value against time-reversal symmetry.
        memory: the time over which the data stays correlated.
        unused: the options that were given, and had no effect.
        parity: the coordinates' signs under time reversal, if any was given as odd.
        losses: the share of its brightness that each bleached channel of a movie lost.
        held: the principal components' share of a movie's lasting change.
        witness: the bound from pairs of raw frames, where it applies.
        thinned: the rates from every 2nd, 4th, … frame if they disagree. ``rate`` allows for them.
    """

    #: Whether the tracks are the units of one system, and not separate copies of it.
    simultaneous: ClassVar[bool] = False

    blocks: Blocks
    rate: Rate
    p_value: float
    memory: float
    unused: Sequence[str] = ()
    parity: Parity = None
    losses: Mapping[str, float] = field(default_factory=dict)
    held: float = 1.0
    witness: Witness = Witness()  # noqa: RUF009
    thinned: Sequence[Rate] = ()

    @property
    def detected(self) -> bool:
        return self.p_value < SIGNIFICANCE

    @property
    def proven(self) -> float:
        """The lower end of the witness, or zero."""
        return self.witness.ci95[0] if self.witness.ci95 else 0.0

    @property
    def ambiguity(self) -> float:
        """The share by which the rate may be too high, for a cause that the data cannot show."""
        return 0.0

    def outlasts(self, stride: int) -> bool:
        """Whether the signal is slow enough to be seen in one frame out of ``stride``."""
        return self.memory >= _SLOW_FRAMES * stride * self.blocks.data.time_step

    @property
    def relaxation_rate(self) -> float:
        """How fast the system forgets, per time unit."""
        return 1 / max(self.memory, TINY)


@dataclass(frozen=True, kw_only=True)
class RasterEvidence(Evidence):
    """What the method for rasters adds: the ``doubts`` that any fold has about its model."""

    doubts: Collection[str]


@dataclass(frozen=True, kw_only=True)
class StateEvidence(Evidence):
    """What the discrete method adds.

    Attributes:
        jumps: (states, states) counts.
        block_jumps: (blocks,) their number in each block.
        missed: the share of the rate that lies in jumps between the frames.
        used_memory: whether validation chose more than the Markov chain.
        memory_p_value: of the test that each jump is independent of its past.
    """

    data: States
    visits: Visits
    jumps: np.ndarray
    block_jumps: np.ndarray
    missed: float
    used_memory: bool
    memory_p_value: float


@dataclass(frozen=True, kw_only=True)
class MotionEvidence(Evidence):
    """What every method for continuous values adds.

    Attributes:
        data: the tracks. With a layout, each is the track of one particle or site.
        scales, motion: what a sample of those shows, apart from any model.
    """

    #: Whether the method assumes a steady state.
    steady: ClassVar[bool] = True

    data: Trajectories
    scales: Scales
    motion: Motion

    @property
    def relaxation_rate(self) -> float:
        return self.scales.rate

    @cached_property
    def velocity(self) -> Velocity | None:
        """The net velocity of separate tracks in a steady state, if they have one."""
        plain = self.steady and not self.simultaneous
        return net_velocity(self.blocks, self.scales) if plain else None

    @property
    def travelling(self) -> list[int]:
        """The coordinates along which a motor moves on and on."""
        return self.velocity.travelling if self.velocity else []

    @property
    def steady_parts(self) -> Sequence[Trajectories]:
        """The separate tracks, as far as they should look like one steady state."""
        return [] if self.simultaneous or self.travelling else [self.data]

    def smoothness(self, averaged: bool) -> float:
        """Return the correlation of steps two frames apart that the current does not explain."""
        steps = self.motion.averaged if averaged else self.motion.single
        explained = self._explained() * steps.stride / 2
        return steps.persistence - (
            explained if self.travelling else min(explained, _MOST_EXPLAINED)
        )

    @property
    def smooth(self) -> bool:
        """Whether inertia or a filter shows. Pairs of frames then give no bound."""
        c0, c1, c2, _ = (product.diagonal() for product in self.motion.single.products)
        # Coarse frames show inertia only in neighbouring steps, beyond what an exposure can do.
        coarse = (c1 - c2 > (1 / 4 + SMOOTH) * c0).any()
        return bool(coarse) or max(map(self.smoothness, (False, True))) > SMOOTH

    def _explained(self) -> float:
        """Return the entropy of one step that is known to come from a current."""
        return self.velocity.rate * self.data.time_step if self.velocity else 0.0

    def despite(self, spurious: float) -> Verdict:
        """Return the verdict that is left if a slow change adds the rate ``spurious``."""
        return "doubtful"

    def named(self, coordinates: np.ndarray) -> str:
        """List the names of the masked ``coordinates``."""
        return ", ".join(repr(n) for n, c in zip(self.data.names, coordinates, strict=True) if c)


@dataclass(frozen=True, kw_only=True)
class FieldEvidence(MotionEvidence):
    """What every method that fits a field to diffusion adds.

    Attributes:
        order, missed, too_simple: those of the folds' ``FieldModel``.
        variation: the relative variance of the diffusion over positions, where that is known.
        bound: the TUR ratio on held-out and on training data, if it was measured.
        reference: the default field's rate, where ``rate`` comes from a trained one.
        count: the number of ``data``'s tracks whose entropy adds up to the rate.
    """

    order: int
    missed: float = 0.0
    too_simple: bool = False
    variation: float = np.inf
    bound: Bound = Bound()  # noqa: RUF009
    reference: Rate | None = None
    count: float = 1.0

    @property
    def ambiguity(self) -> float:
        """Slight inertia passes for an exposure of τ frames, and then adds up to 2τγ."""
        motion = self.motion
        if not motion.blurred.all():
            return 0.0
        c0, c1, c2, _ = (product.diagonal() for product in motion.single.products)
        return float(np.min(12 * (c1 - c2) / (c0 + 2 * (c1 - c2)))) * motion.relaxation

    @cached_property
    def jumps(self) -> float:
        """The share of the steps' variance that diffusion does not explain, if it matters."""
        variation = self.variation if self.steady else np.inf
        return max(sample.jumps(variation) for sample in {self.motion.single, self.motion.averaged})

    def outlasts(self, stride: int) -> bool:
        """The fastest motion must stay within the reach of the corrections too."""
        return super().outlasts(stride) and self.motion.relaxation * stride < MOST_RELAXATION

    def per_step(self, rate: float) -> float:
        """Return the entropy that a ``rate`` gives to one step of one track."""
        return rate * self.data.time_step / max(self.count, TINY)

    def _explained(self) -> float:
        rate = max(self.rate.value, self.reference.value if self.reference else 0.0)
        return max(self.per_step(rate), super()._explained() * bool(self.travelling))


@dataclass(frozen=True, kw_only=True)
class UnitEvidence(FieldEvidence):
    """What a layout adds, from all of its particles or sites over a ``duration``.

    Attributes:
        network: whether the shared field has one.
        steps: (blocks,) the number of the units' steps.
        shifts: (blocks, components) their sum in units of one, along axes that do not wrap round.
        shared_noise: the current's variance, over what it would be for independent noise.
        currents, noise: (blocks, regions) the sums of one step's entropy, and of its square.
        own_currents: sets of (blocks, particles, n) whitened currents, less each kind's mean.
    """

    simultaneous = True

    network: bool
    duration: float
    steps: np.ndarray
    shifts: np.ndarray
    shared_noise: float
    currents: np.ndarray
    noise: np.ndarray
    own_currents: Sequence[np.ndarray]

    @property
    def relaxation_rate(self) -> float:
        return 1 / self.memory


@dataclass(frozen=True, kw_only=True)
class DrivenEvidence(FieldEvidence):
    """What the rate over time adds.

    Attributes:
        counted: (bins,) whether enough repeats reach each bin of the ``clock``.
        trimmed: the steps outside the clock's range.
        too_fast: the share of the rate that is thought to be lost within the steps.
        currents, steps: each block's whitened currents of linear features, and its steps.
        standard: a sample of the positions, less their mean and over their spread at each time.
    """

    steady = False

    clock: Clock
    counted: np.ndarray
    trimmed: int
    too_fast: float
    currents: np.ndarray
    steps: np.ndarray
    standard: Trajectories

    @property
    def steady_parts(self) -> Sequence[Trajectories]:
        """A protocol may hide the tracks' own places in one half of its time, and not the other."""
        data, clock = self.standard, self.clock
        if clock.cyclic:
            return [data]
        first, middle, last = (clock.start + int(share * clock.length) for share in (0, 0.5, 1))
        halves = between(data, first, middle + 1), between(data, middle, last + 1)
        return [data, *(half for half in halves if half.steps)]


@dataclass(frozen=True, kw_only=True)
class SeriesEvidence(MotionEvidence):
    """What the general method adds.

    Attributes:
        gaussian: whether the linear model's residuals pass for Gaussian noise.
        trained: whether a network replaced the linear model.
        trend: the rate that the linear model owes to a mean velocity. With a long memory, it reads
            a steady ramp as far more irreversible than diffusion with that drift would be.
        innovation: (rank, rank) the covariance of those residuals along (dim, rank) ``directions``.
        longest: the most frames of memory that the data allowed.
        rates: for each of the ``folds`` that chose so many, the rate against the memory.
    """

    gaussian: bool
    trained: bool
    trend: float
    innovation: np.ndarray
    directions: np.ndarray
    longest: int
    rates: Sequence[np.ndarray]
    folds: int

    @property
    def smooth(self) -> bool:
        """Gaussian memory may be inertia, and the linear model has then seen all that there is.

        It has not seen the wells along a motor's track, of which the steps alone say little.
        """
        return (self.gaussian and not self.travelling) or super().smooth

    def outlasts(self, stride: int) -> bool:
        """Steps that are unlinked may truly be irreversible one by one, if the witness says so."""
        linked = self.motion.distorted or self.motion.delayed or not self.proven
        return super().outlasts(stride) and linked

    def despite(self, spurious: float) -> Verdict:
        """A bound on the recording's mean rate needs no steady state, if the change adds little."""
        spurious += max(self.trend, 0.0)
        return "lower_bound" if spurious < _MOST_SPURIOUS * self.rate.ci95[0] else "doubtful"


@dataclass(frozen=True, kw_only=True)
class ModelEvidence(MotionEvidence):
    """What a given model adds: its entropy has ``spread`` times its usual deviation."""

    spread: float

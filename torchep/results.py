"""What an estimate finds, as plain data, and the verdict on how far to trust it.

Attributes are named as in report.json, and None means "does not apply".
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self, get_args

import numpy as np
from torch import Tensor, nn

from torchep.errors import InputError
from torchep.versions import library_versions

# From the most trusted to the least. docs/which-number.md says what each allows.
Verdict = Literal["estimate", "lower_bound", "doubtful", "none"]
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
# Irreversibility counts as detected below this p-value, which matches the 95% interval.
SIGNIFICANCE = 0.05
# The key in ``shares`` of what a network of the general method adds to the linear model.
NONLINEAR = "(nonlinear part)"

# The best verdict that each warning of release 0.1.0 allows. That release stored no verdict, so
# this table serves its reports and is complete: a newer check states its own effect.
_RELEASED_WARNINGS: dict[str, Verdict] = {
    # The interval still holds the rate.
    "collinear": "estimate",
    "overfitting": "estimate",
    "too_little_data": "estimate",
    # Some of the current was missed, which can only lower the figure.
    "field_mismatch": "lower_bound",
    "localisation_noise": "lower_bound",
    "outliers": "lower_bound",
    "pixelated": "lower_bound",
    "separate_tracks": "lower_bound",
    "underfitting": "lower_bound",
    "unlike_tracks": "lower_bound",
    "unresolved_direction": "lower_bound",
    # An assumption of the method fails, so the figure may be off either way.
    "coarse_sampling": "doubtful",
    "drift": "doubtful",
    "no_noise": "doubtful",
    "nonstationary": "doubtful",
    "short_recording": "doubtful",
    "smooth_motion": "doubtful",
    "uncorrected": "doubtful",
}


@dataclass(frozen=True)
class Measured:
    value: float | None = None
    stderr: float | None = None

    def _withheld(self) -> Self:
        """Return the same with no figure, and with only what says which figure it would be."""
        figures = {"value", "stderr", "ci95", "train_value"} & vars(self).keys()
        return dataclasses.replace(self, **dict.fromkeys(figures))


@dataclass(frozen=True)
class EntropyProduction(Measured):
    ci95: tuple[float, float] | None = None

    def _times(self, factor: float) -> tuple[Any, Any, Any]:
        """Return the value, the error and the interval in another unit."""
        value, stderr = (x and x * factor for x in (self.value, self.stderr))
        return value, stderr, self.ci95 and (self.ci95[0] * factor, self.ci95[1] * factor)


@dataclass(frozen=True)
class PerUnit(EntropyProduction):
    """The rate for each ``unit``, "particle" or "site", of which a frame holds about ``count``."""

    unit: str = ""
    count: float = 0.0


@dataclass(frozen=True)
class Power(EntropyProduction):
    """The dissipated power k_B T Ṡ in watts, for one bath. The rate's verdict holds for it too."""


@dataclass(frozen=True)
class Witness(EntropyProduction):
    """A lower bound from pairs of raw frames that span a ``window``. It needs no model."""

    window: float | None = None


@dataclass(frozen=True)
class Ratio(Measured):
    """A held-out TUR ratio over a window, in time units."""

    window: float | None = None


@dataclass(frozen=True)
class Bound(Ratio):
    train_value: float | None = None


@dataclass(frozen=True)
class Pair:
    """Two states, with the jumps counted ``forward`` from ``source`` to ``target``, and back.

    ``flux`` is their difference per time unit, and ``affinity`` the log of their ratio, in k_B.
    """

    source: str
    target: str
    forward: int
    backward: int
    flux: Measured
    affinity: Measured


@dataclass(frozen=True)
class Markov(Measured):
    """The rate that single jumps show, and its ``pairs`` of states, the largest share first."""

    pairs: tuple[Pair, ...] = ()


@dataclass(frozen=True, eq=False)
class InTime:
    """The rate at each moment of a protocol, or of one cycle of periodic driving.

    Attributes:
        time: (n,) the middle of each step, or of each group of steps in a long protocol.
        rate, stderr: (n,) in k_B per time unit. The 95% band is 1.96 errors to either side.
        total: the integral of the rate, in k_B per track or per cycle.
    """

    time: np.ndarray
    rate: np.ndarray
    stderr: np.ndarray
    total: EntropyProduction

    def __post_init__(self) -> None:
        for name in ("time", "rate", "stderr"):
            object.__setattr__(self, name, np.array(getattr(self, name), np.float64))
        if not self.time.shape == self.rate.shape == self.stderr.shape == (self.time.size,):
            raise ValueError("in_time needs one rate and one stderr for each time")


@dataclass(frozen=True)
class Exact:
    """Long-time values of the true system."""

    entropy_production: float | None = None
    tur_force: float | None = None
    tur_field: float | None = None
    tur_best: float | None = None


@dataclass(frozen=True)
class Measurement:
    """What sampling and the camera did to the data.

    Attributes:
        uncorrected: the plain held-out one-step ratio. Blur inflates it, so it is no bound.
        effects: those detected, of "finite_sampling", "localisation_noise" and "motion_blur".
        localisation_noise: its standard deviation in each coordinate, where it was detected.
    """

    uncorrected: Measured = Measured()
    effects: tuple[str, ...] = ()
    localisation_noise: tuple[float, ...] | None = None


@dataclass(frozen=True)
class DataSummary:
    """``source`` is what a reader found and dropped, and is empty for arrays."""

    tracks: int
    steps: int
    dimensions: int
    dt: float
    columns: tuple[str, ...] = ()
    source: dict[str, object] = dataclasses.field(default_factory=dict)


@dataclass(frozen=True)
class Caution:
    """A warning: ``message`` gives the cause, the consequence and the remedy."""

    code: str
    message: str


@dataclass(frozen=True)
class Curve:
    x: np.ndarray
    y: np.ndarray
    stderr: np.ndarray | None = None


@dataclass(frozen=True)
class DissipationMap:
    """Where entropy is produced, over one or two coordinates.

    Attributes:
        coordinates: the coordinates' indices.
        edges: the bins' edges along each.
        density: the probability density in each bin.
        dissipation: k_B per unit time and unit area; its integral is the field's mean current.
    """

    coordinates: tuple[int, ...]
    edges: tuple[np.ndarray, ...]
    density: np.ndarray
    dissipation: np.ndarray


@dataclass(frozen=True)
class Curves:
    """What the plots draw.

    Attributes:
        accumulated: the held-out current, summed over the recorded time.
        against_window: the held-out ratio against the window's duration.
        against_lag: the plain held-out ratio of single steps against their duration.
        train, validation: the first fold's ratio against the epoch or, for a closed-form fit,
            against the number of Gaussians; ``history_axis`` is the label.
        map: density and held-out dissipation over the first two coordinates.
        centre: (dim,) the mean position, through which plots cut a field of more coordinates.
        field_samples, force_samples: the learned field and the true force on the map's bins. A
            loaded report draws these in place of code that a file cannot hold.
        against_memory: the first fold's linear rate on training data, against the model's memory.
        spectrum: that model's rate per unit of frequency, against the frequency.
        entropies: (repeats,) the held-out entropy of each track of a protocol, or of each cycle.
        exact_rate: the true rate of a driven system, against the time.
        image: the held-out rate at each site of a grid, in the shape of its space.
        by_wavenumber: that rate in each shell of wavenumbers. Both add up to the rate.
        pair_field: (species, neighbour's species, 2, n) the field that a neighbour makes at each
            of the (n,) ``pair_distances``: its part away from the neighbour, and around it.
        pair_rates: (units, units) the held-out rate at which unit i of a raster dissipates by
            following unit j. Row i adds up to its share: the diagonal holds what no pair explains.
    """

    accumulated: Curve | None = None
    against_window: Curve | None = None
    against_lag: Curve | None = None
    train: Curve | None = None
    validation: Curve | None = None
    history_axis: str = "epoch"
    map: DissipationMap | None = None
    centre: np.ndarray | None = None
    field_samples: np.ndarray | None = None
    force_samples: np.ndarray | None = None
    against_memory: Curve | None = None
    spectrum: Curve | None = None
    entropies: np.ndarray | None = None
    exact_rate: Curve | None = None
    image: np.ndarray | None = None
    by_wavenumber: Curve | None = None
    pair_distances: np.ndarray | None = None
    pair_field: np.ndarray | None = None
    pair_rates: np.ndarray | None = None

    def _with_history(self, history: "Curves") -> "Curves":
        """Return a copy with the ``train`` and ``validation`` curves of ``history``."""
        names = "train", "validation", "history_axis"
        return dataclasses.replace(self, **{name: getattr(history, name) for name in names})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Every figure of one estimate, in k_B per time unit, named as in report.json.

    ``verdict`` says what may be done with ``entropy_production``. If it is left out or None, it
    follows from the figures and the warnings. Without a rate it is always "none".
    ``reasons`` says why a figure is None, by its dotted name, such as "exact.tur_best" or "exact".
    A figure that the method never has gets no reason, and the table then leaves out its row.
    ``field``, ``curves`` and ``true_force`` are not part of the JSON.
    """

    entropy_production: EntropyProduction
    verdict: Verdict = None  # type: ignore[assignment]
    p_value: float | None
    tur_bound: Bound
    tur_long: Ratio
    kernel_temporal: Measured
    witness: Witness = dataclasses.field(default_factory=Witness)
    markov: Markov = dataclasses.field(default_factory=Markov)
    in_time: InTime | None = None
    per_unit: PerUnit | None = None
    shares: dict[str, Measured] | None = None
    power: Power | None = None
    exact: Exact = dataclasses.field(default_factory=Exact)
    measurement: Measurement = dataclasses.field(default_factory=Measurement)
    data: DataSummary
    warnings: list[Caution] = dataclasses.field(default_factory=list)
    reasons: dict[str, str] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    versions: dict[str, str] = dataclasses.field(default_factory=library_versions)
    field: nn.Module | None = None
    curves: Curves = dataclasses.field(default_factory=Curves)
    true_force: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        if self.verdict not in (None, *VERDICTS):
            raise InputError(f"verdict must be one of {', '.join(VERDICTS)}, not {self.verdict!r}.")
        implied = implied_verdict(
            self.entropy_production,
            self.p_value,
            [warning.code for warning in self.warnings],
            self.settings,
            self.data.dimensions,
        )
        if self.verdict is None or implied == "none":
            object.__setattr__(self, "verdict", implied)


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    """The least trusting of ``verdicts``, or "estimate" if there are none."""
    return max(verdicts, key=VERDICTS.index, default="estimate")


def undetected(p_value: float | None) -> bool:
    """Whether the test of time-reversal symmetry was made, and found no irreversibility."""
    return p_value is not None and p_value >= SIGNIFICANCE


def implied_verdict(
    rate: Measured,
    p_value: float | None,
    codes: Iterable[str],
    settings: Mapping[str, Any],
    dimensions: int,
) -> Verdict:
    """The verdict of a result that states none, from its figures and its warnings' ``codes``."""
    if rate.value is None or not math.isfinite(rate.value):
        return "none"
    allowed = [_RELEASED_WARNINGS.get(code, "doubtful") for code in codes]
    # A given field, or a projection of the coordinates, sees only a part of the current.
    components = settings.get("components")
    if settings.get("fit") == "none" or (isinstance(components, int) and components < dimensions):
        allowed.append("lower_bound")
    # The test found a current that the rate cannot tell from zero, so the rate has broken down.
    if not undetected(p_value) and (rate.stderr or 0.0) > rate.value:
        allowed.append("doubtful")
    return worst(allowed)

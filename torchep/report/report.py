"""The result of an estimate."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from torch import nn

from torchep.currents import Field
from torchep.report.figures import (
    Bound,
    Caution,
    Curves,
    DataSummary,
    EntropyProduction,
    Exact,
    Measured,
    Measurement,
    Ratio,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """Every figure of one estimate, in k_B per time unit, named as in report.json.

    ``reasons`` says why a figure is None, by its dotted name, such as "exact.tur_best" or "exact".
    ``field``, ``curves`` and ``true_force`` are not part of the JSON.
    """

    entropy_production: EntropyProduction
    p_value: float | None
    tur_bound: Bound
    tur_long: Ratio
    kernel_temporal: Measured
    exact: Exact = dataclasses.field(default_factory=Exact)
    measurement: Measurement = dataclasses.field(default_factory=Measurement)
    data: DataSummary
    warnings: list[Caution] = dataclasses.field(default_factory=list)
    reasons: dict[str, str] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    field: nn.Module | None = None
    curves: Curves = dataclasses.field(default_factory=Curves)
    true_force: Field | None = None

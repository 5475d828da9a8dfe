"""The figures of a report, as functions.

Each takes a report and an optional matplotlib ``Axes``, and returns the ``Axes``. Without one, it
opens a new pyplot figure. What a report lacks is said in the plot, and raises no error.
"""

from torchep.report.charts import (
    accumulated_current,
    estimates,
    rate_against_memory,
    rate_by_coordinate,
    rate_by_frequency,
    ratio_against_lag,
    ratio_against_window,
    training,
)
from torchep.report.in_time import entropy_distribution, entropy_in_time, rate_in_time
from torchep.report.layouts import pair_field, rate_by_pair, rate_by_site, rate_by_wavenumber
from torchep.report.maps import dissipation, field
from torchep.report.pairs import fluxes

__all__ = [
    "accumulated_current",
    "dissipation",
    "entropy_distribution",
    "entropy_in_time",
    "estimates",
    "field",
    "fluxes",
    "pair_field",
    "rate_against_memory",
    "rate_by_coordinate",
    "rate_by_frequency",
    "rate_by_pair",
    "rate_by_site",
    "rate_by_wavenumber",
    "rate_in_time",
    "ratio_against_lag",
    "ratio_against_window",
    "training",
]

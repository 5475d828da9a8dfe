"""What ``estimate`` returns: a result with the methods that show and store it."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from torchep.errors import InputError
from torchep.fields.base import options_of
from torchep.report import json_file, page, paragraph, storage, table, wording
from torchep.results import Curve, Exact, Result
from torchep.systems import DrivenSystem


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report(Result):
    """What ``estimate`` and ``apply`` return: the rate, how far to trust it, and the fitted field.

    ``entropy_production`` holds the ``value``, its ``stderr`` and its 95% interval ``ci95``, in k_B
    per unit of time. Read ``verdict`` before you quote it: it is "estimate", "lower_bound",
    "doubtful" or "none", and ``warnings`` gives the causes. ``p_value`` tests the data against
    time-reversal symmetry. ``shares`` maps each coordinate's name to its part of the rate, and
    ``power`` is the rate in watts, given a ``temperature``. Printing a report shows all of its
    figures, and ``torchep.plots`` draws them.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=50_000, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02)
    >>> rate = report.entropy_production
    >>> print(report.verdict, abs(rate.value - 2.025) < 4 * rate.stderr)  # The true rate is 2.025.
    estimate True
    >>> list(report.shares), round(sum(s.value for s in report.shares.values()) / rate.value, 9)
    (['x1', 'x2'], 1.0)
    >>> power = torchep.estimate(x, dt=0.02, time_unit="ms", temperature=300).power
    >>> f"{power.value / rate.value:.3g} W for each k_B/ms"
    '4.14e-18 W for each k_B/ms'
    """

    def __repr__(self) -> str:
        return table.render(self)

    def _repr_html_(self) -> str:
        return page.fragment(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the content of report.json, as nested dicts and lists of plain values.

        The keys are the names of the report's attributes. None stands in place of NaN and infinity,
        and for a figure that does not apply. The field is left out.

        >>> import torchep
        >>> report = torchep.estimate(torchep.BeadSpring().simulate(5000, 0.02), dt=0.02)
        >>> report.to_dict()["entropy_production"]["value"] == report.entropy_production.value
        True
        """
        return json_file.encode(self)

    def to_json(self) -> str:
        """Return the text of report.json, which holds what ``to_dict`` gives.

        >>> import json, torchep
        >>> report = torchep.estimate(torchep.BeadSpring().simulate(5000, 0.02), dt=0.02)
        >>> json.loads(report.to_json())["data"]["steps"]
        4999
        """
        return json_file.to_json(self)

    def methods(self) -> str:
        """Return a paragraph for a paper on how the rate was found, and then its references.

        It names the data, the method, the model, the corrections and the warnings, and gives the
        result in the form that the verdict allows. It needs only what report.json holds, so it
        serves loaded reports too. How the data was recorded is for you to add.

        >>> import torchep
        >>> report = torchep.estimate(torchep.BeadSpring().simulate(5000, 0.02), dt=0.02)
        >>> paragraph, references = report.methods().split("\\n\\n")
        >>> references.splitlines()[0]
        '[1] Li, Horowitz, Gingrich and Fakhri, Nat. Commun. 10, 1666 (2019).'
        """
        return paragraph.methods(self)

    def compared_with(self, system: Any) -> "Report":
        """Return a copy that also holds the exact values of the ``system`` that made the data.

        The copy's ``exact`` has the true rate and the long-time bounds of ``exact_values``, and its
        table and plots show them beside the estimates. For a driven system it has the true rate
        over time. Where a value is not known, ``reasons`` says why.

        >>> import torchep
        >>> system = torchep.BeadSpring()
        >>> report = torchep.estimate(system.simulate(5000, 0.02), dt=0.02)
        >>> round(report.compared_with(system).exact.entropy_production, 3)
        2.025
        """
        from torchep.exact import exact_values

        dimensions = getattr(system, "dimensions", None)
        own = math.prod(self.settings["shape"]) if self.per_unit else self.data.dimensions
        if not hasattr(system, "force") or dimensions != own:
            raise InputError(
                f"This report has {own} coordinates, and compares only with a "
                f"system that has as many. Pass the system that made the data, not {system!r}."
            )
        if isinstance(system, DrivenSystem) or self.settings.get("dynamics") == "driven":
            return self._compared_in_time(system)
        values = exact_values(system, None if "dynamics" in options_of(self.field) else self.field)
        reasons = {k: v for k, v in self.reasons.items() if k.partition(".")[0] != "exact"}
        reasons |= {f"exact.{k.removeprefix('exact.')}": v for k, v in values.reasons.items()}
        if not wording.has_bounds(self):  # These tables have no bounds to explain.
            reasons = {k: v for k, v in reasons.items() if not k.startswith("exact.tur_")}
        return dataclasses.replace(
            self,
            exact=Exact(*(getattr(values, f.name) for f in dataclasses.fields(Exact))),
            reasons=reasons,
            true_force=system.force(),
            curves=dataclasses.replace(self.curves, force_samples=None),
        )

    def _compared_in_time(self, system: Any) -> "Report":
        from torchep.exact.in_time import mean_rates

        reasons = {k: v for k, v in self.reasons.items() if k.partition(".")[0] != "exact"}
        rate, curve = None, None
        if self.in_time is None:
            reasons["exact"] = "a driven system has no steady rate: use time_resolved or cycle"
        else:
            time, cycle = self.in_time.time, self.settings.get("cycle")
            cycles = self.data.steps * self.data.dt / (self.data.tracks * cycle) if cycle else 1
            try:
                curve = Curve(time, mean_rates(system, time, self.data.dt, cycle, cycles))
                rate = float(curve.y[np.isfinite(self.in_time.rate)].mean())
            except InputError as error:
                reasons["exact"] = str(error)
        curves = dataclasses.replace(self.curves, exact_rate=curve)
        return dataclasses.replace(self, exact=Exact(rate), reasons=reasons, curves=curves)

    def save(self, folder: str | Path, *, overwrite: bool = False, figures: bool = True) -> None:
        """Write the numbers, the field, the curves, report.html and the figures to ``folder``.

        Either all are written or none. An existing result is replaced only with ``overwrite``, and
        other files are left alone. ``figures=False`` draws nothing, which is much quicker.

        >>> import os, torchep
        >>> report = torchep.estimate(torchep.BeadSpring().simulate(5000, 0.02), dt=0.02)
        >>> report.save("run", figures=False)
        >>> os.path.exists("run/report.json"), os.path.exists("run/field.safetensors")
        (True, True)
        """
        storage.save_run(self, folder, overwrite=overwrite, figures=figures)

    @classmethod
    def load(
        cls,
        folder: str | Path,
        *,
        module: nn.Module | None = None,
        device: str | torch.device = "cpu",
    ) -> "Report":
        """Open a saved folder or, given the path of a report.json, its numbers alone.

        A field made from your own module needs ``module``, as in ``load_field``. Without it,
        ``field`` is None and the rest loads. The field is put on ``device``.

        >>> import torchep
        >>> report = torchep.estimate(torchep.BeadSpring().simulate(5000, 0.02), dt=0.02)
        >>> report.save("run", figures=False)
        >>> torchep.Report.load("run").entropy_production == report.entropy_production
        True
        """
        return cls(**storage.load_run(folder, module, device))

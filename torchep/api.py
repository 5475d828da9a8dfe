"""The two entry points. Each converts the data, checks the options, and runs a method."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torchep.data.conversion import Period
from torchep.data.states import as_data
from torchep.devices import own_settings
from torchep.errors import one_of
from torchep.fields.base import options_of
from torchep.fields.projected import ProjectedField
from torchep.methods.movies.frames import framed, widened
from torchep.methods.pipeline import carry_out
from torchep.methods.request import checked_request
from torchep.options import Dynamics, Family, FieldSpec, Fit, Layout, Training
from torchep.report import Report


@own_settings()
def estimate(
    x: Any,
    dt: float | None = None,
    *,
    dynamics: Dynamics = "auto",
    layout: Layout | None = None,
    time_resolved: bool = False,
    cycle: float | None = None,
    field: Family | FieldSpec | nn.Module = "auto",
    fit: Fit = "auto",
    window: float | None = None,
    period: Period = None,
    parity: Sequence[int] | None = None,
    components: int | None = None,
    folds: int | None = None,
    kernel: bool = True,
    training: Training | None = None,
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool | None = None,
    time_unit: str | None = None,
    temperature: float | None = None,
) -> Report:
    """Estimate the entropy production rate of trajectories, in k_B per unit of ``dt``.

    Args:
        x: a (time,), (time, dim) or (batch, time, dim) tensor or array, a list of tracks, or what
            ``read`` returns. A frame with a NaN is missing, and breaks its track. Text is read as
            states, and so are whole numbers with ``dynamics="discrete"``.
        dt: the time between frames, unless ``x`` knows it.
        dynamics: "overdamped" for diffusion, "general" for any stationary series, as with inertia,
            filters or hidden coordinates, or "discrete" for states. "auto" chooses from the data.
        layout: "particles" for (batch, time, particle, dim) positions, or "grid" for (batch, time,
            channel, *space) values. ``period`` is then the length of the box along each axis.
        time_resolved: the tracks are repeats of one protocol. ``report.in_time`` then holds the
            rate at each time, and the total.
        cycle: the same for periodic driving, with this period in time units.
        field: "auto", "linear", "gaussian", "mlp", a ``FieldSpec``, or your own module, which is
            copied for each fold and left as it is. It maps (..., dim) to (..., dim), and also
            takes (...) times with ``time_resolved`` or ``cycle``. With a layout it maps whole
            frames to their own shape. With ``dynamics="general"`` it maps the last
            ``module.frames`` frames, (..., frames, dim), to (..., features).
        fit: "closed_form" or "lightning". By default, closed form wherever the field allows it.
        window: the time over which the TUR ratio is maximised. By default one step.
        period: for angles: one period for all coordinates, or one for each with None for the rest.
        parity: for each coordinate 1, or -1 if it changes sign when time is reversed, as a
            velocity or an electric current does. Any -1 selects the general method.
        components: use only this many principal components, fitted on training data. Of a
            grid, use the few hidden coordinates that they are a picture of.
        folds: the number of folds. By default 5 in closed form, and 3 with Lightning.
        kernel: False skips the kernel temporal estimator.
        training: how networks are trained.
        device: where to compute. By default where ``x`` is.
        seed: for a network's initial weights and batches. Other fits do not depend on it.
        progress: show progress bars. By default for training, and after three seconds.
        time_unit: the unit of ``dt``, such as "s" or "ms", unless the file states it. Rates stay
            in k_B per that unit, and the printed report adds k_B/s.
        temperature: that of the one bath, in kelvin. ``report.power`` is then in watts.

    Raises:
        InputError: if the data or an option cannot be used.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=50_000, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02)
    >>> rate = report.entropy_production
    >>> print(report.verdict, abs(rate.value - 2.025) < 4 * rate.stderr)  # The true rate is 2.025.
    estimate True
    """
    if layout is None and components is not None and (tracks := widened(x)) is not None:
        x, layout = tracks, "grid"
    layout = layout or options_of(field).get("layout")
    data = as_data(x, dt, dynamics == "discrete", period=period, device=device, layout=layout)
    request = checked_request(
        data,
        period,
        field=field,
        fit=one_of("fit", fit, Fit),
        dynamics=dynamics,
        time_resolved=time_resolved,
        cycle=cycle,
        window=window,
        parity=parity,
        components=components,
        folds=folds,
        kernel=kernel,
        training=training,
        seed=seed,
        progress=progress,
        time_unit=time_unit,
        temperature=temperature,
    )
    return Report(**vars(carry_out(request, data)))


@own_settings()
def apply(
    field: nn.Module,
    x: Any,
    dt: float | None = None,
    *,
    window: float | None = None,
    period: Period = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
    layout: Layout | None = None,
    time_resolved: bool = False,
    cycle: float | None = None,
    time_unit: str | None = None,
    temperature: float | None = None,
) -> Report:
    """Measure a fixed field on data that it was not fitted to. Options are those of ``estimate``.

    The rate is the part of the data's entropy production that this field sees: a lower bound.
    A field that was fitted with a layout takes data of that layout: of any size, or of the same
    pixels if it has components. One that depends on time takes repeats of its protocol or cycle.
    Fitted fields know these options, and only a plain module of your own needs them. A model of
    the general method also knows its parity.

    >>> import torchep
    >>> x, later = (torchep.BeadSpring().simulate(50_000, dt=0.02, seed=seed) for seed in (0, 1))
    >>> report = torchep.apply(torchep.estimate(x, dt=0.02).field, later, dt=0.02)
    >>> rate = report.entropy_production
    >>> print(report.verdict, abs(rate.value - 2.025) < 4 * rate.stderr)
    lower_bound True
    """
    if isinstance(field, ProjectedField):
        x = framed(x, field)
    layout = layout or options_of(field).get("layout")
    data = as_data(x, dt, False, period=period, device=device, layout=layout)
    clock = {"time_resolved": time_resolved, "cycle": cycle}
    units = {"time_unit": time_unit, "temperature": temperature}
    request = checked_request(
        data, period, field=field, fit="none", window=window, progress=progress, **clock, **units
    )
    return Report(**vars(carry_out(request, data)))

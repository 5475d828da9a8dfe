"""From a field and trajectories to currents.

A current is the Stratonovich integral J = ∫ d(x) ∘ dx, which changes sign under time reversal. Over
one step, ``current`` takes the field at the midpoint, as Li, Horowitz, Gingrich and Fakhri do
(Nat. Commun. 10, 1666, 2019). ``lagged_current`` takes its mean over both ends. The two agree as
steps shrink, but in the second each frame's noise meets itself only in terms that cancel along the
track, so that is the form which is corrected for the camera.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchep.data.columns import row_sums
from torchep.data.conversion import Period, as_trajectories, checked_periods
from torchep.data.layouts import Arranged, JoinedFrames, as_arranged
from torchep.data.trajectories import Trajectories, read_rows, unwrap
from torchep.data.units import unit_tracks
from torchep.devices import full_precision, piece_size, to_host, widest_float
from torchep.errors import InputError, positive, whole
from torchep.fields.base import options_of
from torchep.fields.units import UnitField, unit_values
from torchep.modules import call_anywhere, copy_to, like
from torchep.results import DissipationMap
from torchep.stats import ratio

FieldFunction = Callable[[Tensor], Tensor]
# Few enough values at a time that a field's hidden features stay in the processor's cache.
_VALUES, _LEAST_WIDTH, _HOST_ROWS = 2**19, 16, 2**13


def current(field: FieldFunction, before: Tensor, after: Tensor) -> Tensor:
    """Return the (...,) currents of the steps from ``before`` to ``after``, both (..., dim)."""
    step = after - before
    return row_sums(step * _same_shape(field(torch.add(before, step, alpha=0.5)), step))


def _same_shape(d: Tensor, step: Tensor) -> Tensor:
    if d.shape != step.shape:
        raise InputError(
            f"A field must map (..., dim) to (..., dim), but this one turned {tuple(step.shape)} "
            f"into {tuple(d.shape)}. Give it one output for each coordinate."
        )
    return d


def lagged_current(d: Tensor, moves: Tensor, lag: int) -> Tensor:
    """Return ½ [d(t) + d(t + lag)] · moves, for a field's values d (rows, dim, frames)."""
    return (d[..., lag:] + d[..., :-lag]).mul_(moves).sum(1).div_(2)


def basis_currents(features: Tensor, moves: Tensor) -> Tensor:
    """Sum ``lagged_current`` at lag 1 over each row, for every feature along every axis.

    ``features`` is (rows, n, frames), ``moves`` (rows, dim, frames - 1), the result (rows, n, dim).
    """
    # Each frame gathers half of the step that ends at it, and half of the one that begins there.
    padded = torch.nn.functional.pad(moves, (1, 1))
    return ((padded[..., 1:] + padded[..., :-1]) @ features.mT).mT / 2


def not_finite() -> InputError:
    return InputError(
        "The field gives values that are not finite on this data. If it was trained here, the fit "
        "diverged: lower the learning rate. Otherwise check its units and columns."
    )


def rows_at_once(field: FieldFunction, device: torch.device) -> int:
    """Return at how many positions to evaluate ``field`` in one call."""
    return piece_size(device, _VALUES) // max(getattr(field, "width", 1), _LEAST_WIDTH) + 1


@torch.no_grad()
def measured_current(field: FieldFunction, before: Tensor, after: Tensor) -> Tensor:
    """Compute ``current`` for (steps, dim) rows, in bounded memory and with no gradient."""
    rows = rows_at_once(field, before.device)
    parts = zip(before.split(rows), after.split(rows), strict=True)
    return torch.cat([current(field, a, b) for a, b in parts])


@torch.no_grad()
@full_precision()
def values_at(field: FieldFunction, points: np.ndarray, name: str = "field") -> np.ndarray:
    """Evaluate ``field`` at (..., dim) ``points``, on its own device and in its own precision."""
    if not callable(field):
        raise InputError(f"The {name} must be a module or a function, not {type(field).__name__}.")
    tensors = [*field.parameters(), *field.buffers()] if isinstance(field, nn.Module) else []
    x = torch.tensor(points.reshape(-1, points.shape[-1]))
    x = like(next((t for t in tensors if t.is_floating_point()), x), x)
    parts = []
    for rows in x.split(_HOST_ROWS):
        try:
            values = _call(field, rows)
        except RuntimeError as error:
            raise InputError(
                f"The {name} failed on a tensor of shape {tuple(rows.shape)}: {error}. It must "
                "take one input for each of the system's coordinates."
            ) from error
        if not isinstance(values, Tensor) or values.shape != rows.shape:
            raise InputError(
                f"The {name} must map a tensor of shape {tuple(rows.shape)} to one of the same "
                "shape. Give it one output for each of the system's coordinates."
            )
        parts.append(to_host(values))
    return np.concatenate(parts).reshape(points.shape)


def _call(field: FieldFunction, x: Tensor) -> Tensor:
    """Call ``field`` with dropout and the like off.

    The flags are set one by one, because exported modules refuse ``eval()``.
    """
    training = [m for m in field.modules() if m.training] if isinstance(field, nn.Module) else []
    for module in training:
        module.training = False
    try:
        return call_anywhere(field, x)
    finally:
        for module in training:
            module.training = True


@full_precision()
def step_currents(field: FieldFunction, x: Any, *, period: Period = None) -> Tensor | list[Tensor]:
    """Return the current of every step, d((x + x′) / 2) · (x′ − x), for the ``field`` d.

    With a report's field, or a system's force, that is the entropy which the step produced, in k_B.
    It is not corrected for the time between frames. A (time, dim) or (batch, time, dim) array gives
    a (time - 1,) or (batch, time - 1) tensor, with NaN beside missing frames. A list gives a list,
    and what ``read`` returns gives one tensor for each gap-free stretch. With a field of
    particles, each tensor has a last axis for them, and d is the mean over the step's two ends.

    >>> import torchep
    >>> system = torchep.BeadSpring()
    >>> x = system.simulate(steps=10_001, dt=0.005, batch=100)
    >>> entropy = torchep.step_currents(system.force(), x)
    >>> entropy.shape
    torch.Size([100, 10000])
    >>> print(f"{entropy.mean() / 0.005:.0f} k_B per unit time")  # The true rate is 2.025.
    2 k_B per unit time
    """
    if options_of(field).get("layout") == "particles":
        return _of_particles(field, x, as_arranged(x, None, "particles", period=period))
    data = as_trajectories(x, period=period)
    field = _beside(field, data.device)
    if isinstance(x, Trajectories):
        return [_along(field, segment, data.period) for segment in data.tensors()]
    rows = read_rows(data.frames, 0, data.frames.shape[0])
    if isinstance(x, list | tuple) and not np.isscalar(x[0]):
        return [_along(field, track, data.period) for track in rows.split([len(t) for t in x])]
    shape = np.shape(x)
    return _along(field, rows.reshape(shape) if len(shape) == 3 else rows, data.period)


@full_precision()
def tur_ratio(
    field: FieldFunction, x: Any, dt: float, *, window: float | None = None, period: Period = None
) -> Tensor:
    """Return 2 ⟨J⟩² / (τ Var J) as a tensor that is differentiable in the ``field`` and in ``x``.

    J = Σ d((x + x′) / 2) · (x′ − x) is the current over a ``window`` τ, by default one step ``dt``.
    The ratio is a lower bound on the entropy production rate, and reaches it for the thermodynamic
    force as τ shrinks (Li, Horowitz, Gingrich and Fakhri, Nat. Commun. 10, 1666, 2019). It is meant
    as a term of a loss. Nothing is held out or corrected, so quote ``estimate`` and not this.

    ``x`` is a (time, dim) or (batch, time, dim) tensor, or a list of tracks. A field of whole
    frames takes (batch, time, *frame), and ``period`` is then the box along the last axis. A window
    with a NaN in it is left out.

    >>> import torchep
    >>> system = torchep.BeadSpring()
    >>> x = system.simulate(steps=5000, dt=0.005, batch=100).requires_grad_()
    >>> ratio = torchep.tur_ratio(system.force(), x, dt=0.005)
    >>> ratio.backward()
    >>> round(ratio.item()), x.grad.shape  # The true rate is 2.025.
    (2, torch.Size([100, 5000, 2]))
    """
    tracks, dt, found = list(x) if isinstance(x, list | tuple) else [x], positive("dt", dt), []
    steps = 1 if window is None else round(min(positive("window", window) / dt, 2.0**62))
    for track in map(_as_batch, tracks):
        if not 1 <= steps < track.shape[1]:
            continue
        step, frame = track.diff(dim=1), tuple(range(2, track.ndim))
        if period is not None:
            box = track.new_tensor([p or 0.0 for p in checked_periods(period, track.shape[-1])])
            step = step - box * (step.detach() / box.where(box > 0, np.inf)).round()
        # The field never meets a NaN, which would spoil every gradient.
        real = ~step.detach().isnan().any(frame)
        before, step = track[:, :-1][real], step[real]
        d = _beside(field, track.device)(before + step / 2)
        currents = (_same_shape(d, step) * step).flatten(1).sum(1).to(widest_float(step.device))
        parts = torch.stack([currents.new_zeros(real.shape).masked_scatter(real, currents), ~real])
        running = nn.functional.pad(parts.cumsum(2), (1, 0))
        sums, missing = parts if steps == 1 else running[..., steps:] - running[..., :-steps]
        found.append(sums[missing.detach() < 0.5])
    if sum(map(len, found)) < 2:
        raise InputError(
            "Too little data: the tracks do not hold two windows without a gap. Give the window in "
            "time units, from dt up, or pass longer tracks."
        )
    variance, mean = torch.var_mean(torch.cat(found))
    return ratio.tur_ratio(mean, variance.where(variance != 0, 1), steps * dt).to(step.dtype)


def _as_batch(x: Any) -> Tensor:
    if not isinstance(x, Tensor | np.ndarray) or x.ndim < 2:
        raise InputError(
            "tur_ratio takes a (time, dim) or (batch, time, dim) tensor, or a list of them. Of "
            "what read returns, pass its tensors()."
        )
    x = torch.as_tensor(x)
    x = x if x.dtype in (torch.float32, torch.float64) else x.float()
    return x[None] if x.ndim == 2 else x


def _beside(field: FieldFunction, device: torch.device) -> FieldFunction:
    """Return ``field`` as a function of positions on ``device``, and leave the caller's alone."""
    if isinstance(field, nn.Module) and any(
        tensor.device != device for tensor in (*field.parameters(), *field.buffers())
    ):
        field = copy_to(field, device)

    def values(x: Tensor) -> Tensor:
        d = call_anywhere(field, x)
        return like(x, d) if isinstance(d, Tensor) and d.device != x.device else d

    values.width = getattr(field, "width", 1)  # type: ignore[attr-defined]
    return values


def _along(field: FieldFunction, x: Tensor, period: tuple[float | None, ...]) -> Tensor:
    pairs = unwrap(torch.stack([x[..., :-1, :], x[..., 1:, :]], -2), period)
    before, after = pairs.reshape(-1, 2, x.shape[-1]).unbind(1)
    return measured_current(field, before, after).reshape(pairs.shape[:-2])


def unit_currents(field: Any, data: Arranged, x: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """Return each unit's current in (stretches, frames, values) x, and whether it takes that step.

    Both have the shape (stretches, frames - 1, units). ``step`` is the size of a usual one.
    """
    g = unit_values([field], data, x.reshape(-1, *data.shape), step)[0].unflatten(1, x.shape[:2])
    moves = data.by_unit(data.shortest(x.diff(dim=1).reshape(-1, *data.shape)))
    moves = (moves / step[:, None, None]).unflatten(1, (len(x), -1))
    return ((g[:, :, 1:] + g[:, :, :-1]) * moves.nan_to_num()).sum(0) / 2, ~moves.isnan().any(0)


@torch.no_grad()
def _particle_steps(field: Any, data: Arranged, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield runs of the flat frames ``x``, each with its (steps, particle) currents or NaN."""
    ours = isinstance(field, UnitField)
    field = field.placed(data) if ours else copy_to(field, data.device).eval()
    step = field.step.to(x) if ours else x.new_ones(data.shape[1])
    size = max(rows_at_once(field, data.device) // data.units, _LEAST_WIDTH)
    for start in range(0, max(len(x) - 1, 1), size):
        currents, exists = unit_currents(
            field, data, run := x[None, start : start + size + 1], step
        )
        yield run[0], currents[0].where(exists[0], torch.nan)


def _of_particles(field: Any, x: Any, data: Arranged) -> Tensor | list[Tensor]:
    if isinstance(x, Trajectories):
        tracks = data.tensors()
    else:
        assert isinstance(data.frames, JoinedFrames)
        tracks = [data._rows(*ends) for ends in pairwise(data.frames.edges)]
    found = [torch.cat([c for _, c in _particle_steps(field, data, track)]) for track in tracks]
    if isinstance(x, Trajectories | list | tuple):
        return found
    return torch.stack(found) if np.ndim(x) == 4 else found[0]


class MapBuilder:
    """Accumulates a ``DissipationMap``. Steps beyond the edges count in the outermost bins."""

    def __init__(self, data: Trajectories, coordinates: Sequence[int], bins: int) -> None:
        self.coordinates, self.bins, self.dt = list(coordinates), bins, data.time_step
        sample = data.scattered(2**10).x
        low, high = np.quantile(to_host(sample)[:, self.coordinates], [0.0005, 0.9995], axis=0)
        self.period = [data.period[i] for i in coordinates]
        for axis, period in enumerate(self.period):
            if period:
                low[axis], high[axis] = 0, period
        self.low, self.width = low, np.where(high > low, high - low, 1) / bins
        self.sums = sample.new_zeros(2, bins ** len(low), dtype=widest_float(data.device))

    def add(self, before: Tensor, after: Tensor, currents: Tensor) -> None:
        cell = None
        for axis, i in enumerate(self.coordinates):
            position = (before[:, i] + after[:, i]).sub_(2 * self.low[axis])
            if period := self.period[axis]:
                position.remainder_(2 * period)
            place = position.mul_(0.5 / self.width[axis]).clamp_(0, self.bins - 1).floor_()
            cell = place if cell is None else place.add_(cell, alpha=self.bins)
        assert cell is not None
        index, (visits, entropy) = cell.long(), self.sums
        visits.scatter_add_(0, index, visits.new_ones(()).expand(len(index)))
        entropy.scatter_add_(0, index, currents.to(entropy.dtype))

    def result(self) -> DissipationMap:
        shape = (2, *(self.bins for _ in self.low))
        sums = to_host(self.sums).reshape(shape)
        visits, entropy = sums / (sums[0].sum() * self.width.prod())
        edges = self.low[:, None] + self.width[:, None] * np.arange(self.bins + 1)
        return DissipationMap(tuple(self.coordinates), tuple(edges), visits, entropy / self.dt)


@full_precision()
def dissipation_map(
    field: FieldFunction,
    x: Any,
    dt: float | None = None,
    *,
    coordinates: Sequence[int | str] | None = None,
    bins: int = 40,
    period: Period = None,
) -> DissipationMap:
    """Show where entropy is produced, by summing the currents of the steps in each bin of space.

    ``coordinates`` are one or two indices or names; by default the first two. The result holds the
    ``edges`` of the ``bins`` along each, and two (bins, bins) arrays, or (bins,) for one
    coordinate: the probability ``density``, and the ``dissipation`` in k_B per unit time and area.
    Steps beyond the edges count in the outer bins, so the map integrates to the mean current per
    unit time. A field of particles maps the steps of them all, and may use their "heading".

    >>> import numpy as np, torchep
    >>> system = torchep.BeadSpring()
    >>> x = system.simulate(steps=10_000, dt=0.005, batch=100)
    >>> found = torchep.dissipation_map(system.force(), x, dt=0.005)
    >>> area = np.prod([edges[1] - edges[0] for edges in found.edges])
    >>> print(found.dissipation.shape, round(found.dissipation.sum() * area))  # The rate is 2.025.
    (40, 40) 2
    """
    particles = options_of(field).get("layout") == "particles"
    frames = as_arranged(x, dt, "particles", period=period) if particles else None
    data = unit_tracks(frames) if frames else as_trajectories(x, dt, period=period)
    chosen = range(min(data.dimensions, 2)) if coordinates is None else coordinates
    known: dict[int | str, int] = {key: i for i, name in enumerate(data.names) for key in (i, name)}
    indices = [known.get(c, -1) for c in chosen]
    if -1 in indices or len(set(indices)) != len(indices) or len(indices) not in (1, 2):
        raise InputError(
            f"A map needs one or two different coordinates from {list(data.names)}, by name or by "
            f"index, not {list(chosen)}."
        )
    if data.steps == 0:
        raise InputError("Too little data: there is no step between consecutive frames.")
    builder = MapBuilder(data, indices, whole("bins", bins, 2, 2048))
    if frames:
        for track in frames.tensors():
            for run, currents in _particle_steps(field, frames, track):
                run, real = run.unflatten(1, frames.shape), ~currents.isnan()
                after = run[:-1] + frames.shortest(run.diff(dim=0))
                builder.add(run[:-1][real], after[real], currents[real])
        found, count = builder.result(), float(builder.sums[0].sum()) / frames.steps
        return replace(found, dissipation=count * found.dissipation)
    field = _beside(field, data.device)
    for chunk in data.chunks():
        before, after = chunk.pairs()
        builder.add(before, after, measured_current(field, before, after))
    return builder.result()

"""What each kind of data asks of the one trainer: a ``Task``, of which each has a module here."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from torchep.data.conversion import Period
from torchep.data.layouts import Arranged
from torchep.data.parity import checked_parity
from torchep.data.repeats import aligned
from torchep.data.splits import Split, split
from torchep.data.states import as_data
from torchep.data.trajectories import Trajectories
from torchep.devices import full_precision
from torchep.errors import InputError, one_of, positive, whole
from torchep.limits import MAX_SEED
from torchep.options import Dynamics, Family, FieldSpec, Layout
from torchep.training.tasks.memory import MemoryTask
from torchep.training.tasks.repeats import RepeatsTask
from torchep.training.tasks.tracks import Task
from torchep.training.tasks.units import UnitsTask

__all__ = ["Described", "MemoryTask", "RepeatsTask", "Task", "UnitsTask", "build_field"]


class Described:
    """The trajectories ``x``, with the options of ``estimate`` that say what kind they are."""

    def __init__(
        self,
        x: Any,
        dt: float | None,
        period: Period,
        dynamics: Dynamics,
        layout: Layout | None,
        time_resolved: bool,
        cycle: float | None,
        parity: Sequence[int] | None,
    ) -> None:
        discrete = one_of("dynamics", dynamics, Dynamics) == "discrete"
        self.data = as_data(x, dt, discrete, period=period, device=None, layout=layout)
        self.cycle = None if cycle is None else positive("cycle", cycle)
        if self.data.kind in ("states", "raster"):
            raise InputError("States have no field to train, nor has a raster. Use estimate.")
        self.parity = checked_parity(parity, self.data)
        self.memory = dynamics == "general" or bool(self.parity)
        kinds = {
            "a layout": isinstance(self.data, Arranged),
            "time_resolved": time_resolved,
            "cycle": cycle,
            "dynamics='overdamped'": self.parity and dynamics == "overdamped",
            "parity" if self.parity else "dynamics='general'": self.memory,
        }
        if len(given := [name for name, value in kinds.items() if value]) > 1:
            raise InputError(f"{given[0]} cannot go with {given[1]}. Leave one of them out.")
        self.timed = bool(time_resolved or cycle)

    def split(self, folds: int) -> Split:
        """Cut the data as ``estimate`` does."""
        if self.timed:
            return aligned(self.data, self.cycle, folds, self.data.dimensions).split
        return split(self.data, folds, wide=isinstance(self.data, Arranged))

    def task(self, train: Trajectories) -> Task:
        """Return the task of fitting the part ``train`` of the data."""
        if self.timed:
            return RepeatsTask(train, aligned(self.data, self.cycle, 2, train.dimensions).clock)
        if isinstance(train, Arranged):
            return UnitsTask(train)
        return MemoryTask(train, parity=self.parity) if self.memory else Task(train)


@full_precision()
def build_field(
    field: Family | FieldSpec | nn.Module,
    x: Any,
    dt: float | None = None,
    *,
    period: Period = None,
    seed: int = 0,
    dynamics: Dynamics = "auto",
    layout: Layout | None = None,
    time_resolved: bool = False,
    cycle: float | None = None,
    parity: Sequence[int] | None = None,
) -> nn.Module:
    """Return an untrained field, for a ``CurrentModule`` or a training loop of your own.

    ``field`` is "linear", "gaussian", "mlp" or a ``FieldSpec``. For tracks, the result is a module
    that maps (..., dim) positions to (..., dim) values, in the data's units. It normalises its
    input, and places any Gaussians, from the trajectories ``x``, so pass only training data.
    ``seed`` sets a network's first weights, and the other arguments are as for ``estimate``.

    With ``time_resolved`` or ``cycle`` the field also takes times. With a layout it maps whole
    frames, by the features that ``estimate`` uses, and "mlp" adds a network to those. With
    ``dynamics="general"`` or a ``parity`` it is a network over the recent past. If ``field`` is
    your own module, the result holds a copy of it as ``estimate`` would: at a scale that suits the
    data or, for memory, under a density.

    >>> import torchep
    >>> x = torchep.Swirl().simulate(steps=100, dt=0.01, batch=20)
    >>> field = torchep.build_field("mlp", x, dt=0.01)
    >>> field(x).shape
    torch.Size([20, 100, 2])
    """
    described = Described(x, dt, period, dynamics, layout, time_resolved, cycle, parity)
    spec = field if isinstance(field, FieldSpec | nn.Module) else FieldSpec(field)
    return described.task(described.data).start(spec, whole("seed", seed, 0, MAX_SEED))

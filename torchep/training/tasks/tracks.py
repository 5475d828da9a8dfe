"""The task for tracks in a steady state, which the other kinds of data build on."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchep.currents import current
from torchep.data.sample import RUN_STEPS, SAMPLE_FRAMES
from torchep.data.scales import Scales, measure_scales
from torchep.data.trajectories import Trajectories, frame_numbers
from torchep.devices import to_host, widest_float
from torchep.errors import InputError
from torchep.fields import Field, as_field
from torchep.fields.families import untrained
from torchep.modules import copy_to
from torchep.options import FieldSpec


class Task:
    """How to begin a field on the training ``data``, and how to measure it on a batch of steps.

    Attributes:
        options: those of ``estimate`` that name this kind of data, which a trained field keeps.
        units: the like units in a frame. The step of each counts as a step of its own.
    """

    #: The steps in a batch, unless the options say.
    batch_steps: ClassVar[int] = 2**12
    #: The one objective that this kind of data has, if it leaves no choice.
    objective: ClassVar[str | None] = None
    #: What a module must do, for the message that refuses one.
    contract = "map (..., dim) to (..., dim)"

    def __init__(self, data: Trajectories, scales: Scales | None = None) -> None:
        self.data, self._scales, self.units = data, scales, 1.0
        self.options: dict[str, Any] = {}

    @cached_property
    def scales(self) -> Scales:
        return self._scales or measure_scales(self.data)

    @property
    def stride(self) -> int:
        """The number of frames that may be averaged into one."""
        return self.scales.averaging.stride

    def span(self, field: nn.Module | None) -> int | None:
        """Return the steps that ``field`` reads at once, if that is not the caller's choice."""
        return None

    def times(self, middles: np.ndarray) -> np.ndarray | None:
        """Return the times of the steps whose ``middles`` are at these frames, if they matter."""
        return None

    def start(self, field: FieldSpec | nn.Module, seed: int) -> Any:
        """Return the field to train: a new one of ours, or a copy of the caller's.

        A module that knows no units is scaled, so that its current is a fraction of k_B for each
        relaxation time.
        """
        if isinstance(field, FieldSpec):
            return self.untrained(field, seed)
        if (placed := self.placed(field)).normalised:
            return placed
        squares = np.mean(self._sampled(placed, SAMPLE_FRAMES // 2) ** 2)
        size = float(np.sqrt(squares / (2 * self.data.time_step * self.scales.rate)))
        return placed.rescaled(0.5 / size if 0 < size < np.inf else 1.0)

    def untrained(self, spec: FieldSpec, seed: int) -> Any:
        """Return one of our own fields, which is zero everywhere."""
        return untrained(spec, self.scales, self.data, seed)

    def wrapped(self, module: nn.Module, one: Tensor | None = None) -> Any:
        """Return ``module`` as a field for this data, with the scale ``one``. Nothing is copied."""
        one = torch.ones((), dtype=torch.float32, device="cpu") if one is None else one
        return as_field(module, one, self.options, getattr(self.data, "shape", ()))

    def completed(self, module: nn.Module, seed: int = 0) -> nn.Module:
        """Return ``module`` with whatever must be trained on top of it. A field needs nothing."""
        return module

    def placed(self, module: object) -> Any:
        """Return a copy of the caller's field on the data's device, or refuse its shapes."""
        if not isinstance(module, nn.Module):
            raise InputError(f"A field must be a torch.nn.Module, not {type(module).__name__}.")
        data = self.data
        one = torch.ones((), dtype=data.dtype, device=data.device)
        field = self.wrapped(copy_to(module, data.device), one).eval()
        shape = ", ".join(map(str, getattr(data, "shape", [data.dimensions])))
        with self.refusing(f"positions of shape (n, {shape})"):
            self._sampled(field, 3)
        return field

    @contextmanager
    def refusing(self, given: str) -> Iterator[None]:
        """Turn the failure of a user's module on what it was ``given`` into a clear error."""
        try:
            yield
        except InputError:
            raise
        except (RuntimeError, TypeError, IndexError, ValueError, AssertionError) as error:
            message = f"The field failed on {given}: {error} It must {self.contract}."
            raise InputError(message) from error

    def currents(
        self, field: Any, before: Tensor, after: Tensor, times: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the (stretches, steps, units) currents, and a mask if some may not exist.

        ``before`` and ``after`` are (stretches, steps, values), and ``times`` (stretches, steps).
        """
        at = field if times is None else lambda x: field(x, times.flatten())
        currents = current(at, before.flatten(0, 1), after.flatten(0, 1))
        return currents.reshape(*before.shape[:2], 1), None

    @torch.no_grad()
    def _sampled(self, field: Field, steps: int) -> np.ndarray:
        """Return the currents of about so many ``steps``, spread over the data."""
        frames = max(int(steps / self.units), 3)
        chunk = self.data.sample(frames, min(RUN_STEPS, frames))
        rows = [part[:, None] for part in chunk.pairs()]
        times = self.times(frame_numbers(self.data, chunk)[chunk.remaining > 0] + 0.5)
        if times is not None:
            wide = widest_float(self.data.device)
            rows.append(torch.as_tensor(times[:, None], dtype=wide, device=self.data.device))
        found = []
        size = max(int(self.batch_steps / self.units), 1)
        for before, after, *at in zip(*(part.split(size) for part in rows), strict=True):
            currents, exists = self.currents(field, before, after, at[0] if at else None)
            kept = slice(None) if exists is None else to_host(exists).ravel() > 0
            found.append(to_host(currents).ravel()[kept])
        return np.concatenate(found)

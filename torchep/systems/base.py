"""What every system shares: simulating into a tensor or a file, and its steady-state fields."""

import math
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchep.atomic import atomic_path
from torchep.devices import full_precision, resolve_device, widest_float
from torchep.errors import InputError, positive, whole
from torchep.limits import MAX_SEED
from torchep.progress import progress_bar

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass(frozen=True)
class Run:
    """One simulation's checked settings, and its own random numbers."""

    steps: int
    dt: float
    batch: int
    method: str
    device: torch.device
    dtype: torch.dtype
    generator: torch.Generator | None

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=self.dtype, device=self.device)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=self.dtype, device=self.device)

    def check_range(self, variances: np.ndarray) -> None:
        """Refuse positions or steps with these variances if the precision cannot hold them."""
        if self.dtype == torch.float32 and not 1e-60 < variances.min() <= variances.max() < 1e60:
            raise InputError(
                "This system's positions or steps are too large or too small for float32. Use "
                "float64, or other units."
            )


class Piece(NamedTuple):
    """A part of a simulation.

    Its (tracks, frames, dim) ``values`` begin at ``track``, ``frame``.
    """

    track: int
    frame: int
    values: Tensor


class Sampled(NamedTuple):
    """A linear system from frame to frame: z′ = step z + noise, of which ``seen`` z is recorded.

    ``kick`` is the covariance of the noise, and ``steady`` that of z.
    """

    step: np.ndarray
    kick: np.ndarray
    steady: np.ndarray
    seen: np.ndarray


class System(ABC):
    """A stationary process, most often an overdamped diffusion, dx = drift(x) dt + √(2D) dW.

    Attributes:
        dimensions: the number of coordinates.
        period: for each coordinate its period, or None.
        diffusion: the matrix D, or None if it depends on position.
        entropy_production: the exact rate in k_B per unit time, or None without a closed form.
        layout: that of a system of many like units, whose ``period`` is then its box.
        parity: the option of ``estimate``, if any coordinate changes sign with time.
    """

    dimensions: int
    period: tuple[float | None, ...]
    diffusion: np.ndarray | None
    entropy_production: float | None = None
    layout: str | None = None
    parity: tuple[int, ...] | None = None
    _frame: tuple[int, ...] = ()  # the shape of a frame that is more than a row of coordinates
    _methods: tuple[str, ...]  # the default comes first

    @abstractmethod
    def drift(self, x: Tensor) -> Tensor:
        """The Itô drift: (..., dim) -> (..., dim)."""

    @abstractmethod
    def _pieces(self, run: Run) -> Iterator[Piece]:
        """Yield the run in pieces of bounded size, which together hold every frame once."""

    def _sampled(self, dt: float) -> Sampled | None:
        """Return the exact rule from one frame to the next, or None unless it is linear."""
        return None

    def force(self) -> nn.Module | None:
        """The thermodynamic force F = D⁻¹ j / ρ as a field, or None without a closed form."""
        return None

    def density(self, x: Tensor) -> Tensor:
        """The steady-state density ρ: (..., dim) -> (...,)."""
        raise InputError(
            "This system's steady state has no closed form. Estimate it from a simulation."
        )

    @full_precision()
    def current(self, x: Tensor) -> Tensor:
        """The steady-state probability current j = ρ D F: (..., dim) -> (..., dim)."""
        density, force = self.density(x), self.force()
        assert force is not None
        return density[..., None] * (force(x) @ x.new_tensor(self.diffusion))

    def dissipation(self, x: Tensor) -> Tensor:
        """The local entropy production rate F·j: (..., dim) -> (...,)."""
        current, force = self.current(x), self.force()
        assert force is not None
        return (force(x) * current).sum(-1)

    @full_precision()
    def simulate(
        self,
        steps: int,
        dt: float,
        batch: int = 1,
        seed: int = 0,
        device: str | torch.device = "cpu",
        dtype: str | torch.dtype = torch.float32,
        method: str | None = None,
    ) -> Tensor:
        """Independent steady-state trajectories, of shape (batch, steps, dim).

        Args:
            steps: the number of frames in each trajectory.
            dt: the time between frames.
            batch: the number of trajectories.
            seed: the same arguments give the same numbers; torch's global generator is not used.
            device: where to simulate.
            dtype: float32 or float64.
            method: "exact" (the default of linear systems), "heun" (the default of others with
                constant diffusion) or "euler".
        """
        run = self._run(steps, dt, batch, seed, device, dtype, method)
        shape = (run.batch, run.steps, self.dimensions)
        try:
            x = torch.empty(shape, dtype=run.dtype, device=run.device)
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"A simulation of shape {shape} does not fit in memory. Ask for fewer steps or a "
                "smaller batch, or stream it to a file (simulate_to, or torchep simulate)."
            ) from error
        with torch.no_grad():
            for track, frame, values in self._pieces(run):
                x[track : track + len(values), frame : frame + values.shape[1]] = values
        return x.unflatten(2, self._frame) if self._frame else x

    @full_precision()
    def simulate_to(
        self,
        path: str | Path,
        steps: int,
        dt: float,
        batch: int = 1,
        seed: int = 0,
        device: str | torch.device = "cpu",
        dtype: str | torch.dtype = torch.float32,
        method: str | None = None,
        *,
        overwrite: bool = False,
        progress: bool = False,
    ) -> None:
        """Write what ``simulate`` would return to a .npy file, atomically and in flat memory."""
        run = self._run(steps, dt, batch, seed, device, dtype, method)
        shape = (run.batch, run.steps, *(self._frame or [self.dimensions]))
        stored = np.dtype(f"f{run.dtype.itemsize}")
        frame_bytes = self.dimensions * stored.itemsize
        with atomic_path(path, overwrite=overwrite) as scratch, scratch.open("wb") as file:
            needed, free = math.prod(shape) * stored.itemsize, shutil.disk_usage(scratch).free
            if needed > free:
                raise InputError(
                    f"{path} would take {needed / 1e9:.3g} GB, but its disk has {free / 1e9:.3g} "
                    "GB free. Ask for fewer steps or a smaller batch, or choose another place."
                )
            header = {"descr": stored.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            origin = file.tell()
            frames = run.batch * run.steps
            bar = progress_bar("Simulating", progress, total=frames, unit="frame", unit_scale=True)
            with bar, torch.no_grad():
                for track, frame, values in self._pieces(run):
                    tracks = values.cpu().contiguous().numpy()
                    stretches = [tracks] if values.shape[1] == run.steps else tracks
                    for i, stretch in enumerate(stretches):
                        file.seek(origin + ((track + i) * run.steps + frame) * frame_bytes)
                        file.write(stretch.data)
                    bar.update(len(values) * values.shape[1])

    def _run(
        self,
        steps: int,
        dt: float,
        batch: int,
        seed: int,
        device: str | torch.device,
        dtype: str | torch.dtype,
        method: str | None,
    ) -> Run:
        steps, dt, batch = whole("steps", steps), positive("dt", dt), whole("batch", batch)
        seed, place = whole("seed", seed, 0, MAX_SEED), resolve_device(device)
        precision = _DTYPES.get(str(dtype).removeprefix("torch."))
        if precision is None:
            raise InputError(f"dtype must be float32 or float64, not {dtype!r}.")
        if precision.itemsize > widest_float(place).itemsize:
            raise InputError(f"Device {str(place)!r} has no float64. Use float32, or the CPU.")
        if method is not None and method not in self._methods:
            choices = " or ".join(map(repr, self._methods))
            raise InputError(f"method must be {choices} for this system, not {method!r}.")
        if seed >= 2**32:
            # torch's CPU generator reads only the low 32 bits.
            seed = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
        generator = None if place.type == "meta" else torch.Generator(place).manual_seed(seed)
        return Run(steps, dt, batch, method or self._methods[0], place, precision, generator)


def positions(x: Tensor, dimensions: int) -> Tensor:
    """Return ``x``, or refuse it unless it is a floating-point tensor of (..., dimensions)."""
    if not isinstance(x, Tensor) or not x.is_floating_point() or x.shape[-1:] != (dimensions,):
        found = (
            f"{x.dtype} of shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        )
        raise InputError(
            f"This system takes a floating-point tensor of shape (..., {dimensions}), not {found}."
        )
    return x

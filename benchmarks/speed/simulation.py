"""Simulation against the cost of its random numbers, and against torchsde."""

import math
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import torch

from benchmarks.speed.timing import medians, peak_memory, show
from torchep.devices import widest_float
from torchep.systems import BeadSpring, Ring, Swirl, System


def run(device: torch.device) -> None:
    for dtype in dict.fromkeys([torch.float32, widest_float(device)]):
        for beads in (2, 5):
            for batch in (1, 1000):
                _linear(beads, batch, dtype, device)
    if find_spec("torchsde") is None:
        print("  torchsde is not installed: pip install 'torchep[benchmarks]'")
    else:
        for system in (Swirl(), Ring()):
            _nonlinear(system, device)
    show(
        "memory to stream 10^8 two-bead frames to a file",
        peak_memory(_stream, 10**8) / 1e6,
        at_most=1000,
        unit="MB",
    )


def _linear(beads: int, batch: int, dtype: torch.dtype, device: torch.device) -> None:
    system, steps = BeadSpring(beads), 10**7 // batch
    ours, noise = medians(
        partial(system.simulate, steps, 1e-3, batch, device=device, dtype=dtype),
        partial(torch.randn, batch, steps, beads, device=device, dtype=dtype),
        repeats=3,
    )
    name = f"{beads} beads, {batch} × {steps:.0e} frames, {dtype} / randn"
    show(name, ours / noise, at_most=2.5, detail=f"{ours:.3f} s, {noise:.3f} s")


def _nonlinear(system: System, device: torch.device, batch: int = 1000, steps: int = 1000) -> None:
    """Both take one integration step a frame, with the same drift function."""
    import torchsde

    dt = 0.002
    start = system.simulate(1, dt, batch, device=device)[:, 0]
    spread = torch.full_like(start, math.sqrt(2))
    sde = SimpleNamespace(
        noise_type="diagonal", sde_type="ito", f=lambda t, x: system.drift(x), g=lambda t, x: spread
    )
    times = dt * torch.arange(steps, device=device)
    ours = partial(system.simulate, steps, dt, batch, device=device)
    theirs, *seconds = medians(
        torch.no_grad()(lambda: torchsde.sdeint(sde, start, times, method="euler", dt=dt)),
        partial(ours, method="euler"),
        partial(ours, method="heun"),
        repeats=3,
    )
    for method, taken in zip(("euler", "heun"), seconds, strict=True):
        name = f"torchsde's Euler / {type(system).__name__} by {method}, {batch} × {steps} frames"
        show(name, theirs / taken, at_least=3, detail=f"{theirs:.3f} s, {taken:.3f} s")


def _stream(steps: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        BeadSpring().simulate_to(Path(folder) / "beads.npy", steps, 1e-3)

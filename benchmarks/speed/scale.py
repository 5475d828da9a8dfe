"""Time, memory and accuracy as the data grows past what memory holds. Writes 1.7 GB of files."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import torch

import torchep
from benchmarks.speed.timing import medians, peak_memory, show

DT, LONGEST = 1e-3, 10**8
BEADS = torchep.BeadSpring(2)


def run(device: torch.device) -> None:
    x = BEADS.simulate(10**7, DT, device=device)
    tracks = BEADS.simulate(100, DT, batch=10**5, device=device)
    stubs = BEADS.simulate(10, 0.01, batch=10**5, device=device)
    whole = BEADS.simulate(10**6, 0.01, device=device)
    calls = [partial(_estimate, data) for data in (x[:, : 10**6], x, tracks)]
    calls += [partial(_estimate, data, 0.01) for data in (whole, stubs)]
    short, long, many, single, shortest = medians(*calls, repeats=3, warm_up=False)
    show("10^7 frames / 10^6", long / short, at_most=12, detail=f"{long:.1f} s, {short:.1f} s")
    show("10^5 tracks of 10 frames / one track, dt = 0.01", shortest / single, at_most=2)
    show("10^5 tracks of 100 frames / one track, dt = 0.001", many / long, at_most=2)
    del x, tracks, calls

    with TemporaryDirectory() as folder:
        npy, hdf5 = Path(folder, "long.npy"), Path(folder, "long.h5")
        show("simulating 10^8 frames to disk", peak_memory(_simulate, npy) / 1e9, unit="GB")
        with h5py.File(hdf5, "w") as file:
            file["x"] = np.load(npy, mmap_mode="r")[0]
        np.save(tenth := Path(folder, "tenth.npy"), np.load(npy, mmap_mode="r")[0, : LONGEST // 10])
        calls = [partial(_estimate, torchep.read(path), device=device) for path in (tenth, npy)]
        rate = calls[1]().entropy_production
        long, longest = medians(*calls, repeats=3, warm_up=False)
        show("10^8 mapped frames / 10^7", longest / long, at_most=12, detail=f"{longest:.0f} s")
        misfit = abs(rate.value - BEADS.entropy_production) / rate.stderr
        detail = f"{rate.value:.4f} ± {rate.stderr:.4f}"
        show("10^8 frames, error in standard errors", misfit, at_most=3, unit="", detail=detail)
        show("10^8 frames, rounding in the summed current", _rounding(npy), at_most=1e-6, unit="")
        for path in (npy, hdf5):
            added = peak_memory(_from_file, path, str(device)) / 1e9
            show(f"10^8 frames from {path.suffix}, all defaults", added, at_most=1, unit="GB")


def _estimate(x: object, dt: float = DT, device: torch.device | None = None) -> torchep.Report:
    return torchep.estimate(x, dt, kernel=False, device=device, progress=False)


def _simulate(path: Path) -> None:
    BEADS.simulate_to(path, LONGEST, DT)


def _from_file(path: Path, device: str) -> None:
    torchep.estimate(torchep.read(path), DT, device=device, progress=False)


def _rounding(path: Path) -> float:
    """The relative difference of the force's total current from a float64 sum."""
    force, x = BEADS.force(), np.load(path, mmap_mode="r")[0]
    total = torchep.apply(force, x, DT, progress=False).curves.accumulated.y[-1]
    pieces = (x[start : start + 10**6 + 1].astype(np.float64) for start in range(0, len(x), 10**6))
    return abs(total / sum(float(torchep.step_currents(force, p).sum()) for p in pieces) - 1)

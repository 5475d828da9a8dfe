"""Small seeded recordings that between them take every path of every method.

``against`` compares two versions of torchep on them, and ``constants`` two values of a constant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch

import torchep
from benchmarks.accuracy import cases as diffusing
from benchmarks.accuracy import driven, harder, memory


@dataclass(frozen=True)
class Recording:
    """``draw`` maps a seed to the data. ``options`` are those of ``estimate``, as plain values."""

    draw: Callable[[int], Any]
    dt: float
    options: dict[str, Any] = field(default_factory=dict)


def _positions(case: diffusing.Case, frames: int, tracks: int = 1, **options: Any) -> Recording:
    case = replace(case, frames=frames, tracks=tracks)
    return Recording(case.draw, case.dt, {"period": case.system.period} | case.options | options)


def _series(case: memory.Case, frames: int, tracks: int = 1) -> Recording:
    case = replace(case, frames=frames, tracks=tracks)
    options = {"period": case.system.period} | case.options
    return Recording(lambda seed: torch.as_tensor(case.draw(seed)[0].copy()), case.dt, options)


def _repeats(case: driven.Case, frames: int, tracks: int, **options: Any) -> Recording:
    case = replace(case, frames=frames, tracks=tracks)
    when = {"cycle": case.cycle} if case.cycle else {"time_resolved": True}
    return Recording(case.draw, case.dt, when | options)


def _ratchet(seed: int) -> torch.Tensor:
    return torchep.FlashingRatchet().simulate(200_000, 0.02, seed=seed).long()


def _spins(seed: int, sequential: bool) -> torch.Tensor:
    system = torchep.KineticIsing(40, sequential=sequential)
    return system.simulate(250 * (1 + 19 * sequential), 1, 20, seed)


def _hidden_loop(seed: int) -> torch.Tensor:
    """A driven ring of six states, of which pairs look alike."""
    steps = torch.rand(30_000, generator=torch.Generator().manual_seed(seed))
    return ((steps < 0.3).long() - (steps > 0.9).long()).cumsum(0) % 6 // 2


def _lorenz_ring(seed: int) -> torch.Tensor:
    """Lorenz-96 on a ring of sites, whose products of far neighbours only a network follows."""
    z = torch.randn(2000, 128, generator=torch.Generator().manual_seed(seed)) * 0.04**0.5
    for now, before in zip(z[1:], z, strict=False):
        force = (before.roll(-1) - before.roll(2)) * before.roll(1) - before + 1
        now += before + 0.01 * force
    return z[None, 500:, None]


def recordings() -> dict[str, Recording]:
    one, series, timed = diffusing.cases(), memory.cases(), driven.cases()
    beads, coarse = one["2 beads"], replace(one["2 beads"], dt=0.01)
    pixels = replace(beads, camera=lambda x, _: (x / 1.5).round())
    sheared = diffusing.Case(diffusing.beads(3, 0.1), 0, 0.005, 0, camera=harder.sheared)
    ring = {"layout": "grid", "period": 128, "field": "mlp", "folds": 2}
    swirling = driven.Case(torchep.Swirl(), 0, 0, 0.01)
    return {
        "2 beads": _positions(beads, 400_000),
        "5 beads": _positions(replace(one["5 beads"], dt=0.01), 200_000),
        "5 beads, 3 components": _positions(replace(one["5 beads"], dt=0.01), 10**5, components=3),
        "noise": _positions(one["2 beads, noise"], 60_000),
        "blur": _positions(one["2 beads, blur"], 60_000),
        "pixels": _positions(pixels, 300_000),
        "short tracks": _positions(one["2 beads, short tracks"], 10, 6000),
        "far apart": _positions(replace(beads, dt=1.5), 20_000),
        "equilibrium": _positions(one["equilibrium"], 30_000),
        "window": _positions(coarse, 100_000, window=1.0),
        "swirl": _positions(one["swirl"], 2000, 100),
        "swirl, noise": _positions(one["swirl, noise"], 1000, 100),
        "ring": _positions(one["steep ring"], 3000, 30),
        "warped": _positions(replace(one["2 beads, warped"], dt=0.003), 300_000),
        "cells": _positions(one["cells, little data"], 3000, 30, folds=2),
        "sheared": _positions(sheared, 200_000, folds=2),
        "Lightning": _positions(one["swirl"], 1000, 100, field="mlp", folds=2),
        "inertia": _series(series["trap, every 0.2"], 100_000),
        "filter": _series(series["digital filter 1"], 100_000),
        "correlated noise": _series(series["noise correlated by 0.5"], 100_000),
        "inertial ring": _series(series["inertial ring"], 2000, 30),
        "states": Recording(_ratchet, 0.02, {"dynamics": "discrete"}),
        "hidden states": Recording(_hidden_loop, 1.0, {"dynamics": "discrete"}),
        "spins": Recording(lambda seed: _spins(seed, False), 1.0, {"layout": "raster"}),
        "hidden spins": Recording(lambda seed: _spins(seed, True)[..., :32], 1.0),
        "quench": _repeats(timed["Quench, noise of half a step"], 100, 2000),
        "heated": _repeats(timed["Temperature jumps fivefold"], 100, 1000),
        "cycle": _repeats(timed["Shaken trap"], 200_000, 1),
        "erasure": _repeats(timed["Erasure"], 251, 1000),
        "repeats, network": _repeats(swirling, 40, 2000, field="mlp", folds=2),
        "grid": _positions(one["two fields, small"], 4000),
        "grid, camera": _positions(one["two fields, camera"], 1500),
        "grid, network": Recording(_lorenz_ring, 0.01, ring),
        "particles": _positions(one["odd particles, small"], 1000),
        "movie": _positions(one["movie, bleaching"], 20_000),
    }


def _rocked_well(seed: int, cycles: int = 750, frames: int = 400) -> torch.Tensor:
    """Cycles of U = 2 (x² − 1)² − 3x sin(ωt), every 0.01, after one cycle to settle."""
    generator, x, path = torch.Generator().manual_seed(seed), -torch.ones(cycles), []
    for step in range(4 * frames):
        path += [x] * (step % 2 == 0 and step >= 2 * frames)
        force = 3 * math.sin(math.pi * step / frames) - 8 * x * (x * x - 1)
        x = x + 0.005 * force + 0.1 * torch.randn(cycles, generator=generator)
    return torch.stack(path, 1)[..., None]


def _regions(seed: int, subjects: int) -> torch.Tensor:
    """Wide, short and coarsely sampled, with heavy tails and unlike subjects, as a scan is."""
    generator = torch.Generator().manual_seed(seed)
    sources = diffusing.beads(12, 0.1).simulate(1200, 0.5, subjects, seed)
    x = sources @ torch.randn(subjects, 12, 94, generator=generator) / 30
    x = x + torch.randn(x.shape, generator=generator)
    return x * (0.3 * torch.randn(subjects, 1200, 1, generator=generator)).exp()


def ordinary() -> dict[str, Recording]:
    """What a laboratory has: up to 10⁶ numbers, and no option but those that say what they are."""
    one, series, timed, small = diffusing.cases(), memory.cases(), driven.cases(), recordings()

    def chain(count: int, frames: int, dt: float, camera: Any = None) -> Recording:
        case = diffusing.Case(diffusing.beads(count, 0.1), 0, dt, 0, camera=camera)
        return _positions(case, frames)

    oscillator = replace(series["quartic trap"], camera=lambda x, _: x[..., :1], truth=0.0)
    oscillator = replace(oscillator, options={"period": None})
    kept = ("short tracks", "pixels", "filter", "states", "hidden states", "erasure", "particles")
    return {name: small[name] for name in kept} | {
        "2 beads, short": chain(2, 2000, 0.05),
        "5 beads": chain(5, 200_000, 0.01),
        "32 beads": chain(32, 30_000, 0.05),
        "128 beads": chain(128, 7800, 0.05),
        "4 curved beads": chain(4, 250_000, 0.005, harder.sheared),
        "8 binary columns": chain(8, 125_000, 0.05, lambda x, _: (x > 0).float()),
        "4 wide subjects": Recording(lambda seed: _regions(seed, 4), 0.5),
        "7 wide subjects": Recording(lambda seed: _regions(seed, 7), 0.5),
        "swirl": _positions(one["swirl"], 2500, 200),
        "2 beads, warped": _positions(one["2 beads, warped"], 500_000),
        "steep ring": _positions(one["steep ring"], 10_000, 100),
        "cells": _positions(one["cells, little data"], 5000, 66),
        "needle": _positions(one["needle"], 5000, 20),
        "Lorenz-96": _positions(one["Lorenz-96"], 2500, 50),
        "inertia": _series(series["trap, every 0.2"], 500_000),
        "inertial ring": _series(series["inertial ring"], 5000, 100),
        "quartic trap": _series(replace(series["quartic trap"], truth=0.0), 5000, 100),
        "one coordinate of an oscillator": _series(oscillator, 10_000, 100),
        "quench": _repeats(timed["Quench, noise of half a step"], 100, 10_000),
        "shaken trap": _repeats(timed["Shaken trap"], 10**6, 1),
        "rocked double well": Recording(_rocked_well, 0.01, {"cycle": 4.0}),
        "grid": _positions(one["two fields"], 3900),
        "movie": _positions(one["movie, bleaching"], 5000),
    }


def faulty() -> dict[str, Recording]:
    """Recordings that each get a warning, and that lie near enough to its threshold to move it."""

    def beads(change: Callable[[Any], Any], dt: float = 0.02, **options: Any) -> Recording:
        return Recording(
            lambda seed: change(torchep.BeadSpring().simulate(4000, dt, 8, seed)), dt, options
        )

    time, track = torch.linspace(0, 1, 4000)[:, None], torch.arange(8.0)[:, None, None]
    hum = torch.sin(5000 * time + torch.tensor([0.0, 1.5]))
    glitches = 60.0 * (torch.arange(4000)[:, None] % 500 == 7)
    return {
        "drifting": beads(lambda x: x + 100 * time),
        "growing": beads(lambda x: x * (1 + time / 4)),
        "separate traps": beads(lambda x: x + 5 * track),
        "unlike tracks": beads(lambda x: x * (1 + track / 8)),
        "glitches": beads(lambda x: x + glitches),
        "coarse": beads(lambda x: x, 0.2),
        "smoothed": beads(lambda x: x.unfold(1, 3, 1).mean(-1), dynamics="overdamped"),
        "hum": beads(lambda x: x + hum / 2, dynamics="general"),
    }


def figures(report: Any) -> dict[str, Any]:
    """Return what a user would take from a ``report``, as plain values."""
    rate = report.entropy_production
    low, high = rate.ci95 or (math.nan, math.nan)
    return {
        "value": math.nan if rate.value is None else rate.value,
        "stderr": math.nan if rate.stderr is None else rate.stderr,
        "low": low,
        "high": high,
        "p_value": report.p_value,
        "bound": report.tur_bound.value,
        "kernel": report.kernel_temporal.value,
        "verdict": report.verdict,
        "warnings": sorted(warning.code for warning in report.warnings),
        "dynamics": report.settings["dynamics"],
    }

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


def _states(frames: int, dt: float, merge: int) -> Recording:
    def draw(seed: int) -> torch.Tensor:
        return torchep.FlashingRatchet().simulate(frames, dt, seed=seed).long() % merge

    return Recording(draw, dt, {"dynamics": "discrete"})


def _steep_field(seed: int) -> torch.Tensor:
    """A ring of uncoupled swirls, whose current no low polynomial of a site follows."""
    x = torchep.Swirl().simulate(1500, 0.005, 64, seed)
    return x.permute(1, 2, 0)[None].contiguous()


def recordings() -> dict[str, Recording]:
    one, series, timed = diffusing.cases(), memory.cases(), driven.cases()
    beads, coarse = one["2 beads"], replace(one["2 beads"], dt=0.01)
    pixels = replace(beads, camera=lambda x, _: (x / 1.5).round())
    sheared = diffusing.Case(diffusing.beads(3, 0.1), 0, 0.005, 0, camera=harder.sheared)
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
        "states": _states(200_000, 0.02, 6),
        "hidden states": _states(200_000, 0.05, 3),
        "quench": _repeats(timed["Quench, noise of half a step"], 100, 2000),
        "heated": _repeats(timed["Temperature jumps fivefold"], 100, 1000),
        "cycle": _repeats(timed["Shaken trap"], 200_000, 1),
        "erasure": _repeats(timed["Erasure"], 251, 1000),
        "repeats, network": _repeats(swirling, 40, 2000, field="mlp", folds=2),
        "grid": _positions(one["two fields, small"], 4000),
        "grid, camera": _positions(one["two fields, camera"], 1500),
        "grid, network": Recording(_steep_field, 0.005, {"layout": "grid", "folds": 2}),
        "particles": _positions(one["odd particles, small"], 1000),
        "movie": _positions(one["movie, bleaching"], 20_000),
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

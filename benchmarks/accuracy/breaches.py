"""Named recordings that each break an assumption, and what the default call says of them.

python -m benchmarks.accuracy.breaches [NAME ...] [--first-seed 0] [--seeds 5]

``broken`` draws the same kinds with random parameters.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import signal

import torchep
from benchmarks.accuracy import broken

FRAMES, TURN = 2 * 10**5, 2 * np.pi
ANGLE = {"period": TURN}


class Case(NamedTuple):
    x: np.ndarray
    dt: float
    rate: float
    options: dict[str, Any] = {}  # noqa: RUF012


def rotor(random: Generator, wells: int, frames: int = FRAMES) -> Case:
    phase, rate = broken.washboard(random, 1 / np.pi, 2, frames, 1)
    return Case(phase / wells % TURN, 1, rate, ANGLE)


def stepper(random: Generator, wrapped: bool, frames: int = 3 * 10**5) -> Case:
    x = broken.walk(random, 20, 2, frames, 0.005) * TURN / 26 + random.normal(0, 0.05, frames)
    return Case(
        x % TURN if wrapped else x, 0.005, broken.walk_rate(20, 2), ANGLE if wrapped else {}
    )


def washboard(random: Generator, frames: int = FRAMES) -> Case:
    x, rate = broken.washboard(random, 2, 3, frames, 0.01)
    return Case(x, 0.01, rate)


def enzymes(random: Generator, frames: int = FRAMES) -> Case:
    x, rate = broken.counts(random, 100, 0.1, frames, 0.01)
    return Case(x, 0.01, rate)


def ring(random: Generator, frames: int = FRAMES) -> Case:
    x = broken.walk(random, 20, 2, frames, 0.001) % 3
    return Case(x, 0.001, broken.walk_rate(20, 2), {"dynamics": "discrete"})


def _levels(random: Generator, heights: list[float], rate: float, frames: int) -> np.ndarray:
    """Hop between ``heights`` at a ``rate`` per frame each way, behind a filter of one frame."""
    sites = broken.walk(random, rate, rate, frames * broken.SUBSTEPS, 1 / broken.SUBSTEPS)
    x = broken.low_pass(np.array(heights)[sites % len(heights)], 1)
    return x + random.normal(0, 0.03, frames)


def hopper(random: Generator, frames: int = FRAMES) -> Case:
    return Case(_levels(random, [0.0, 1.0], 0.01, frames), 0.001, 0)


def levels(random: Generator, frames: int = FRAMES) -> Case:
    x = _levels(random, heights := [0, 0.3, 1], 0.01, frames)
    return Case(np.abs(x[:, None] - heights).argmin(1), 0.01, 0, {"dynamics": "discrete"})


def filters(random: Generator, frames: int = FRAMES) -> Case:
    noise = np.array([[1, 0.5], [0.5, 1]])
    x = broken.linear_path(random, -noise, noise, frames * broken.SUBSTEPS, 0.001)
    return Case(np.transpose(list(map(broken.low_pass, x.T, (0.3, 0.4)))), 0.01, 0)


def shutter(random: Generator, frames: int = 6000, size: int = 24) -> Case:
    """Three spots diffuse in traps, and a frame's rows are read one after another."""
    paths = broken.linear_path(random, -np.eye(6), 2 * np.eye(6), frames * size, 0.05 / size)
    centres = paths.reshape(frames, size, 3, 2) + random.uniform(7, size - 7, (3, 2))
    places = np.arange(size)
    rows = np.exp(-((places[:, None] - centres[..., 0]) ** 2) / 8)
    columns = np.exp(-((places - centres[..., 1:]) ** 2) / 8)
    movie = np.einsum("trs,trsc->trc", rows, columns) + random.normal(0, 0.02, (frames, size, size))
    return Case(movie[None, :, None], 0.05, 0, {"layout": "grid", "components": 6})


def rhythm(random: Generator, frames: int = 2000) -> Case:
    """Eight mixed channels of reversible Gaussian noise, whose power lies in a narrow band."""
    band = [1, -2 * 0.985 * math.cos(TURN * 0.04), 0.985**2]
    lines = signal.lfilter([1], band, random.normal(size=(8, frames + 1000)))[:, 1000:]
    x = random.normal(size=(8, 8)) @ lines + random.normal(size=(8, frames))
    return Case(x.T, 0.01, 0)


def _particles(random: Generator, speed: float, push: np.ndarray, frames: int) -> Case:
    """Simulate soft particles that swim at a ``speed``. Particle j repels i by ``push[i, j]``."""
    box, dt, count = 10, 0.002, len(push)
    x, angle, heat = random.uniform(0, box, (count, 2)), random.uniform(0, TURN, count), 0.0
    path = np.empty((frames + 500, count, 2))
    for frame in range(len(path)):
        apart = (x[:, None] - x + box / 2) % box - box / 2
        overlap = push * np.exp(-2 * np.square(apart).sum(-1))
        force = (overlap[..., None] * apart).sum(1) + speed * np.c_[np.cos(angle), np.sin(angle)]
        # The heat is ⟨F² + div F⟩, in which a particle does not push itself.
        slope = (overlap * (2 - 4 * np.square(apart).sum(-1))).sum() - 2 * push.trace()
        heat += (np.square(force).sum() + slope) * (frame >= 500)
        path[frame] = x = x + force * dt + random.normal(0, math.sqrt(2 * dt), x.shape)
        angle = angle + random.normal(0, math.sqrt(2 * dt), count)
    driven = speed > 0 or (push != push.T).any()
    options = {"layout": "particles", "period": box}
    return Case(path[None, 500:] % box, dt, heat / frames * driven, options)


def swimmers(random: Generator, speed: float = 5, frames: int = 5000) -> Case:
    return _particles(random, speed, np.full((50, 50), 20.0), frames)


def species(random: Generator, frames: int = 5000) -> Case:
    kind = np.arange(50) % 2
    return _particles(random, 0, 10.0 + 9 * (kind[:, None] - kind), frames)


CASES: dict[str, Callable[[Generator], Case]] = {
    **{f"rotor, {wells} wells": partial(rotor, wells=wells) for wells in (26, 8, 3)},
    "stepper": partial(stepper, wrapped=True),
    "stepper, unwrapped": partial(stepper, wrapped=False),
    "washboard, unwrapped": washboard,
    "enzyme counts": enzymes,
    "ring of states": ring,
    "swimmers": swimmers,
    "unlabelled species": species,
    "passive particles": partial(swimmers, speed=0),
    "filtered hopper": hopper,
    "filtered levels": levels,
    "unequal filters": filters,
    "rolling shutter": shutter,
    "narrow band": rhythm,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.breaches")
    parser.add_argument("names", nargs="*", help="parts of the cases' names; by default all")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("| Recording | S | Verdict | Interval | p | Method | Warnings |\n" + "|---" * 7 + "|")
    for name in (n for n in CASES if any(part in n for part in arguments.names or [""])):
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            x, dt, rate, options = CASES[name](np.random.default_rng(seed))
            report = torchep.estimate(x, dt, kernel=False, progress=False, **options)
            low, high = report.entropy_production.ci95 or (np.nan, np.nan)
            method = report.settings.get("headline", report.settings["dynamics"])
            codes = ", ".join(warning.code for warning in report.warnings)
            print(
                f"| {name} | {rate:.4g} | {report.verdict} | {low:.4g} to {high:.4g} | "
                f"{report.p_value:.2g} | {method} | {codes} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""Active particles with their headings: the accuracy, and how the cost grows."""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

import torchep

FRAMES, DT, COUNT = 10_000, 0.005, 50
# The (frames, particle, 3) values, the time between frames, the side of the box, and the true rate.
Recording = tuple[Any, float, float, float]


def built_in(seed: int, frames: int = FRAMES, **parameters: Any) -> Recording:
    system = torchep.ActiveParticles(**parameters)
    return (
        system.simulate(frames, DT, seed=seed)[0],
        DT,
        system.period[0],
        system.entropy_production,
    )


def simulated(
    seed: int,
    push: Callable[[np.ndarray], np.ndarray],
    density: float,
    speed: float,
    rotation: float = 1.0,
    alignment: float = 0.0,
    dt: float = DT,
    steps: int = 5,
    frames: int = FRAMES,
) -> Recording:
    """Simulate with none of torchep's code, in so many Euler ``steps`` for each frame.

    Particles at the distance r repel with the force r ``push(r)``, and turn towards each other's
    heading. The rate is the heat: the work of the swimming, and the torques' over D_r.
    """
    random, side, h = np.random.default_rng(seed), np.sqrt(COUNT / density), dt / steps
    z, angles = side * random.random((COUNT, 2)) @ [1, 1j], 2 * np.pi * random.random(COUNT)
    x, rates, others = [], [], 1 - np.eye(COUNT)
    for step in range((frames + frames // 10) * steps):
        r, e = z[:, None] - z, np.exp(1j * angles)
        r -= side * np.round(r / side)
        distance = np.abs(r) + np.eye(COUNT)
        drift, pull = speed * e + (push(distance) * r).sum(1), np.zeros(COUNT, complex)
        if alignment:
            pull = alignment * (others * np.exp(-(distance**2) / 2)) @ e * e.conj()
        if step % steps == 0:
            x.append(np.c_[z.real, z.imag, angles])
            # A torque τ has the mean current τ² + D_r ∂τ/∂θ.
            turning = pull.imag**2 / rotation - pull.real
            rates.append((speed * (drift * e.conj()).real + turning).sum())
        kicks = np.sqrt(2 * h) * random.normal(size=(3, COUNT))
        z = z + h * drift + kicks[0] + 1j * kicks[1]
        angles = angles + h * pull.imag + np.sqrt(rotation) * kicks[2]
    return np.array(x[-frames:]), dt, side, float(np.mean(rates[-frames:]))


def mistracked(seed: int, delay: int = 0, window: int = 1, noise: float = 0.0) -> Recording:
    """Free swimmers whose headings are so many frames late, averaged over a window, or noisy."""
    x, *rest = built_in(seed, repulsion=0)
    x = x.double().numpy()
    angles = uniform_filter1d(np.unwrap(x[..., 2], axis=0), window, axis=0)
    angles += noise * np.random.default_rng(seed).normal(size=angles.shape)
    x[..., 2], edge = np.roll(angles, delay, 0) % (2 * np.pi), abs(delay) + window
    return x[edge:-edge], *rest


def _soft(r: np.ndarray) -> np.ndarray:
    return 20 * np.exp(-(r**2) / 2)


def _discs(r: np.ndarray) -> np.ndarray:
    return 100 * np.maximum(1 / r - 1, 0)


CASES: dict[str, Callable[[int], Recording]] = {
    "free": partial(built_in, repulsion=0),
    "repelling": partial(simulated, push=_soft, density=0.05, speed=4),
    "passive": partial(built_in, speed=0),
    "chiral": partial(built_in, torque=3),
    "aligning": partial(simulated, push=_soft, density=0.05, speed=4, alignment=10),
    "discs": partial(simulated, push=_discs, density=0.4, speed=8, rotation=3, dt=0.002),
    "crowded": partial(built_in, density=0.2),
    "late": partial(mistracked, delay=40),
    "early": partial(mistracked, delay=-10),
    "smoothed": partial(mistracked, window=11),
    "noisy": partial(mistracked, noise=0.3),
}


def estimate(x: Any, dt: float, side: float) -> torchep.Report:
    data = torchep.read(x[..., :2], dt=dt, layout="particles", headings=x[..., 2])
    return torchep.estimate(data, period=side, progress=False)


def accuracy(name: str, seeds: range) -> None:
    rows, notes = [], Counter[str]()
    for seed in seeds:
        *recording, truth = CASES[name](seed)
        report = estimate(*recording)
        rate = report.entropy_production
        covered = rate.ci95[0] <= truth <= rate.ci95[1]
        rows.append([truth, rate.value / (truth or 1), covered, report.p_value < 0.05])
        notes.update([report.verdict, *(warning.code for warning in report.warnings)])
    (truth, mean, covered, detected), errors = np.mean(rows, 0), np.std(rows, 0, ddof=1)
    errors /= np.sqrt(len(rows))
    print(
        f"{name}: S = {truth:.1f} ± {errors[0]:.1f}, found {mean:.3f} ± {errors[1]:.3f}"
        f"{' S' * bool(truth)}, covered {covered:.0%}, p < 0.05 {detected:.0%}, {dict(notes)}",
        flush=True,
    )


def cost(seeds: range) -> None:
    """The processor time for 1,000 frames of repelling particles."""
    for count in (100, 300, 1000):
        seconds = []
        for seed in seeds:
            system = torchep.ActiveParticles(count)
            x, start = system.simulate(1000, DT, seed=seed), time.process_time()
            estimate(x, DT, system.period[0])
            seconds.append(time.process_time() - start)
        print(f"{count} particles: {np.mean(seconds):.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy.active", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"by default all of: {', '.join(CASES)}, cost")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=2000)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for name in arguments.studies or [*CASES, "cost"]:
        if name == "cost":
            cost(seeds)
        else:
            accuracy(name, seeds)


if __name__ == "__main__":
    main()

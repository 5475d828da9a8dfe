"""The accuracy study for data with memory: inertia, filters, hidden coordinates and bad cameras."""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter

import torchep
from benchmarks.accuracy import sfi
from torchep.exact import divergence_rate

HEADER = ("Case", "Runs", "Mean / truth", "Covered", "p < 0.05", "Seconds", "Method and verdict")
BEADS, STILL = torchep.BeadSpring(), torchep.BeadSpring(t_cold=250.0)
TURN, TEMPERATURE = 0.5, 0.25
Camera = Callable[[np.ndarray, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Case:
    """``truth`` is the rate, or a function of the data that gives it. By default the system's."""

    system: Any
    frames: int
    dt: float
    seeds: int = 5
    tracks: int = 1
    subframes: int = 1
    camera: Camera | None = None
    truth: float | Callable[[np.ndarray], float] | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def draw(self, seed: int) -> tuple[np.ndarray, float]:
        """(tracks, frames, dim) positions, and their true rate."""
        steps, dt = self.frames * self.subframes, self.dt / self.subframes
        x = self.system.simulate(steps, dt, self.tracks, seed).numpy()
        truth = self.system.entropy_production if self.truth is None else self.truth
        seen = self.camera(x, np.random.default_rng(seed)) if self.camera else x
        return seen[:, :: self.subframes], truth(x) if callable(truth) else truth


def trap(turn: float = TURN) -> Any:
    return torchep.InertialLinearSystem([[-1, -turn], [turn, -1]], TEMPERATURE)


def quartic(turn: float = TURN) -> Any:
    """The force −|x|² x + turn · R x, with unit mass and friction."""

    def force(x: torch.Tensor) -> torch.Tensor:
        return turn * x.flip(-1) * x.new_tensor([-1, 1]) - x * x.square().sum(-1, keepdim=True)

    return torchep.InertialLangevinSystem(force, 2, TEMPERATURE, burn_in=30, max_step=0.025)


def quartic_rate(x: np.ndarray) -> float:
    """The power is turn · ⟨x × v⟩, and the balance of torques makes ⟨x × v⟩ = turn · ⟨|x|²⟩."""
    return TURN**2 * float(np.square(x, dtype=float).sum(-1).mean()) / TEMPERATURE


def low_pass(frames: float) -> Camera:
    """A first-order filter with a time constant of so many simulated ``frames``."""
    kept = np.exp(-1 / frames)
    return lambda x, _: lfilter([1 - kept], [1, -kept], x, axis=1)[:, int(20 * frames) :]


def noise(correlation: float = 0.0, missing: float = 0.0) -> Camera:
    """Noise as large as one step, with this ``correlation`` between frames, and lost frames."""

    def camera(x: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        white = generator.normal(size=x.shape) * np.diff(x, axis=1).std((0, 1))
        seen = x + lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=1)
        seen[generator.random(x.shape[:2]) < missing] = np.nan
        return seen

    return camera


def wander(x: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A stage that moves by twice the spread of the positions, and forgets in 10,000 frames."""
    kept = np.exp(-1e-4)
    path = lfilter([np.sqrt(1 - kept**2)], [1, -kept], generator.normal(size=x.shape), axis=1)
    return x + 2 * x.std((0, 1)) * path


def cases() -> dict[str, Case]:
    general = {"dynamics": "general"}
    found = {f"trap, every {dt}": Case(trap(), 10**6, dt) for dt in (0.01, 0.1, 0.2, 0.4, 0.8)}
    found["inertial ring"] = Case(torchep.InertialRing(), 5000, 0.1, tracks=100)
    found["quartic trap"] = Case(quartic(), 5000, 0.1, tracks=100, truth=quartic_rate)
    for frames in (0.3, 0.5, 1, 3):
        found[f"digital filter {frames}"] = Case(BEADS, 10**6, 0.01, camera=low_pass(frames))
        analogue = {"subframes": 10, "camera": low_pass(10 * frames)}
        found[f"analogue filter {frames}"] = Case(BEADS, 500_000, 0.01, **analogue)
    for pair in ((0, 4), (1, 3)):
        seen = torchep.Observed(torchep.BeadSpring(beads=5), pair)
        name, truth = f"beads {pair[0] + 1} and {pair[1] + 1}", divergence_rate(seen, 0.05)
        found[name] = Case(seen, 2 * 10**6, 0.05, truth=truth, options=general)
    # One hidden bead that drags on two observed ones is a viscoelastic bath.
    elastic = torchep.Observed(torchep.BeadSpring(3, t_cold=250.0, friction=[1, 5, 1]), [0, 2])
    hidden = torchep.Observed(torchep.BeadSpring(beads=3), [0, 2])
    many = {"frames": 20_000, "seeds": 200}
    return found | {
        "noise, half missing": Case(BEADS, 10**6, 0.01, camera=noise(missing=0.5)),
        "noise correlated by 0.5": Case(BEADS, 500_000, 0.01, camera=noise(0.5)),
        "noise correlated by 0.9": Case(BEADS, 500_000, 0.01, camera=noise(0.9)),
        "wandering stage": Case(BEADS, 500_000, 0.01, camera=wander),
        "clean beads": Case(BEADS, dt=0.02, **many),
        "coverage, trap": Case(trap(), dt=0.2, truth=divergence_rate(trap(), 0.2), **many),
        "coverage, filter": Case(
            BEADS, dt=0.02, camera=low_pass(1), truth=divergence_rate(BEADS, 0.02), **many
        ),
        "coverage, hidden": Case(
            hidden, dt=0.2, truth=divergence_rate(hidden, 0.2), options=general, **many
        ),
        "equilibrium, inertial": Case(trap(0.0), dt=0.1, **many),
        "equilibrium, viscoelastic": Case(elastic, dt=0.1, truth=0.0, options=general, **many),
        "equilibrium, filter": Case(STILL, dt=0.02, camera=low_pass(3), truth=0.0, **many),
        "equilibrium, quartic": Case(quartic(0.0), 1000, 0.1, tracks=50, truth=0.0),
    }


def run(case: Case, seed: int, peer_order: int | None) -> tuple[list[float], str]:
    """The truth, the value, its interval, the p-value and the time; and the method and verdict."""
    x, truth = case.draw(seed)
    start = time.process_time()
    if peer_order:
        value, error = sfi.underdamped_entropy_production(x, case.dt, peer_order)
        figures, words = [value, value - 1.96 * error, value + 1.96 * error, np.nan], "peer"
    else:
        options = {"period": case.system.period} | case.options
        report = torchep.estimate(x, case.dt, kernel=False, progress=False, **options)
        rate, settings = report.entropy_production, report.settings
        figures = [rate.value, *(rate.ci95 or (None, None)), report.p_value]
        codes = [warning.code for warning in report.warnings]
        words = " ".join([settings.get("model", settings["dynamics"]), report.verdict, *codes])
    return [truth, *figures, time.process_time() - start], words


def row(name: str, runs: list[tuple[list[float], str]]) -> list[str]:
    truth, value, low, high, p_value, seconds = np.array([r for r, _ in runs], dtype=float).T
    ratio = value / np.where(truth > 0, truth, np.nan)
    error = ratio.std() / np.sqrt(max(len(runs) - 1, 1))
    return [
        name,
        str(len(runs)),
        f"{ratio.mean():.3f} ± {error:.3f}" * bool(truth.all()),
        f"{np.mean((low <= truth) & (truth <= high)):.1%}",
        "" if np.isnan(p_value).all() else f"{np.mean(p_value < 0.05):.1%}",
        f"{np.median(seconds):.2g}",
        "; ".join(f"{words} {n}" for words, n in Counter(w for _, w in runs).most_common(3)),
    ]


def main(study: dict[str, Case], module: str = "memory", about: str = __doc__) -> None:
    parser = argparse.ArgumentParser(f"python -m benchmarks.accuracy.{module}", description=about)
    parser.add_argument("cases", nargs="*", help="the beginnings of names; by default all cases")
    parser.add_argument("--seeds", type=int, help="at most this many runs of each case")
    parser.add_argument("--frames", type=int, help="at most this many frames in each track")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument(
        "--peer", type=int, metavar="DEGREE", help="run StochasticForceInference, with this basis"
    )
    arguments = parser.parse_args()
    print(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    for name, case in study.items():
        if name.startswith(tuple(arguments.cases) or ""):
            count = min(arguments.seeds or case.seeds, case.seeds)
            cut = replace(case, frames=min(arguments.frames or case.frames, case.frames))
            runs = [run(cut, arguments.first_seed + i, arguments.peer) for i in range(count)]
            print(f"| {' | '.join(row(name, runs))} |", flush=True)


if __name__ == "__main__":
    main(cases())

"""The accuracy study for coordinates that change sign with time, with and without their parity."""

from dataclasses import replace

import numpy as np

import torchep
from benchmarks.accuracy.memory import TEMPERATURE, TURN, Case, main, quartic, quartic_rate

# dx = (f − x) dt + √2 dW and df = −2f dt + 4 dW′.
PAIR = torchep.LinearSystem([[-1, 1], [0, -2]], [1, 8])
ODD = {"parity": [1, 1, -1, -1], "period": None}


def trap(turn: float = TURN) -> torchep.InertialLinearSystem:
    return torchep.InertialLinearSystem([[-1, -turn], [turn, -1]], TEMPERATURE, velocities=True)


def with_velocities(case: Case, subframes: int) -> Case:
    """Add the velocities to a simulation of positions, from so many ``subframes`` of a frame."""

    def camera(x: np.ndarray, _: np.random.Generator) -> np.ndarray:
        path = np.unwrap(x.astype(float), axis=1) if any(case.system.period) else x.astype(float)
        return np.concatenate([x, np.gradient(path, case.dt / subframes, axis=1)], -1)[:, 1:-1]

    return replace(case, camera=camera, subframes=subframes)


def cases() -> dict[str, Case]:
    found = {}
    for dt in (0.05, 0.4):
        found[f"trap, every {dt}"] = Case(trap(), 10**6, dt, options=ODD)
        found[f"equilibrium, every {dt}"] = Case(trap(0.0), 20_000, dt, seeds=200, options=ODD)
        found[f"coverage, every {dt}"] = Case(trap(), 20_000, dt, seeds=100, options=ODD)
    found["pair, f even"] = Case(PAIR, 2 * 10**6, 0.01, options={"dynamics": "general"})
    found["pair, f odd"] = Case(PAIR, 2 * 10**6, 0.01, truth=4 / 3, options={"parity": [1, -1]})
    angle = {"parity": [1, -1], "period": [2 * np.pi, None]}
    nonlinear = {
        "quartic trap": Case(quartic(), 1000, 0.2, tracks=100, truth=quartic_rate, options=ODD),
        "quartic, equilibrium": Case(quartic(0.0), 500, 0.2, tracks=100, truth=0.0, options=ODD),
        "ring": Case(torchep.InertialRing(), 1000, 0.2, tracks=100, options=angle),
    }
    found |= {name: with_velocities(case, 8) for name, case in nonlinear.items()}
    for dt in (0.01, 0.4, 2):
        found[f"no parity, every {dt}"] = Case(trap(0.0), 20_000, dt, seeds=20)
    plain = {"period": None, "fit": "closed_form"}
    found["no parity, quartic"] = replace(found["quartic, equilibrium"], options=plain)
    beads = Case(torchep.BeadSpring(t_cold=250.0), 20_000, 0.02, options={"period": None})
    found["no parity, differences"] = with_velocities(beads, 1)
    turning = torchep.LinearSystem([[-1, -10], [10, -1]], 1)
    for name, system in {"beads": torchep.BeadSpring(), "rotation": turning}.items():
        found[f"no velocity, {name}"] = Case(system, 20_000, 0.02, seeds=20)
    found["no velocity, swirl"] = Case(torchep.Swirl(), 400, 0.02, tracks=50, options=plain)
    return found


if __name__ == "__main__":
    main(cases(), "parity", __doc__)

"""Whether the errors of the coordinates' shares hold, against exact values.

python -m benchmarks.accuracy.shares [CASE ...] [--first-seed 5000] [--seeds MOST]

A score is a share's distance from the truth in its own errors. "Bias" is the largest mean error of
any share, as a part of the whole rate.
"""

import argparse
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchep
from benchmarks.accuracy.cases import Case, beads, evenly_noisy, noisy
from benchmarks.accuracy.harder import WithIdle
from tests.shares import mapped_shares, matrices, products, series_shares


def cases() -> dict[str, tuple[Case, Any]]:
    """Return each case with a function that gives its true shares."""
    two, three, five = (beads(count, 0.1) for count in (2, 3, 5))
    swirl, ring, general = torchep.Swirl(), torchep.Ring(), {"dynamics": "general"}
    mixing = np.array([[1.0, 0.6], [-0.2, 1.0]])
    drift, diffusion, _ = matrices(two)
    mixed = torchep.LinearSystem(
        mixing @ drift @ np.linalg.inv(mixing), mixing @ diffusion @ mixing.T
    )
    pair = torchep.LinearSystem([[-1, 1, 0], [-1, -1, 0], [0, 0, -1]], np.diag([1, 3, 0.1]))

    def linear(system: Any, *size: Any, **more: Any) -> tuple[Case, Any]:
        return Case(system, *size, **more), lambda: products(system).diagonal()

    def idle(system: Any, shares: list[float], *size: Any, **more: Any) -> tuple[Case, Any]:
        both = WithIdle(system, system.entropy_production, 1)
        return Case(both, *size, **more), lambda: np.array([*shares, 0]) * both.entropy_production

    def mapped(system: Any, function: Any, *size: Any) -> tuple[Case, Any]:
        spread = torch.tensor(matrices(system)[2].diagonal() ** 0.5)
        camera = lambda x, _=None: function(x / spread.to(x.dtype))  # noqa: E731
        return Case(system, *size, camera=camera), lambda: mapped_shares(system, camera)

    def series(system: Any, seen: list[int], frames: int, dt: float, runs: int) -> tuple[Case, Any]:
        case = Case(system, frames, dt, runs, camera=lambda x, _: x[..., seen], options=general)
        return case, lambda: series_shares(system, dt, seen)

    return {
        "2 beads": linear(two, 30_000, 0.04, 60),
        "5 beads": linear(five, 30_000, 0.04, 100),
        "2 beads, little data": linear(two, 3000, 0.02, 50),
        "2 beads, equilibrium": linear(beads(2, 1.0), 10_000, 0.02, 25),
        "2 beads, correlated noise": linear(mixed, 30_000, 0.04, 25),
        "2 beads, noise": linear(two, 120_000, 0.01, 25, camera=noisy),
        "5 beads, even noise": linear(five, 120_000, 0.02, 25, camera=evenly_noisy),
        "2 beads, blur": linear(two, 30_000, 0.04, 25, subframes=10),
        "5 beads, every 0.1": linear(five, 30_000, 0.1, 20),
        "2 components of 3": linear(pair, 30_000, 0.02, 25, options={"components": 2}),
        "ring and a trap": idle(ring, [1], 500, 0.01, 15, tracks=100),
        "swirl and a trap": idle(swirl, [0.5, 0.5], 1000, 0.005, 2, tracks=100),
        "swirl, noise": (
            Case(swirl, 1000, 0.01, 10, tracks=100, camera=noisy),
            lambda: np.full(2, swirl.entropy_production / 2),
        ),
        "2 beads, stretched": mapped(two, lambda y: torch.sinh(0.7 * y), 200_000, 0.005, 10),
        "2 beads, sheared": mapped(two, _sheared, 200_000, 0.005, 10),
        "3 beads, straightened": mapped(three, _sheared, 120_000, 0.02, 2),
        "general, 2 beads": series(two, [0, 1], 30_000, 0.04, 25),
        "general, 3 of 5 beads": series(five, [0, 3, 4], 30_000, 0.2, 15),
    }


def _sheared(y: Tensor) -> Tensor:
    return y + torch.nn.functional.pad((1.5 * y[..., :-1]).sin(), (1, 0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument("--seeds", type=int, default=1000)
    args = parser.parse_args()
    print("| Case | Runs with shares | Within 1.96 errors | RMS score | Bias |")
    for name, (case, exact) in cases().items():
        if args.cases and name not in args.cases:
            continue
        truth, runs, found = exact(), min(case.seeds, args.seeds), []
        options = {"kernel": False, "progress": False, "period": case.system.period} | case.options
        if case.camera:
            del options["period"]
        for seed in range(args.first_seed, args.first_seed + runs):
            shares = torchep.estimate(case.draw(seed), case.dt, **options).shares
            if shares and len(shares) == len(truth):
                found.append([(share.value, share.stderr) for share in shares.values()])
        if not found:
            print(f"| {name} | 0 of {runs} | | | |")
            continue
        values, errors = np.reshape(found, (-1, len(truth), 2)).transpose(2, 0, 1)
        scores = (values - truth) / errors
        bias = np.abs(values.mean(0) - truth).max() / truth.sum() if truth.sum() > 1e-9 else np.nan
        print(
            f"| {name} | {len(found)} of {runs} | {np.mean(abs(scores) < 1.96):.0%} "
            f"| {np.sqrt(np.mean(scores**2)):.2f} | {bias:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

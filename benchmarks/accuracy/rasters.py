"""Kinetic Ising models: accuracy, intervals, false alarms, and the cost."""

import argparse
import resource
import time
from itertools import product

import numpy as np
import torch

import torchep

TRACKS, FOLDS, PLAIN_STEPS = 20, 5, 25
# Frames for each number of spins, with parallel and with sequential updates.
FRAMES = {(20, False): 20_000, (100, False): 50_000, (20, True): 200_000, (100, True): 1_000_000}


def heat(system: torchep.KineticIsing, x: torch.Tensor) -> float:
    """The heat per frame that the true couplings give for ``x``. Its mean is the rate."""
    odd, total = torch.tensor(system.couplings - system.couplings.T).float(), 0.0
    for track in x:
        total += float(((track[:-1] @ odd.T) * track[1:]).sum(dtype=torch.float64))
    return total / (len(x) * (x.shape[1] - 1) * (1 + system.sequential))


def accuracy(seeds: range) -> None:
    """Each seed has other couplings, and an independent run for their rate."""
    for ((spins, sequential), frames), beta in product(FRAMES.items(), (1, 2)):
        ratios, held = [], 0
        for seed in seeds:
            system = torchep.KineticIsing(spins, beta, sequential=sequential, seed=seed)
            x, other = (system.simulate(frames // TRACKS, 1, TRACKS * n, n * seed) for n in (1, 2))
            report, truth = _estimate(x), heat(system, other)
            rate = report.entropy_production
            ratios.append(rate.value / truth)
            held += report.verdict == "estimate" and rate.ci95[0] <= truth <= rate.ci95[1]
        error = np.std(ratios, ddof=1) / len(seeds) ** 0.5
        print(
            f"{spins} spins, {sequential=}, {beta=}: {np.mean(ratios):.3f} ± {error:.3f}, "
            f"{held} of {len(seeds)} estimates held",
            flush=True,
        )


def coverage(seeds: range) -> None:
    """Ten spins, whose rate is exact, with little data. Each seed has other couplings."""
    for symmetric, sequential in product((False, True), repeat=2):
        held = alarms = estimates = 0
        for seed in seeds:
            beta = 1 if symmetric else 1 + seed % 2
            system = torchep.KineticIsing(10, beta, 6, False, symmetric, sequential, seed=seed)
            report = _estimate(system.simulate(250 * (1 + 9 * sequential), 1, TRACKS, seed))
            (low, high), sure = report.entropy_production.ci95, report.verdict == "estimate"
            held += low <= system.entropy_production <= (high if sure else np.inf)
            alarms, estimates = alarms + (report.p_value < 0.05), estimates + sure
        print(f"{symmetric=}, {sequential=}: {estimates=}, {held=}, {alarms=} of {len(seeds)}")


def large(seeds: range) -> None:
    """1,000 spins from 10⁵ frames, and one fold of 25 L-BFGS steps of the plain regression."""
    for seed in seeds:
        system = torchep.KineticIsing(1000, seed=seed)
        x, start = system.simulate(100_000, 1, seed=seed), time.process_time()
        report, seconds = _estimate(x), time.process_time() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rate, truth = report.entropy_production, heat(system, x)
        print(
            f"seed {seed}: {rate.value / truth:.4f} ± {rate.stderr / truth:.4f}, {report.verdict}, "
            f"{seconds:.0f} s, {peak:.2f} GB",
            flush=True,
        )
    start = time.process_time()
    _plain_regression(x[0, :80_000])
    print(f"time over {FOLDS} plain folds: {seconds / (time.process_time() - start) / FOLDS:.2f}")


def _estimate(x: torch.Tensor) -> torchep.Report:
    return torchep.estimate(x, 1, layout="raster", progress=False)


def _plain_regression(s: torch.Tensor) -> None:
    couplings = torch.zeros(s.shape[1], s.shape[1], requires_grad=True)
    optimiser = torch.optim.LBFGS([couplings], max_iter=PLAIN_STEPS, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        value = torch.nn.functional.softplus(-2 * s[1:] * (s[:-1] @ couplings.T)).sum(1).mean()
        value.backward()
        return value

    optimiser.step(loss)


def main() -> None:
    studies = {study.__name__: study for study in (accuracy, coverage, large)}
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy.rasters", description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1000)
    args = parser.parse_args()
    studies[args.study](range(args.first_seed, args.first_seed + args.seeds))


if __name__ == "__main__":
    main()

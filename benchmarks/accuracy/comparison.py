"""False alarms, power and coverage of ``compare``, and false alarms of the reversible control.

python -m benchmarks.accuracy.comparison groups|equilibrium|controls [--runs N] [--first-seed 1000]
"""

import argparse
import time
from collections import Counter
from unittest.mock import patch

import numpy as np
import torch

import torchep
from torchep.config import load_config

DT, SAMPLES, SCATTER = 0.02, 6, 0.3
# The bundled systems that are out of equilibrium, each with its frames, tracks and time step.
DRIVEN = {
    "two_beads": (20_000, 1, 0.02),
    "five_beads": (20_000, 1, 0.05),
    "hidden_beads": (200_000, 1, 0.05),
    "swirl": (500, 20, 0.005),
    "ring": (500, 20, 0.01),
    "inertial_trap": (10_000, 1, 0.1),
    "inertial_ring": (250, 20, 0.1),
    "three_states": (50_000, 1, 0.02),
    "ratchet": (100_000, 1, 0.02),
    "breathing_trap": (50, 2000, 0.02),
    "erasure": (251, 40, 0.004),
    "shaken trap": (20_000, 1, 0.02),
    "odd_particles": (1000, 1, 0.01),
    "two_fields": (1000, 1, 0.001),
}


def beads(rate: float, frames: int, seed: int) -> torch.Tensor:
    """Two beads whose cold bath is set to give this rate, which is (250 − T)² / (1000 T)."""
    middle = 250 + 500 * rate
    system = torchep.BeadSpring(t_cold=middle - (middle**2 - 250**2) ** 0.5)
    return system.simulate(frames, DT, seed=seed)


def group(mean: float, frames: tuple[int, int], generator: np.random.Generator) -> list:
    """Samples whose true rates are lognormal about the ``mean``, and whose lengths differ."""
    width = np.log(1 + SCATTER**2) ** 0.5
    rates = mean * generator.lognormal(-(width**2) / 2, width, SAMPLES)
    lengths, seeds = generator.integers(*frames, SAMPLES), generator.integers(2**40, size=SAMPLES)
    return [
        beads(*each) for each in zip(rates.tolist(), lengths.tolist(), seeds.tolist(), strict=True)
    ]


def remembering(estimate):
    """The first group is in every comparison of a study, and need be estimated only once."""
    reports = {}

    def remembered(data, **options):
        key = data.steps, float(data.frames[0, 0]), repr(options)
        if key not in reports:
            reports[key] = estimate(data, **options)
        return reports[key]

    return remembered


def studies(seeds: range, reference: tuple, others: dict[str, tuple]) -> None:
    counts = {name: Counter() for name in others}
    for seed in seeds:
        generator = np.random.default_rng(seed)
        first = group(*reference, generator)
        with patch("torchep.comparison.trials.estimate", remembering(torchep.estimate)):
            for name, (mean, frames) in others.items():
                result = torchep.compare({"a": first, "b": group(mean, frames, generator)}, DT)
                difference, second = result.differences.iloc[0], result.groups.iloc[1]
                true = mean - reference[0]
                found = {
                    "p < 0.05": difference.p_value < 0.05,
                    "difference held": difference.ci95_low <= true <= difference.ci95_high,
                    "mean held": second.ci95_low <= mean <= second.ci95_high,
                }
                counts[name].update([*filter(found.get, found), difference.verdict])
                counts[name][result.settings["model"]] += 1
    for name, found in counts.items():
        print(f"{name}, of {len(seeds)} studies: {dict(found)}")


def driven(name: str, seed: int) -> tuple[torch.Tensor, dict, dict]:
    """Return a recording, the options that its control needs, and the others of ``estimate``."""
    frames, tracks, dt = DRIVEN[name]
    if name == "shaken trap":
        system = torchep.DrivenTrap(amplitude=2, frequency=2)
        return system.simulate(frames, dt, seed=seed), {"dt": dt, "cycle": np.pi}, {}
    smaller = {"odd_particles": {"system.particles": 25}, "two_fields": {"system.sites": 32}}
    config = load_config(name, smaller.get(name))
    system = config.system.build()
    kind = {key: getattr(config, key) for key in ("dynamics", "layout", "time_resolved")}
    period = {} if config.dynamics == "discrete" else {"period": system.period}
    return system.simulate(frames, dt, batch=tracks, seed=seed), kind | {"dt": dt}, period


def controls(seeds: range, names: list[str]) -> None:
    print(
        "| System | p of the first recording | Controls with p < 0.05 | Seconds |\n"
        + "|---" * 4
        + "|"
    )
    for name in names or DRIVEN:
        start, alarms = time.process_time(), 0
        for seed in seeds:
            x, kind, options = driven(name, seed)
            options |= kind | {"fit": "closed_form", "kernel": False}
            if seed == seeds[0]:
                own = torchep.estimate(x, **options).p_value
            control = torchep.reversible_control(x, **kind, seed=seed)
            alarms += torchep.estimate(control, **options).p_value < 0.05
        seconds = time.process_time() - start
        print(f"| {name} | {own:.0e} | {alarms} of {len(seeds)} | {seconds:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["groups", "equilibrium", "controls"])
    parser.add_argument("systems", nargs="*", help=f"for controls, of: {', '.join(DRIVEN)}")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    if arguments.study == "groups":
        others = {"Like groups": (1, (20_000, 40_000)), "Twofold": (2, (10_000, 40_000))}
        studies(seeds, (1, (10_000, 20_000)), others)
    elif arguments.study == "equilibrium":
        studies(seeds, (0, (20_000, 40_000)), {"Equilibrium": (0, (4000, 8000))})
    else:
        controls(seeds, arguments.systems)
    print(f"{time.process_time():.0f} s")


if __name__ == "__main__":
    main()

"""The networks of ``examples/``, and the built-in fields under Lightning, against the true rates.

python -m benchmarks.accuracy.modules [NAME ...] [--first-seed 100] [--runs 3] [--built-in]

Each runs on one thread, and is timed by its processor's clock, without its simulation.
"""

import argparse
import time
from importlib import import_module
from unittest.mock import patch

import numpy as np
import torch

import torchep

EXAMPLES = ("grid", "particles", "repeats", "memory")


def row(name: str, seeds: range, built_in: bool) -> str:
    shares, held, seconds, verdicts = [], 0, [], set()

    def timed(*data, estimate=torchep.estimate, **options):
        start = time.process_time()
        report = estimate(
            *data, **options | {"field": "mlp", "fit": "lightning"} if built_in else options
        )
        seconds.append(time.process_time() - start)
        return report

    for seed in seeds:
        torch.manual_seed(seed)
        with patch("torchep.estimate", timed):
            report = import_module(f"examples.{name}").run(seed=seed, progress=False)
        rate, truth = report.entropy_production, report.exact.entropy_production
        shares.append(rate.value / truth)
        held += rate.ci95[0] <= truth <= rate.ci95[1]
        verdicts.add(report.verdict)
    mean = f"{np.mean(shares):.3f} ± {np.std(shares, ddof=1) / len(seeds) ** 0.5:.3f}"
    cells = name, mean, f"{held} of {len(seeds)}", f"{max(seconds):.0f} s", ", ".join(verdicts)
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=EXAMPLES)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--built-in", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    print("| Example | Mean ÷ truth | Covered | Slowest | Verdicts |\n" + "|---" * 5 + "|")
    for name in arguments.names:
        print(row(name, seeds, arguments.built_in), flush=True)


if __name__ == "__main__":
    main()

"""How often each verdict keeps its promise, on random systems or on broken recordings.

python -m benchmarks.accuracy.verdicts --first-seed 5000 --systems 200 --runs runs/verdicts.jsonl
python -m benchmarks.accuracy.verdicts --broken --first-seed 5000 --runs runs/broken.jsonl
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import torch

import torchep
from benchmarks.accuracy import broken, random_systems

HEADER = (
    "Systems",
    "Number",
    "`estimate`",
    "Its interval held",
    "Its median ÷ S",
    "`lower_bound`",
    "Its lower end held",
)


def run(case: random_systems.Draw) -> dict:
    period, start = case.period if any(case.period) else None, time.process_time()
    report = torchep.estimate(case.x, case.dt, period=period, kernel=False, progress=False)
    return {
        "traits": case.traits,
        "truth": case.rate,
        "seconds": time.process_time() - start,
        "verdict": report.verdict,
        "p_value": report.p_value,
        "warnings": [warning.code for warning in report.warnings],
        "dynamics": report.settings["dynamics"],
        "headline": report.settings.get("headline"),
        **vars(report.entropy_production),
    }


def row(name: str, runs: list[dict]) -> list[str]:
    estimates, bounds = (
        [r for r in runs if r["verdict"] == v] for v in ("estimate", "lower_bound")
    )
    held = [r["ci95"][0] <= r["truth"] <= r["ci95"][1] for r in estimates]
    ratios = [r["value"] / r["truth"] for r in estimates if r["truth"] > 0]
    return [
        name,
        str(len(runs)),
        f"{len(estimates) / len(runs):.0%}",
        f"{np.mean(held):.1%}" if held else "",
        f"{np.median(ratios):.2f}" if ratios else "",
        str(len(bounds)),
        str(sum(r["ci95"][0] <= r["truth"] for r in bounds)) if bounds else "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.verdicts")
    parser.add_argument("--broken", action="store_true", help="recordings that break assumptions")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--systems", type=int, default=200)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--runs", type=Path, help="keep each run here, and skip those that it holds"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    lines = (
        arguments.runs.read_text().splitlines()
        if arguments.runs and arguments.runs.exists()
        else []
    )
    done = {found["seed"]: found for found in map(json.loads, lines)}
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.systems)
    for seed in (seed for seed in seeds if seed not in done):
        done[seed] = {"seed": seed} | run(
            (broken if arguments.broken else random_systems).draw(seed)
        )
        if arguments.runs:
            with arguments.runs.open("a") as file:
                print(json.dumps(done[seed]), file=file)
    runs = [done[seed] for seed in seeds]
    print(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    for name in ["all", *sorted({trait for r in runs for trait in r["traits"]})]:
        print(f"| {' | '.join(row(name, [r for r in runs if name in ('all', *r['traits'])]))} |")
    alarms = [r["p_value"] < 0.05 for r in runs if r["truth"] == 0]
    print(f"\nAt equilibrium, p < 0.05 in {sum(alarms)} of {len(alarms)}.")
    quotable = [r for r in runs if r["verdict"] in ("estimate", "lower_bound")]
    above, far = (sum(r["ci95"][0] > n * r["truth"] for r in quotable) for n in (1, 2))
    positive = sum(r["ci95"][0] > 0 for r in quotable if r["truth"] == 0)
    print(
        f"Of {len(quotable)} quotable lower ends, {above} lay above the truth and {far} above "
        f"twice the truth. At equilibrium, {positive} were positive."
    )


if __name__ == "__main__":
    main()

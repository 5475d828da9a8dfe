"""The results and the time of every method, side by side with another checkout of torchep.

git worktree add ../earlier COMMIT && python -m benchmarks.against ../earlier [RECORDING ...]

Each version runs in a process of its own, on one thread. They take turns on the same seeded data,
and each is timed by its own processor's clock. With --large, the data is the accuracy studies' own:
10⁶ frames, or half as many with inertia.
With --record, the other version's runs are kept in a file and not made again.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.accuracy.cases import cases
from benchmarks.recordings import Recording, ordinary, recordings

HERE = Path(__file__).parents[1]
WORKER = f"""
import json, sys, time, torch, torchep, lightning.pytorch, torch._dynamo
sys.path.insert(0, {str(HERE)!r})
from benchmarks.recordings import figures
torchep.estimate(torchep.BeadSpring().simulate(5000, 0.01), 0.01)
for line in sys.stdin:
    dt, options = json.loads(line)
    x, start = torch.load("x.pt"), time.process_time()
    report = torchep.estimate(x, dt, progress=False, **options)
    print(json.dumps(figures(report) | {{"seconds": time.process_time() - start}}), flush=True)
"""
LARGE = ("2 beads", "5 beads", "swirl", "5 beads, warped", "needle", "Lorenz-96")


def large() -> dict[str, Recording]:
    known = {name: case for name, case in cases().items() if name in LARGE}
    full = {name: replace(case, frames=10**6 // case.tracks) for name, case in known.items()}
    found = {name: Recording(case.draw, case.dt) for name, case in full.items()}
    return found | {"inertial ring": ordinary()["inertial ring"]}


def worker(checkout: Path, folder: str) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, env=environment, **pipes)


def run(process: subprocess.Popen, recording: Recording) -> dict:
    print(json.dumps([recording.dt, recording.options]), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def row(name: str, ours: list[dict], theirs: list[dict]) -> str:
    """The rate's change is in units of the other version's standard error."""
    new, old = ours[0], theirs[0]
    here, there = (statistics.median(r["seconds"] for r in runs) for runs in (ours, theirs))
    changed = [
        f"{old[k]} to {new[k]}" for k in ("dynamics", "verdict", "warnings") if old[k] != new[k]
    ]
    cells = [
        name,
        f"{new['value']:.4g} ± {new['stderr']:.2g}",
        f"{(new['value'] - old['value']) / old['stderr']:+.3f}",
        f"{(new['high'] - new['low']) / (old['high'] - old['low']):.3f}",
        f"{here:.2f} s",
        f"{here / there:.2f}",
        "; ".join(changed),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--turns", type=int, default=1)
    parser.add_argument("--record", type=Path)
    arguments = parser.parse_args()
    known, record = large() if arguments.large else recordings(), arguments.record
    kept = json.loads(record.read_text()) if record and record.exists() else {}
    print("| Recording | Rate | Change ÷ error | Width ÷ other | Time | ÷ other | Also changed |")
    print("|---" * 7 + "|")
    with (
        tempfile.TemporaryDirectory() as folder,
        worker(HERE, folder) as ours,
        worker(arguments.other, folder) as theirs,
    ):
        for name in arguments.names or known:
            recording, key = known[name], f"{name}, {arguments.large}, {arguments.seed}"
            torch.save(recording.draw(arguments.seed), Path(folder, "x.pt"))
            new, old = [], kept.setdefault(key, [])
            for turn in range(arguments.turns):
                new.append(run(ours, recording))
                if len(old) <= turn:
                    old.append(run(theirs, recording))
            print(row(name, new, old), flush=True)
            if record:
                record.write_text(json.dumps(kept))


if __name__ == "__main__":
    main()

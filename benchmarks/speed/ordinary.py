"""The default call on ordinary recordings of every kind, of up to 10⁶ numbers, the slowest first.

python -m benchmarks.speed.ordinary [RECORDING ...]

Each is timed once, by the processor's clock on one thread, beside 10⁶ frames of two beads.
"""

import statistics
import sys
import time

import torch

import torchep
from benchmarks.recordings import Recording, ordinary

GOAL = 30


def timed(recording: Recording) -> tuple[float, int, str]:
    x, start = recording.draw(0), time.process_time()
    report = torchep.estimate(x, recording.dt, progress=False, **recording.options)
    seconds, settings = time.process_time() - start, report.settings
    model = settings.get("chosen_field", settings.get("model", ""))
    return seconds, x.numel(), f"{settings['dynamics']} {model}".strip()


def main() -> None:
    torch.set_num_threads(1)
    import torch._dynamo as _  # noqa: F401  (the first optimiser would pay for this import)

    beads = Recording(lambda seed: torchep.BeadSpring().simulate(10**6, 1e-3, seed=seed), 1e-3)
    known, rows, units = ordinary(), [], []
    for name in sys.argv[1:] or known:
        units.append(timed(beads)[0])
        rows.append((*timed(known[name]), name))
        print(f"{name}: {rows[-1][0]:.1f} s", file=sys.stderr, flush=True)
    unit = statistics.median(units)
    print(f"Two beads take {unit:.2f} s.\n")
    print("| Recording | Numbers | Method | Seconds | ÷ two beads |\n" + "|---" * 5 + "|")
    for seconds, numbers, method, name in sorted(rows, reverse=True):
        print(f"| {name} | {numbers:,} | {method} | {seconds:.1f} | {seconds / unit:.0f} |")
    sys.exit(max(rows)[0] > GOAL * unit)


if __name__ == "__main__":
    main()

"""Side-by-side medians, peak memory, and ratios against their targets."""

import multiprocessing
import resource
import statistics
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

clock: Callable[[], float] = time.perf_counter
missed: list[str] = []
_STATUS = Path("/proc/self/status")


def seconds(call: Callable[[], object]) -> float:
    """The time of one call, with any work that it queued on an accelerator."""
    _synchronize()
    start = clock()
    call()
    _synchronize()
    return clock() - start


def medians(*calls: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> list[float]:
    """Each call's median seconds. The calls take turns, so that a busy spell slows them alike."""
    if warm_up:
        for call in calls:
            call()
    rounds = [[seconds(call) for call in calls] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_memory(
    call: Callable[..., object], *arguments: Any, setup: Callable[..., Any] | None = None
) -> float:
    """The bytes of host memory that ``call(*arguments)`` adds at its peak, in a fresh process.

    With ``setup``, it is ``call(setup(*arguments))``, and what ``setup`` holds is not counted.
    Both must be module-level functions. Linux leaves out mapped files; other systems count them.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_added_memory, call, arguments, setup, torch.get_num_threads()).result()


def show(
    name: str,
    value: float,
    *,
    at_most: float | None = None,
    at_least: float | None = None,
    unit: str = "×",
    detail: str = "",
) -> bool:
    """Print a figure beside its target, and return whether it meets it."""
    met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
    limits = {"≤": at_most, "≥": at_least}
    target = " ".join(f"{sign} {limit:g}" for sign, limit in limits.items() if limit is not None)
    verdict = ("met" if met else "MISSED") if target else ""
    print(f"  {name:<62} {value:8.4g} {unit:<2} {target:<7} {verdict:<6} {detail}", flush=True)
    if not met:
        missed.append(name)
    return met


def _synchronize() -> None:
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()


def _added_memory(
    call: Callable[..., object], arguments: tuple, setup: Callable[..., Any] | None, threads: int
) -> float:
    torch.set_num_threads(threads)
    if setup is not None:
        arguments = (setup(*arguments),)
    before = peak = _memory()
    finished = threading.Event()

    # The kernel's own high-water mark would count mapped files, and the set-up's peak.
    def watch() -> None:
        nonlocal peak
        while not finished.wait(0.002):
            peak = max(peak, _memory())

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    result = call(*arguments)
    finished.set()
    watcher.join()
    peak = max(peak, _memory())
    del result
    return peak - before


def _memory() -> int:
    if _STATUS.exists():
        return 1024 * int(_STATUS.read_text().partition("RssAnon:")[2].split()[0])
    scale = 1 if sys.platform == "darwin" else 1024
    return scale * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

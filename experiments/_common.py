"""What every figure's script shares: its command line, and writing the figure and its numbers.

A script defines ``make(size) -> (figure, numbers)`` and ends with::

    if __name__ == "__main__":
        main("figure2", make)
"""

import argparse
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchep.atomic import atomic_path, write_text
from torchep.errors import InputError

FORMAT_VERSION = 1
SIZES = ("tiny", "default", "paper")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"

Make = Callable[[str], tuple[Figure, dict[str, Any]]]


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of that many inches, which needs no display."""
    return Figure(figsize=(width, height), layout="constrained")


def mean_and_error(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mean over independent runs, which lie along the last axis, and its standard error."""
    values = np.asarray(values, dtype=float)
    return values.mean(-1), values.std(-1, ddof=1) / math.sqrt(values.shape[-1])


def main(name: str, make: Make, arguments: Sequence[str] | None = None) -> None:
    """Run ``make`` at the size asked for, and write ``name``.png and ``name``.json."""
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=make.__doc__)
    parser.add_argument("--size", choices=SIZES, default="default", help="how much to simulate")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="the output folder")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options = parser.parse_args(arguments)
    picture, table = options.out / f"{name}.png", options.out / f"{name}.json"
    try:
        _check_free([picture, table], options.overwrite)
        figure, numbers = make(options.size)
        with atomic_path(picture, overwrite=options.overwrite) as scratch:
            figure.savefig(scratch, format="png", dpi=110)
        document = {"format_version": FORMAT_VERSION, "size": options.size, **_plain(numbers)}
        write_text(table, json.dumps(document, indent=1, allow_nan=False) + "\n")
    except InputError as error:
        parser.exit(2, f"error: {error}\n")
    print(f"Wrote {picture} and {table}")


def _check_free(paths: list[Path], overwrite: bool) -> None:
    """Refuse before the work, not after it."""
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Choose another --out, or add --overwrite.")
    try:
        paths[0].parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Could not make the folder {paths[0].parent}: {error.strerror}. Choose another --out."
        ) from error


def _plain(value: Any) -> Any:
    """Arrays and tensors as lists, and None in place of NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

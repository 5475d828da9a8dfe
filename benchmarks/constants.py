"""What each named number of the estimators is worth: it is halved, and then doubled.

python -m benchmarks.constants [NAME ...] [--seed 3000] [--recordings 3] [--runs FILE]

The package is imported afresh with the number changed where it is defined, so the change reaches
every module that imports it and everything derived from it. Each number is tried on a few of the
recordings whose estimates run code that reads it. A share above a half has its complement changed.
"""

import argparse
import ast
import importlib
import json
import sys
import time
import warnings
from dataclasses import replace
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

import torchep
from benchmarks.accuracy.random_systems import draw
from benchmarks.recordings import Recording, faulty, figures, recordings

PACKAGE = Path(torchep.__file__).parent
ESTIMATION = ("methods", "diagnostics", "data", "fields", "stats", "training", "series", "kernels")
# A smaller change of the rate or of an interval's end, in standard errors, counts as none.
FLAT = 0.05


class Constant(NamedTuple):
    path: Path
    name: str

    def __str__(self) -> str:
        return f"{'.'.join(self.path.relative_to(PACKAGE).with_suffix('').parts)}.{self.name}"


def _assigned(statement: ast.stmt) -> list[str]:
    targets = statement.targets if isinstance(statement, ast.Assign) else []
    return [node.id for t in targets for node in ast.walk(t) if isinstance(node, ast.Name)]


def constants() -> list[Constant]:
    """Every name in capitals whose definition holds a number, and no text."""
    found = []
    for path in sorted(p for part in ESTIMATION for p in (PACKAGE / part).rglob("*.py")):
        for statement in ast.parse(path.read_text()).body:
            kinds = {type(n.value) for n in ast.walk(statement) if isinstance(n, ast.Constant)}
            if kinds & {int, float} and str not in kinds:
                found += [Constant(path, name) for name in _assigned(statement) if name.isupper()]
    return found


def scaled(value: Any, factor: float) -> Any:
    if isinstance(value, dict):
        return {key: scaled(item, factor) for key, item in value.items()}
    if isinstance(value, tuple):
        items = [scaled(item, factor) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if isinstance(value, int):
        return max(round(value * factor), 1)
    if isinstance(value, float) and 0.5 < value < 1:
        return 1 - (1 - value) * factor
    return value * factor


def imported_with(constant: Constant, factor: float) -> Any:
    """Return a new copy of the package, in which ``constant`` is changed by ``factor``."""
    plain = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> Any:
        if Path(loader.path) != constant.path:
            return plain(loader, name)
        tree = ast.parse(constant.path.read_text())
        place = next(i for i, s in enumerate(tree.body) if constant.name in _assigned(s))
        change = f"__import__('sys').modules[{__name__!r}].scaled({constant.name}, {factor})"
        tree.body[place + 1 : place + 1] = ast.parse(f"{constant.name} = {change}").body
        return compile(tree, loader.path, "exec")

    for name in [name for name in sys.modules if name.partition(".")[0] == "torchep"]:
        del sys.modules[name]
    with patch.object(SourceFileLoader, "get_code", get_code):
        importlib.import_module(f"torchep.{str(constant).rpartition('.')[0]}")
    return importlib.import_module("torchep")


def study(seed: int) -> dict[str, Recording]:
    """Random systems come first, so that the numbers which every estimate reads meet those."""
    found = {}
    for case in map(draw, range(seed, seed + 2)):
        options = {"period": case.period, "fit": "closed_form"}
        found[", ".join(case.traits)] = Recording(lambda _, x=case.x: x[:80], case.dt, options)
    known = recordings()
    found |= {name: known.pop(name) for name in ("pixels", "swirl, noise")} | known | faulty()
    trap = torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]], 0.25, velocities=True)
    swimmers = torchep.ActiveParticles(16)
    unmarked = Recording(lambda seed: trap.simulate(30_000, 0.2, seed=seed), 0.2)
    found["unmarked velocities"] = unmarked
    found["velocities"] = replace(unmarked, options={"parity": [1, 1, -1, -1]})
    options = {"period": swimmers.period, "headings": True}
    found["swimmers"] = Recording(
        lambda seed: swimmers.simulate(1500, 0.01, 1, seed), 0.01, options
    )
    return {name: replace(r, options={"folds": 2} | r.options) for name, r in found.items()}


def estimated(package: Any, x: Any, recording: Recording, kernel: bool) -> dict[str, Any]:
    start, options = time.process_time(), dict(recording.options)
    if options.pop("headings", False):
        x = package.read(x[..., :2], dt=recording.dt, layout="particles", headings=x[..., 2])
    report = package.estimate(x, recording.dt, kernel=kernel, progress=False, **options)
    return figures(report) | {"seconds": time.process_time() - start}


def traced(x: Any, recording: Recording) -> dict[str, Any]:
    """Estimate, and note the package's files whose code runs and the names that it reads."""
    codes = set()
    sys.setprofile(lambda frame, event, _: codes.add(frame.f_code))
    try:
        found = estimated(torchep, x, recording, True)
    finally:
        sys.setprofile(None)
    own = [c for c in codes if c.co_filename.startswith(str(PACKAGE)) and c.co_flags & 1]
    return found | {"read": {(Path(c.co_filename), name) for c in own for name in c.co_names}}


def readers(constant: Constant, usual: dict[str, dict], count: int) -> list[str]:
    """Pick recordings that read ``constant``: those that its file warns of, then cheap ones."""

    def reads(path: Path, name: str) -> bool:
        return name == constant.name and (path == constant.path or not name.startswith("_"))

    names = [n for n, run in usual.items() if any(reads(*pair) for pair in run["read"])]
    # A default or a derived value is read on import, and acts wherever its file's code runs.
    names = names or [n for n, run in usual.items() if constant.path in dict(run["read"])]
    slow = 4 * np.median([run["seconds"] for run in usual.values()])
    names.sort(
        key=lambda n: (
            constant.path.stem not in usual[n]["warnings"],
            max(usual[n]["seconds"], slow),
        )
    )
    return [n for i, n in enumerate(names[:count]) if i == 0 or usual[n]["seconds"] < slow]


def effect(new: dict[str, Any], old: dict[str, Any]) -> tuple[float, bool]:
    """Return the largest change of a figure in standard errors, and whether a word changed."""
    keys = [key for key in ("value", "low", "high", "bound", "kernel") if new[key] and old[key]]
    change = np.nan_to_num([abs(new[key] - old[key]) / old["stderr"] for key in keys])
    words = any(new[key] != old[key] for key in ("verdict", "warnings", "dynamics"))
    return float(change.max(initial=0)), words


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constants", description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the names to vary; by default all")
    parser.add_argument("--seed", type=int, default=3000)
    parser.add_argument("--recordings", type=int, default=3)
    parser.add_argument("--runs", type=Path, help="keep each result here, and skip those it holds")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    kept = (
        arguments.runs.read_text().splitlines()
        if arguments.runs and arguments.runs.exists()
        else []
    )
    done = {row["name"]: row for row in map(json.loads, kept)}
    wanted = [c for c in constants() if any(part in str(c) for part in arguments.names or [""])]
    known = study(arguments.seed) if any(str(c) not in done for c in wanted) else {}
    data = {name: recording.draw(arguments.seed) for name, recording in known.items()}
    usual = {name: traced(data[name], recording) for name, recording in known.items()}

    for constant in (c for c in wanted if str(c) not in done):
        names = readers(constant, usual, arguments.recordings)
        row = {"name": str(constant), "tried": names, "change": 0.0, "words": False, "fails": False}
        for factor in (0.5, 2) if names else ():
            try:
                package, kernel = imported_with(constant, factor), "kernels" in constant.path.parts
                for name in names:
                    found = estimated(package, data[name], known[name], kernel)
                    change, words = effect(found, usual[name])
                    row |= {"change": max(row["change"], change), "words": row["words"] or words}
            except Exception:
                # The number is part of a formula or of a shape, and has no other value.
                row["fails"] = True
        done[str(constant)] = row
        if arguments.runs:
            with arguments.runs.open("a") as file:
                print(json.dumps(row), file=file)

    print("| Number | Largest change ÷ error | A warning or verdict changed | Tried on |")
    print("|---|---|---|---|")
    rows = sorted((done[str(c)] for c in wanted), key=lambda row: -row["change"])
    for row in rows:
        change = "fails" if row["fails"] else f"{row['change']:.2f}" if row["tried"] else ""
        print(
            f"| `{row['name']}` | {change} | {'yes' * row['words']} | {'; '.join(row['tried'])} |"
        )
    moved = sum(row["change"] > FLAT or row["words"] or row["fails"] for row in rows)
    unread = sum(not row["tried"] for row in rows)
    print(f"\nOf {len(rows)} numbers, {moved} moved a result and no recording read {unread}.")


if __name__ == "__main__":
    main()

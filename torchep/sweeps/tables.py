"""A sweep's rows, their summary over seeds, and both as CSV."""

import csv
import io
import json
import math
import os
import statistics
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torchep.atomic import write_text
from torchep.report.formatting import aligned, as_text, with_error
from torchep.results import VERDICTS, Exact, Measured, Verdict, implied_verdict, worst
from torchep.sweeps.plan import FIRST_VERSION, SweepTrial
from torchep.typed_values import dotted

Row = dict[str, Any]

# The figures that the summary averages, and their columns in the rows.
SUMMARISED = {
    "entropy_production": "entropy_production.value",
    "per_unit": "per_unit.value",
    "in_time.total": "in_time.total.value",
    "tur_bound": "tur_bound.value",
    "tur_train": "tur_bound.train_value",
    "tur_long": "tur_long.value",
    "kernel_temporal": "kernel_temporal.value",
    **{f"exact.{name}": f"exact.{name}" for name in vars(Exact())},
}
HEADLINES = (
    *("entropy_production", "per_unit", "in_time.total"),
    *("tur_bound", "kernel_temporal", "exact.entropy_production"),
)
_NOT_FIGURES = ("format_version", "settings", "versions", "reasons", "data.source", "data.columns")
# A curve can be too long for a spreadsheet's cell.
_CURVES = ("in_time.time", "in_time.rate", "in_time.stderr")


def figures_of(report: Mapping[str, Any]) -> Row:
    """Every figure of report.json under its dotted name, and the method that ran.

    Each is a number, a text or None.
    """
    figures: Row = {"method": report["settings"].get("dynamics")}
    for key, value in dotted(report):
        if key.startswith(_NOT_FIGURES) or key in _CURVES:
            continue
        if key.endswith(".ci95"):
            figures[f"{key}_low"], figures[f"{key}_high"] = value or (None, None)
        elif key == "warnings":
            figures[key] = " ".join(warning["code"] for warning in value)
        else:
            figures[key] = " ".join(map(str, value)) if isinstance(value, list | tuple) else value
    return figures


def result_rows(trials: list[SweepTrial], results: list[Any]) -> list[Row]:
    columns = dict.fromkeys(key for result in results for key in result["figures"])
    columns |= dict.fromkeys(SUMMARISED.values())
    columns = {key: None for key in columns if key not in ("verdict", "method")}
    return [
        {
            "trial": trial.name,
            **trial.values,
            "status": result["status"],
            "verdict": _verdict(trial, result["figures"]),
            "method": _method(result),
            "simulated": trial.config.data is None,
            **{key: result["figures"].get(key) for key in columns if key not in trial.values},
            "version": result["version"] or FIRST_VERSION,
            "error": result.get("error"),
        }
        for trial, result in zip(trials, results, strict=True)
    ]


def _method(result: Row) -> str | None:
    """Return the method that ran. Release 0.1.0 had only one, and did not name it."""
    first = result["status"] == "ok" and (result["version"] or FIRST_VERSION) == FIRST_VERSION
    return result["figures"].get("method", "overdamped" if first else None)


def _verdict(trial: SweepTrial, figures: Row) -> Verdict:
    """Return the trial's verdict, or derive one if it has none.

    Release 0.1.0 stored no verdict, and a trial that failed has no figures at all.
    """
    if figures.get("verdict") in VERDICTS:
        return figures["verdict"]
    number = {key: value for key, value in figures.items() if isinstance(value, int | float)}.get
    rate = Measured(number("entropy_production.value"), number("entropy_production.stderr"))
    codes = str(figures.get("warnings") or "").split()
    dimensions = int(number("data.dimensions", 0))
    return implied_verdict(rate, number("p_value"), codes, vars(trial.config), dimensions)


def grouped(rows: Iterable[Row], keys: list[str]) -> list[list[Row]]:
    """Group the rows that agree in ``keys``. The groups are in order of first appearance."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(json.dumps([row[key] for key in keys]), []).append(row)
    return list(groups.values())


def varied_keys(rows: list[Row]) -> list[str]:
    """The swept keys other than the seed. They stand between a row's trial and its status."""
    columns = list(rows[0])
    return [key for key in columns[1 : columns.index("status")] if key != "seed"]


def summarise(rows: list[Row]) -> list[Row]:
    """One row for each combination of the swept values other than the seed."""
    keys = varied_keys(rows)
    return [summary_of(group, keys) for group in grouped(rows, keys)]


def summary_of(group: list[Row], keys: list[str]) -> Row:
    summary = {key: group[0][key] for key in keys}
    summary["trials"] = len(group)
    summary["failed"] = sum(row["status"] != "ok" for row in group)
    summary["warned"] = sum(bool(row.get("warnings")) for row in group)
    # A mean is no better than the worst rate in it. Leaving doubtful ones out would bias it.
    verdicts = [row["verdict"] for row in group if row["verdict"] != "none"]
    summary["verdict"] = worst(verdicts or ["none"])
    summary["doubtful"] = verdicts.count("doubtful")
    summary["method"] = " ".join(sorted({row.get("method") or "" for row in group})).strip() or None
    independent = all(row.get("simulated") for row in group)
    for figure, column in SUMMARISED.items():
        rows = [row for row in group if isinstance(row[column], int | float)]
        errors = [row.get(f"{figure}.stderr") for row in rows]
        mean = mean_of([row[column] for row in rows], errors, independent)
        summary |= {f"{figure}.{name}": value for name, value in mean.items()}
    summary["versions"] = " ".join(_versions(group))
    return summary


def mean_of(values: list[float], errors: list[Any], independent: bool) -> Row:
    """Return the mean of ``values``, their scatter, and the mean's standard error.

    A few values may agree by chance, so the error is never less than their own ``errors`` imply.
    Those average out only between values from ``independent`` data.
    """
    count = len(values)
    std = statistics.stdev(values) if count > 1 else None
    sem = stderr = None if std is None else std / count**0.5
    if known := [error for error in errors if isinstance(error, int | float)]:
        own = math.hypot(*known) / (len(known) * (count if independent else 1)) ** 0.5
        stderr = max(own, sem or 0.0)
    mean = statistics.mean(values) if values else None
    return {"mean": mean, "stderr": stderr, "std": std, "sem": sem, "count": count}


def label(value: Any, most: int) -> str:
    """Return a swept value in at most ``most`` characters. Of a long path, the end is kept."""
    long_path = isinstance(value, str) and os.path.isabs(value) and len(value) > most
    return as_text(f"...{value[3 - most :]}" if long_path else value, most)


def _versions(rows: list[Row]) -> list[str]:
    return sorted({row["version"] for row in rows if row["status"] == "ok"})


def version_note(rows: list[Row]) -> list[str]:
    """Return a line that warns of finished trials from several versions, or no line."""
    versions = _versions(rows)
    return [f"The trials mix versions of torchep: {', '.join(versions)}."] if versions[1:] else []


def summary_text(rows: list[Row]) -> str:
    keys, summaries = varied_keys(rows), summarise(rows)
    counts = ["trials", "failed", "warned", "doubtful", "verdict", "method"]
    figures = [name for name in HEADLINES if any(row[f"{name}.count"] for row in summaries)]

    def shown(row: Row, name: str) -> str:
        mean, count = row[f"{name}.mean"], row[f"{name}.count"]
        if mean is None:
            return "n/a"
        # Seeds differ in the exact values by rounding at most.
        text = with_error(mean, None if name.startswith("exact") else row[f"{name}.stderr"])
        return text if count == row["trials"] else f"{text} (of {count})"

    table = [[*keys, *counts, *figures]]
    for row in summaries:
        cells = [label(row[key], 40) for key in keys]
        cells += ["n/a" if row[key] is None else label(row[key], 40) for key in counts]
        table.append(cells + [shown(row, name) for name in figures])
    title = "Means over seeds and their standard errors, in k_B per time unit"
    title += " (the total in k_B)" * ("in_time.total" in figures)
    return "\n".join([title, *aligned(table), *version_note(rows)])


def write_csv(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, rows[0]))
    writer.writerows(map(_cell, row.values()) for row in rows)
    write_text(path, text.getvalue())


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    # One line a row, and nothing that a spreadsheet would run as a formula.
    text = " ".join(value.splitlines())
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

"""A whole comparison: read, choose one model, estimate, and compare the groups."""

import inspect
import os
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torchep.api import estimate
from torchep.comparison import folder
from torchep.comparison.choice import Model, settled
from torchep.comparison.groups import difference_rows, group_rows
from torchep.comparison.recordings import Recording, gathered, in_pairs, stretches
from torchep.comparison.result import Comparison
from torchep.comparison.trials import Trials
from torchep.comparison.wording import notes
from torchep.config.suggestions import unknown
from torchep.errors import InputError, positive, whole
from torchep.options import Training
from torchep.readers.options import ReadOptions
from torchep.sweeps.objects import content_hash
from torchep.sweeps.tables import Row
from torchep.typed_values import field_types
from torchep.versions import library_versions

_FIGURES = ("value", "stderr", "ci95_low", "ci95_high")


def compare(
    x: Any,
    dt: float | None = None,
    *,
    paired: bool = False,
    segment: float | None = None,
    each_track: bool = False,
    control: bool = False,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int = 1,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Estimate the rate of each recording by one method, and compare groups of them.

    The method, its family of models and its memory are chosen once for all recordings, without
    their groups. A group's interval is Student's, from the scatter between its recordings, and a
    difference is tested as by Welch, Biometrika 34, 28 (1947). Read the result's ``notes`` before
    you quote it. A recording that cannot be read or estimated costs only its own row.

    Args:
        x: a dict from each group's name to its recordings, or the recordings of one group. Those
            are a list of arrays, files, patterns, folders or results of ``read``, or one of these.
        dt: the time between frames, unless the recordings know it.
        paired: the groups list the same samples, in the same order.
        segment: cut one recording into stretches of this duration, and give each a row.
        each_track: every track is a recording of its own, as in (subject, time, dim).
        control: also estimate each recording's ``reversible_control``.
        out: a folder for the tables, the page and the figure. A stopped comparison goes on from it.
        overwrite: replace a finished comparison of other data or options in ``out``.
        workers: the number of processes that estimate. With 1, this process does.
        progress: show a bar. By default it shows on a terminal.
        options: those of ``estimate``, and of ``read``.

    Raises:
        InputError: if a group is empty, or the recordings differ in their columns or frame rates.

    >>> import torchep
    >>> def record(t_cold, seeds):
    ...     return [torchep.BeadSpring(t_cold=t_cold).simulate(20_000, 0.02, seed=s) for s in seeds]
    >>> groups = {"warm": record(75, [0, 1, 2]), "cold": record(25, [3, 4, 5])}
    >>> result = torchep.compare(groups, dt=0.02)
    >>> [difference] = result.differences.itertuples()  # The true rates are 0.408 and 2.025.
    >>> print(difference.p_value < 0.05, abs(difference.value - 1.617) < 4 * difference.stderr)
    True True
    """
    reading = {name: options.pop(name) for name in field_types(ReadOptions) if name in options}
    _check(options, paired=paired, each_track=each_track, control=control, overwrite=overwrite)
    options, workers = {"kernel": False} | options, whole("workers", workers)
    segment = None if segment is None else positive("segment", segment)
    if segment and options.get("time_resolved"):
        raise InputError("time_resolved already gives the rate over time. Leave out segment.")
    reading["dt"] = dt
    recordings = gathered(x, reading, options, each_track)
    recordings = in_pairs(recordings) if paired else recordings
    recordings = stretches(recordings, segment) if segment else recordings
    asked = {"paired": paired, "segment": segment, "control": control}
    names = [(each.group, each.name, each.digest) for each in recordings]
    inputs = content_hash([names, asked, sorted(options.items()), library_versions()["torchep"]])
    with ExitStack() as stack:
        if out is None:
            place = Path(stack.enter_context(TemporaryDirectory()))
        else:
            place = stack.enter_context(folder.claimed(out, inputs, overwrite))
        trials = Trials(recordings, options, place, out is not None, workers, progress)
        own = trials.run("Choosing the method")
        if all(figures["error"] for figures in own):
            failed = next(figures for figures in own if figures["trial"])
            raise InputError(f"No recording gave a result. The first: {failed['error']}")
        model, found = settled(own, lambda model: trials.run("Estimating", model))
        table = [_row(*each, model) for each in zip(recordings, found, own, strict=True)]
        if control:
            for row, figures in zip(table, trials.run("Controls", model, True), strict=True):
                row |= {f"control_{name}": value for name, value in _rate(figures).items()}
        table = [dict.fromkeys(name for row in table for name in row) | row for row in table]
        first = next(figures for figures in [*found, *own] if not figures["error"])
        each = f" for each {first['per_unit.unit']}" if first.get("per_unit.unit") else ""
        units = {"unit": first["unit"] + each, "time_unit": first["time_unit"]}
        document = {
            "settings": {
                "model": str(model),
                **units,
                **asked,
                **folder.recorded(options, reading),
            },
            "table": table,
            "groups": [] if segment else group_rows(table),
            "differences": difference_rows(table, paired),
        }
        document |= {"notes": notes(document), "versions": library_versions()}
        if out is not None:
            folder.save(place, inputs, document)
    return Comparison(document)


def _check(options: dict[str, Any], **switches: Any) -> None:
    known = [*inspect.signature(estimate).parameters, *field_types(ReadOptions)]
    if strange := sorted(options.keys() - known):
        raise unknown("option", strange[0], [*known, *switches, "segment", "out", "workers"])
    for name, value in switches.items():
        if not isinstance(value, bool):
            raise InputError(f"{name} must be True or False, not {value!r}.")
    training = options.get("training")
    if isinstance(training, Training) and (
        training.folder or training.devices * training.nodes > 1
    ):
        raise InputError(
            "Each recording is trained on one device, with no folder of checkpoints. Leave those "
            "out of training, and give workers and out."
        )


def _rate(figures: Row) -> Row:
    """Frames may differ in their number of particles or sites, so the rate of one is compared."""
    rate = "per_unit" if figures.get("per_unit.unit") else "entropy_production"
    found = {name: figures.get(f"{rate}.{name}") for name in _FIGURES}
    return found | {"p_value": figures.get("p_value")}


def _row(recording: Recording, figures: Row, own: Row, model: Model) -> Row:
    row = {"group": recording.group, "recording": recording.name, **recording.place}
    row |= _rate(figures) | {"verdict": "none", "model": None, "warnings": None}
    row["duration"] = recording.duration
    if not figures["error"]:
        row |= {name: figures[name] for name in ("verdict", "warnings")}
        row["model"] = "witness" if figures["by_witness"] else str(Model.of(figures))
        if own.get("method") == "general" != model.method and row["verdict"] != "none":
            row |= {"verdict": "doubtful", "warnings": f"outvoted {row['warnings']}".strip()}
    extras = ("power.", "shares.", "in_time.total.")
    row |= {name: v for name, v in figures.items() if name.startswith(extras) and v is not None}
    return row | {"error": figures["error"], "trial": figures["trial"]}

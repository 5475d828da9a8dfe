"""A whole sweep: plan, run what is missing, and write the tables."""

import os
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchep.config.load import Source
from torchep.progress import progress_bar
from torchep.sweeps.cluster import check_launcher, run_as_jobs
from torchep.sweeps.folder import claimed, is_finished, read_result
from torchep.sweeps.gpus import gpu_shares
from torchep.sweeps.plan import plan_sweep
from torchep.sweeps.plot import plot_summary
from torchep.sweeps.pool import run_in_pool
from torchep.sweeps.tables import Row, result_rows, summarise, write_csv


def run_sweep(
    config: Source,
    out: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> list[Row]:
    """Run the trials that ``out`` does not hold yet, and return the rows of its results.csv.

    The config's ``sweep`` section maps dotted keys to lists, and each combination of their values
    is one trial. A row is a dict with the swept values, the trial's status and the figures of its
    report. The folder also gets a summary over seeds, as a table and a plot. Call it again to
    resume a sweep that was interrupted, or whose lists have grown. For ``data.files``, a pattern
    or a folder stands for the list of its files.

    In a mapping, ``system`` may be your own system and ``field`` your own module. To sweep several,
    list them, or give a dict whose keys label them in the tables. A resumed sweep must get objects
    with the same code, settings and weights, so seed torch before you build a module.

    Args:
        config: a sweep config, as a file, a bundled name or a mapping.
        overrides: values by dotted key, such as ``{"simulation.batch": 4}``.
        workers: trials at a time, in place of the launcher's setting.
        overwrite: delete finished trials in ``out`` that are not part of this sweep.
        progress: show a bar. By default it shows on a terminal.

    Two beads between baths at 250 and T have the rate (250 − T)² / (1000 T):

    >>> from torchep.sweeps import run_sweep
    >>> config = {
    ...     "system": {"kind": "beads"},
    ...     "simulation": {"steps": 20_000, "dt": 0.02},
    ...     "sweep": {"system.t_cold": [25, 125]},
    ... }
    >>> rows = run_sweep(config, "temperatures", workers=1, progress=False)
    >>> [(row["status"], round(row["exact.entropy_production"], 3)) for row in rows]
    [('ok', 2.025), ('ok', 0.125)]
    """
    overrides = dict(overrides or {}) | ({} if workers is None else {"launcher.workers": workers})
    trials, launcher = plan_sweep(config, overrides)
    if launcher.kind != "local":
        check_launcher(launcher)
    shares = [] if launcher.kind == "slurm" else gpu_shares({t.config.device for t in trials})
    if shares and launcher.workers is None:
        # Each worker sizes its batches as if it had the GPU to itself.
        launcher = replace(launcher, workers=min(launcher.at_once, len(shares)))
    folder = Path(out).absolute()
    with claimed(folder, trials, overwrite) as pending:
        if launcher.kind == "local":
            ending = run_in_pool(pending, launcher.at_once, launcher.threads, shares)
        else:
            ending = run_as_jobs(pending, folder, launcher, shares)
        follow(ending, "Sweep", len(trials), len(pending), progress)
        rows = result_rows(trials, [read_result(folder / "trials" / t.name) for t in trials])
        write_csv(folder / "results.csv", rows)
        write_csv(folder / "summary.csv", summarise(rows))
        plot_summary(rows, folder)
    return rows


def follow(
    ending: Generator[Path, None, None], title: str, total: int, pending: int, progress: bool | None
) -> None:
    """Wait for the ``pending`` trials to end. By default, a bar shows on a terminal."""
    shown = os.isatty(2) if progress is None else progress
    bar = progress_bar(title, shown, total=total, initial=total - pending, unit="trial")
    with closing(ending), bar:
        failed = 0
        for trial in ending:
            failed += not is_finished(trial)
            bar.set_postfix_str(f"{failed} failed" if failed else "", refresh=False)
            bar.update()

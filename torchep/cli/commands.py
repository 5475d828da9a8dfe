"""What each command does. Each checks where it will write before it starts on the work."""

import json
import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torchep
from torchep.atomic import write_text
from torchep.config import Config, load_config, runs
from torchep.errors import InputError
from torchep.options import FieldSpec, Training
from torchep.versions import library_versions

FORMAT_VERSION = 1
_TRAINING_FILES = ("last.ckpt", "best.safetensors", "metrics.csv")


@dataclass(frozen=True)
class Outcome:
    """Standard output gets ``text``, or with --json ``document``. Standard error gets ``note``."""

    text: str
    document: dict[str, Any]
    note: str = ""
    status: int = 0


def run(args: Namespace) -> Outcome | None:
    return _run(load_config(args.config, args.overrides), args)


def estimate(args: Namespace) -> Outcome | None:
    return _run(load_config({"data": args.files}, args.overrides), args)


def compare(args: Namespace) -> Outcome:
    groups = {name: files for name, *files in args.group} or {"all": args.files}
    if bool(args.files) == bool(args.group) or len(groups) < len(args.group):
        raise InputError(
            "Name either the files of one group, or each group once: torchep compare --group "
            "control a.csv b.csv --group treated c.csv d.csv"
        )
    # A config checks the flags and gives them their types. Its file is never read.
    config = load_config({"data": "recordings"}, args.overrides)
    options = {}
    for section, _, name in (key.partition(".") for key in args.overrides):
        owner, name = (config.data, name) if section == "data" else (config, section)
        options[name] = getattr(owner, name)
    own = ("paired", "segment", "each_track", "control", "out", "overwrite", "workers")
    result = torchep.compare(groups, **{name: getattr(args, name) for name in own}, **options)
    failed = result.table["error"].notna().any()
    return Outcome(str(result), _document(**result._document), _saved(args.out), int(failed))


def simulate(args: Namespace) -> Outcome:
    config = _with_system(args)
    simulation, out = runs.simulation_arguments(config), args.out
    if out.suffix.lower() != ".npy":
        raise InputError(f"--out must name a .npy file, such as {out}.npy.")
    _check_file(out, args.overwrite)
    system = config.system.build()
    system.simulate_to(out, **simulation, overwrite=args.overwrite, progress=os.isatty(2))
    shape = [simulation["batch"], simulation["steps"], *(system._frame or [system.dimensions])]
    options = f"--dt {simulation['dt']}"
    if any(system.period):
        options += " --period " + " ".join(str(period or 0) for period in system.period)
    if system.parity:
        options += " --parity " + " ".join(map(str, system.parity))
    if isinstance(system, torchep.MarkovJump):
        options += " --dynamics discrete"
    if system.layout is not None:
        options += f" --layout {system.layout}"
    if isinstance(system, torchep.ActiveParticles):
        options += " --headings 3"
    if config.time_resolved:
        options += " --time_resolved"
    if config.cycle is not None:
        options += f" --cycle {config.cycle}"
    text = f"Wrote {out}, of shape {tuple(shape)}. The file holds positions only: read it with "
    facts = {"file": str(out), "shape": shape, "dt": simulation["dt"], "period": system.period}
    return Outcome(text + options, _document(**facts, config=config.to_dict()))


def exact(args: Namespace) -> Outcome:
    config = _with_system(args)
    if args.out is not None:
        _check_file(args.out / "exact.json", args.overwrite)
    system = config.system.build()
    values = asdict(torchep.exact_values(system))
    reasons = {f"exact.{name}": why for name, why in values.pop("reasons").items()}
    if isinstance(system, torchep.DrivenSystem) and config.simulation is not None:
        values["entropy_production"] = runs.mean_exact_rate(config, system)
        del reasons["exact.entropy_production"]
    covariance = system.covariance.tolist() if isinstance(system, torchep.LinearSystem) else None
    document = _document(
        exact=values, reasons=reasons, covariance=covariance, system=config.to_dict()["system"]
    )
    if args.out is not None:
        write_text(args.out / "exact.json", json.dumps(document, indent=2) + "\n")
    lines = ["Exact values, in k_B per time unit"]
    for name, meaning in {
        "entropy_production": "the mean rate over the simulation"
        if isinstance(system, torchep.DrivenSystem)
        else "the rate",
        "tur_force": "long-time bound of the thermodynamic force",
        "tur_best": "best long-time bound of any current",
    }.items():
        # The best bound comes from a lattice, which is good to four digits.
        digits = 4 if name == "tur_best" else 7
        value = values[name]
        shown = f"n/a: {reasons[f'exact.{name}']}" if value is None else f"{value:.{digits}g}"
        lines.append(f"  {name:<20}{meaning:<44}{shown}")
    return Outcome("\n".join(lines), document, _saved(args.out))


def apply(args: Namespace) -> Outcome:
    last = Path(args.files[-1])
    if _holds_field(last) and not _holds_field(args.field):
        raise InputError(f"Name the field first, then the data: torchep apply {last} {args.field}")
    config = load_config({"data": args.files}, args.overrides)
    from torchep.cli.saved_field import apply_saved
    from torchep.report import check_folder

    if args.out is not None:
        check_folder(args.out, args.overwrite)
        if (args.out / "config.yaml").exists():
            raise InputError(f"{args.out} is the folder of a run, with its config. Choose another.")
    report = apply_saved(args.field, config)
    if args.out is not None:
        report.save(args.out, overwrite=args.overwrite)
    return Outcome(str(report), report.to_dict(), _saved(args.out))


def sweep(args: Namespace) -> Outcome:
    from torchep.sweeps import run_sweep
    from torchep.sweeps.tables import summarise, summary_text

    rows = run_sweep(
        args.config, args.out, overrides=args.overrides, overwrite=args.overwrite, progress=True
    )
    failed = [row for row in rows if row["status"] != "ok"]
    note = _saved(args.out)
    if failed:
        note += (
            f"\n{len(failed)} of {len(rows)} trials failed, and the same command tries them again. "
            f"The first, {failed[0]['trial']}: {failed[0]['error']}"
        )
    document = _document(trials=rows, summary=summarise(rows))
    return Outcome(summary_text(rows), document, note, status=1 if failed else 0)


COMMANDS: dict[str, Callable[[Namespace], Outcome | None]] = {
    command.__name__: command for command in (run, estimate, compare, simulate, exact, apply, sweep)
}


def _run(config: Config, args: Namespace) -> Outcome | None:
    from torchep.report import save_run
    from torchep.training import is_main_process, slurm
    from torchep.training.ranks import was_restarted

    def is_silent() -> bool:
        shared = config.training.devices * config.training.nodes > 1
        return shared and (slurm.task() > 0 or not is_main_process())

    if args.export is not None:
        if args.export.suffix != ".pt2":
            raise InputError(f"--export must name a .pt2 file, such as {args.export}.pt2.")
        if args.out is not None and args.out.resolve().is_relative_to(args.export.resolve()):
            raise InputError(f"--out makes {args.export} a folder. Give --export another name.")
        _check_file(args.export, args.overwrite)
    asked = config.training != Training() or config.field.hidden != FieldSpec.hidden
    if args.out is not None:
        _prepare_folder(args.out, config, args.overwrite, args.resume or was_restarted())
        training = replace(config.training, folder=str(args.out / "training"), resume=args.resume)
        config = replace(config, training=training)
    elif args.resume:
        raise InputError("--resume needs --out, the folder of the run that is to go on.")
    progress = False if is_silent() else None
    report = runs.run(config, progress=progress, exports=args.export is not None)
    if is_silent():
        return None
    if not asked:
        # The folder for checkpoints was this command's idea, so its going unused is no news.
        kept = [warning for warning in report.warnings if warning.code != "unused_option"]
        report = replace(report, warnings=kept)
    problem = None
    try:
        if args.out is not None:
            save_run(report, args.out, overwrite=args.overwrite, config=config.to_yaml())
        if args.export is not None:
            assert report.field is not None
            torchep.export_field(report.field, args.export, overwrite=args.overwrite)
    except InputError as error:
        # A full disk should not cost the numbers.
        problem = f"torchep: error: {error}"
    note = problem or _saved(args.out)
    return Outcome(str(report), report.to_dict(), note, status=2 if problem else 0)


def _prepare_folder(out: Path, config: Config, overwrite: bool, resume: bool) -> None:
    """Every rank of a distributed fit gets here before any of them writes a checkpoint."""
    from torchep.report import check_folder

    check_folder(out, overwrite, config.to_yaml())
    earlier = [path for name in _TRAINING_FILES for path in out.glob(f"training/fold-*/{name}")]
    if earlier and not resume:
        if not overwrite:
            raise InputError(
                f"{out} holds the checkpoints of an unfinished run. Pass --resume to go on with "
                "it, or --overwrite to start again."
            )
        for path in earlier:
            path.unlink(missing_ok=True)


def _check_file(path: Path, overwrite: bool) -> None:
    nearest = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if os.path.isdir(path) or not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{path} cannot be written as a file. Choose another place.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass --overwrite.")


def _holds_field(path: Path) -> bool:
    return path.suffix == ".safetensors" or os.path.isfile(path / "field.safetensors")


def _with_system(args: Namespace) -> Any:
    config = load_config(args.config, args.overrides)
    if config.system is None:
        raise InputError(
            f"torchep {args.command} needs a config with a system section, and this one reads "
            "data. Use torchep run."
        )
    return config


def _document(**content: Any) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **content, "versions": library_versions()}


def _saved(out: Path | None) -> str:
    return "" if out is None else f"Saved in {out}"

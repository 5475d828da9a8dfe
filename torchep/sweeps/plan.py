"""A sweep config, expanded into checked trials."""

import glob
import hashlib
import itertools
import json
import math
import os
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from torchep.config import runs
from torchep.config.load import (
    Source,
    build_section,
    read_source,
    section_of,
    to_config,
    with_overrides,
)
from torchep.config.schema import Config, Launcher, Own
from torchep.config.suggestions import unknown
from torchep.errors import InputError, file_errors
from torchep.limits import MAX_TRIALS
from torchep.sweeps.gpus import check_requested
from torchep.sweeps.objects import is_own, packed
from torchep.typed_values import field_types, plain

# The first release hashed its version into the names of trials, and recorded it nowhere else in
# their results. Later ones hash this same text, so that an upgrade renames no trial.
FIRST_VERSION = "0.1.0"
_FILES = ("data", "data.files")


@dataclass(frozen=True)
class SweepTrial:
    """One run of a sweep. ``name`` is the hash of its config, and ``values`` are the swept ones."""

    name: str
    values: dict[str, Any]
    config: Config


def plan_sweep(source: Source, overrides: Mapping[str, Any]) -> tuple[list[SweepTrial], Launcher]:
    """Return every trial, and the launcher.

    The last swept key varies fastest. If any trial cannot run, the whole sweep is refused.
    """
    document = {key: packed(key, value) for key, value in read_source(source).items()}
    document = with_overrides(document, {key: packed(key, v) for key, v in overrides.items()})
    axes = _axes(section_of(document, "sweep"))
    for key in overrides:
        if key in axes:
            raise InputError(f"{key} is swept, so set its values with --sweep.{key} '[...]'.")
    keys = [f"launcher.{name}" for name in field_types(Launcher)]
    launcher = build_section(Launcher, section_of(document, "launcher"), "launcher", keys)
    base = {key: value for key, value in document.items() if key not in ("sweep", "launcher")}
    digest = cache(file_digest)
    checked: set[str] = set()
    trials: dict[str, SweepTrial] = {}
    for combination in itertools.product(*axes.values()):
        given = dict(zip(axes, combination, strict=True))
        try:
            config = to_config(with_overrides(base, given))
            if config.training.devices * config.training.nodes > 1:
                raise InputError("a trial is one process. Train on one device, with more workers.")
            if launcher.kind == "slurm":
                check_requested(config.device, launcher)
            # A cluster's nodes may have a device that this machine lacks.
            device = "cpu" if launcher.kind == "slurm" else config.device
            unseeded = replace(config, seed=0, device=device)
            if repr(unseeded) not in checked:
                runs.check(unseeded)
                checked.add(repr(unseeded))
            name = trial_name(config, digest)
            if name in trials:
                raise InputError("it repeats an earlier trial. List each value once.")
        except InputError as error:
            values = ", ".join(f"{key} = {_brief(value)}" for key, value in given.items())
            raise InputError(f"No trial was started. In the one with {values}: {error}") from error
        resolved = config.to_dict()
        trials[name] = SweepTrial(name, {key: _shown(resolved, key, given) for key in axes}, config)
    return list(trials.values()), launcher


def files_in(place: str | os.PathLike[str]) -> list[str]:
    """Return the files that a pattern matches or a folder holds, in order, without hidden ones.

    Any other name comes back alone, whether or not there is such a file.
    """
    path = Path(os.path.abspath(os.path.expanduser(place)))
    # The folders that exist are no part of the pattern, even if their names hold brackets.
    root = next(part for part in (path, *path.parents) if os.path.exists(part))
    pattern = "*" if root == path else str(path.relative_to(root))
    if not os.path.isdir(root) or glob.escape(pattern) == pattern:
        return [str(path)]
    found = (root / name for name in glob.glob(pattern, root_dir=root, recursive=True))
    if not (files := sorted(str(file) for file in found if file.is_file())):
        raise InputError(f"There is no file in {root} that matches {pattern}. Check the name.")
    return files


def file_digest(path: str) -> str:
    with file_errors("read", path), open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def trial_name(config: Config, digest: Callable[[str], str] = file_digest) -> str:
    """Return a hash of the resolved config, and of the names and content of its data files."""
    document = config.to_dict()
    if config.data is not None:
        document["data"]["files"] = [[os.path.basename(f), digest(f)] for f in config.data.files]
    document = json.loads(json.dumps(document), parse_float=_whole_where_possible)
    text = json.dumps([FIRST_VERSION, document], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _whole_where_possible(number: str) -> float:
    """Parse 25.0 as 25, so that both ways of writing a number name the same trial."""
    return int(float(number)) if float(number).is_integer() else float(number)


def _axes(sweep: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not sweep:
        raise InputError(
            "The config has no sweep section. Add one that maps dotted keys to lists, such as "
            "'seed: [0, 1, 2]', or pass --sweep.seed '[0, 1, 2]'."
        )
    axes = {}
    for key, values in sweep.items():
        if key.partition(".")[0] in ("sweep", "launcher"):
            raise unknown("swept key", key, field_types(Config))
        values = _listed(key, values.tolist() if hasattr(values, "tolist") else values)
        if not isinstance(values, list | tuple | range) or len(values) == 0:
            raise InputError(
                f"sweep.{key} must be a list of values, not {reprlib.repr(values)}. "
                "Each line of the sweep has a dotted key and a list: 'system.t_cold: [25, 125]'."
            )
        axes[key] = values
    count = math.prod(map(len, axes.values()))
    if count > MAX_TRIALS:
        raise InputError(f"The sweep has more trials than the limit, {MAX_TRIALS:,}. Split it.")
    return {key: list(values) for key, values in axes.items()}


def _listed(key: str, values: Any) -> Any:
    """Return a swept key's values, with each pattern expanded and each object packed."""
    if isinstance(values, Mapping) and any(is_own(key, value) for value in values.values()):
        return [packed(key, value, plain(label)) for label, value in values.items()]
    if key in _FILES and isinstance(values, str | os.PathLike):
        values = [values]
    if not isinstance(values, list | tuple):
        return values
    if key in _FILES:
        named = (files_in(v) if isinstance(v, str | os.PathLike) else [v] for v in values)
        return list(itertools.chain.from_iterable(named))
    return [packed(key, v, f"{type(v).__name__} {n}") for n, v in enumerate(values, 1)]


def _brief(value: Any) -> str:
    return reprlib.repr(value.label if isinstance(value, Own) else value)


def _shown(resolved: dict[str, Any], key: str, given: dict[str, Any]) -> Any:
    """Return a swept value as the tables show it, converted to the type of its key.

    If a whole section is swept, only the keys that were given are shown.
    """
    if isinstance(given[key], Own):
        return given[key].label
    section, dot, name = key.partition(".")
    value = resolved[section][name] if dot else resolved.get(section)
    if isinstance(value, dict):
        chosen = {name: value[name] for name in section_of(given, key)}
        value = chosen if isinstance(given[key], Mapping) else next(iter(chosen.values()), None)
    if key in _FILES and isinstance(value, tuple) and len(value) == 1:
        value = value[0]
    return json.loads(json.dumps(value))

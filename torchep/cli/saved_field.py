"""Measuring a saved field on files, read as the data that it was fitted to was."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torchep
from torchep.config import runs
from torchep.config.schema import Config, Data
from torchep.data.conversion import as_trajectories
from torchep.data.trajectories import Trajectories
from torchep.errors import InputError
from torchep.fields.base import options_of
from torchep.fields.storage import field_info
from torchep.report import Report
from torchep.results import Caution, worst
from torchep.typed_values import field_types, members


@dataclass(frozen=True)
class _Fitted:
    """What a field file says of its data. A field that was saved by hand may say nothing."""

    columns: tuple[str, ...] | None = None
    period: float | tuple[float | None, ...] | None = None
    window: float | None = None
    dt: float | None = None
    scale: float | tuple[float, ...] | None = None


def apply_saved(path: Path, config: Config) -> Report:
    """The report of the field at ``path``, which warns where the data is unlike its own."""
    assert config.data is not None
    field = torchep.load_field(path)
    info = field_info(path)
    fitted = _Fitted(**members(_Fitted, info, f"In {path}, ", optional=field_types(_Fitted)))
    compared: dict[str, tuple[Any, Any]] = {}
    options: dict[str, Any] = {
        n: getattr(config, n) for n in ("device", "time_unit", "temperature")
    }
    if layout := options_of(field).get("layout"):
        # The box may have another size, so it is not taken over from the fit.
        data = runs.read(config.data, layout)
        report = torchep.apply(field, data, window=config.window, period=config.period, **options)
    else:
        data = _read_like(fitted.columns, config.data)
        # A window of one step stays one step at another frame rate.
        window = config.window or (None if fitted.window == fitted.dt else fitted.window)
        usual = as_trajectories(data, period=fitted.period)
        data = usual if config.period is None else as_trajectories(data, period=config.period)
        report = torchep.apply(field, data, window=window, **options)
        compared["period"] = (usual.period, data.period)

    compared["scale"] = (fitted.scale or 1.0, config.data.scale or 1.0)
    if fitted.columns and _are_named(fitted.columns):
        compared["columns"] = (fitted.columns, data.names)
    cautions = [
        Caution(
            "field_mismatch",
            f"The field was fitted with the {name} {_listed(then)}, and this data was read with "
            f"{_listed(now)}. Unless both mean the same, the field does not suit the data and the "
            f"rate comes out too low. Check --{name}.",
        )
        for name, (then, now) in compared.items()
        if then != now and name in info
    ]
    verdict = worst([report.verdict, "lower_bound"]) if cautions else report.verdict
    return replace(report, verdict=verdict, warnings=[*cautions, *report.warnings])


def _read_like(columns: tuple[str, ...] | None, source: Data) -> Trajectories:
    if not columns:
        return runs.read(source)
    if source.columns is None and _are_named(columns):
        try:
            return runs.read(replace(source, columns=columns))
        except InputError as error:
            # A bare array has no names to match. Any other file must have the field's columns.
            try:
                data = runs.read(source)
            except InputError:
                data = None
            if data is None or _are_named(data.names):
                raise InputError(
                    f"{error}\nThe field was fitted to the columns {_listed(columns)}. If they "
                    "have other names here, give those with --columns, in that order."
                ) from error
    else:
        data = runs.read(source)
    if data.dimensions != len(columns):
        raise InputError(
            f"The field takes {len(columns)} coordinates ({_listed(columns)}), but the data has "
            f"{data.dimensions} ({_listed(data.names)}). Choose the same ones with --columns."
        )
    return data


def _are_named(columns: tuple[str, ...]) -> bool:
    return columns != tuple(f"x{i + 1}" for i in range(len(columns)))


def _listed(value: Any) -> str:
    items = value if isinstance(value, tuple) else (value,)
    return ", ".join("none" if item is None else str(item) for item in items)

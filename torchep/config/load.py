"""From a name, a file or a mapping, and dotted overrides, to a checked ``Config``."""

import dataclasses
import os
import reprlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torchep.config.schema import (
    FORMAT_VERSION,
    SECTIONS,
    SHORTHANDS,
    Config,
    Own,
    SystemSpec,
    config_keys,
)
from torchep.config.suggestions import unknown
from torchep.config.yaml_text import read_document
from torchep.errors import InputError
from torchep.typed_values import convert, field_types, members
from torchep.versions import check_format_version

Source = str | os.PathLike[str] | Mapping[str, Any]


def load_config(source: Source, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a config, check it, and return it with every default filled in.

    ``source`` is the path of a YAML file, the name of a bundled config such as "two_beads", or a
    mapping with the same keys. ``overrides`` replaces values by their dotted keys. An unknown key
    or a value of the wrong type raises an ``InputError``. Nothing is simulated or estimated. The
    result's ``to_dict()`` and ``to_yaml()`` give it back as plain values and as text.

    >>> from torchep.config import load_config
    >>> config = load_config("two_beads", {"system.t_cold": 75})
    >>> config.to_dict()["system"]["t_cold"]
    75
    """
    return to_config(with_overrides(read_source(source), overrides or {}))


def bundled_configs() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel holds the configs inside the package, and a checkout holds them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_source(source: Source) -> dict[str, Any]:
    """Read a config into a mapping, without checking its values.

    Its format version is taken out, and its paths are resolved from the file's own folder.
    """
    if isinstance(source, Mapping):
        document = dict(source)
    else:
        path = _locate(Path(source))
        document = _anchored(read_document(path), "", path.parent)
    version = convert(document.pop("format_version", FORMAT_VERSION), int, "format_version")
    check_format_version("The config", {"format_version": version}, FORMAT_VERSION)
    return document


def with_overrides(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with the overrides in place. A whole section is replaced before its keys are set."""
    changed = dict(document)
    for key in sorted(overrides, key=lambda key: "." in key):
        section, dot, name = key.partition(".")
        if dot and section not in ("system", "sweep", "launcher", *SECTIONS):
            raise unknown("key", key, config_keys())
        value = overrides[key]
        changed[section] = {**section_of(changed, section), name: value} if dot else value
    return changed


def section_of(document: Mapping[str, Any], section: str) -> Mapping[str, Any]:
    value = document.get(section)
    if isinstance(value, Own):
        raise InputError(
            f"The {section} is your own {value.name}, which has no keys to set. Build an object "
            f"for each setting, and list those under sweep.{section}."
        )
    if value is None or isinstance(value, Mapping):
        return value or {}
    if section in SHORTHANDS:
        return {SHORTHANDS[section]: value}
    raise InputError(
        f"{section} must be a section of indented 'key: value' lines, not {reprlib.repr(value)}."
    )


def build_section(
    schema: type, values: Mapping[str, Any], section: str, keys: Iterable[str]
) -> Any:
    """Build the dataclass of one section. ``keys`` are all the dotted keys that may appear."""
    keys = list(keys)
    for name in values:
        if f"{section}.{name}" not in keys:
            raise unknown("key", name, keys, f"{section}.")
    fields, missing = dataclasses.fields(schema), dataclasses.MISSING
    optional = [f.name for f in fields if (f.default, f.default_factory) != (missing, missing)]
    return schema(**members(schema, values, f"{section}.", optional=optional))


def to_config(document: Mapping[str, Any]) -> Config:
    keys, types = config_keys(), field_types(Config)
    parts: dict[str, Any] = {}
    for name, value in document.items():
        if name in ("sweep", "launcher"):
            raise InputError(
                f"The config has a {name} section. Run it with: torchep sweep CONFIG --out DIR"
            )
        if name in keys and name not in types:
            section, _, key = name.partition(".")
            raise InputError(f"In a config, write {name} as an indented {key} under '{section}:'.")
        if name not in types:
            raise unknown("key", name, [*keys, "sweep", "launcher", "format_version"])
        if isinstance(value, Mapping) and "python_object" in value:
            raise InputError(
                f"This config's {name} was a Python object, and a config cannot name code. Give "
                "the object to run_sweep again, or to torchep.estimate."
            )
        if isinstance(value, Own):
            parts[name] = value
        elif name != "system" and name not in SECTIONS:
            parts[name] = convert(value, types[name], name)
        elif name != "system" and value is not None:
            parts[name] = build_section(SECTIONS[name], section_of(document, name), name, keys)
    if "data" in parts:
        files = tuple(os.path.abspath(os.path.expanduser(file)) for file in parts["data"].files)
        parts["data"] = dataclasses.replace(parts["data"], files=files)
    # Last, as it imports torch: other mistakes are reported without that wait.
    if document.get("system") is not None and "system" not in parts:
        parts["system"] = SystemSpec.from_mapping(section_of(document, "system"))
        parts["system"].build()
    return Config(**parts)


def _locate(path: Path) -> Path:
    bundled = bundled_configs()
    name = path.name.removesuffix(".yaml")
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    # A folder with a bundled config's name is most likely that config's output.
    if name in bundled and len(path.parts) == 1:
        return bundled[name]
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name the file, such as {path / 'config.yaml'}.")
    raise InputError(f"There is no file {path}. {unknown('bundled config', name, bundled)}")


def _anchored(value: Any, key: str, folder: Path) -> Any:
    if isinstance(value, dict):
        prefix = "" if key in ("", "sweep") else f"{key}."
        return {name: _anchored(item, prefix + name, folder) for name, item in value.items()}
    if key not in ("data", "data.files") or value is None:
        return value
    if isinstance(value, list):
        return [_anchored(item, key, folder) for item in value]
    return str(folder / os.path.expanduser(str(value)))

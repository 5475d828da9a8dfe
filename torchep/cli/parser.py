"""The command line. Every config key is also a flag, with its dataclass's type and docstring."""

import argparse
import inspect
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NoReturn, get_args, get_origin

from torchep import __version__
from torchep.config.load import bundled_configs
from torchep.config.schema import SECTIONS, SHORTHANDS, SYSTEMS, Config, Launcher, config_keys
from torchep.config.suggestions import nearest, unknown
from torchep.config.yaml_text import parse_text
from torchep.errors import InputError
from torchep.readers.options import ReadOptions
from torchep.typed_values import TRUTH, alternatives, field_types

_SUMMARIES = {
    "run": "simulate or read, train, cross-validate and compare, as a config says",
    "estimate": "estimate the rate from measured files, with no config",
    "compare": "a rate for each recording or stretch, and the differences between groups",
    "simulate": "write a config's trajectories to a .npy file",
    "exact": "a system's closed forms and tilted-matrix values",
    "apply": "measure a saved field on new data",
    "sweep": "many runs, one results.csv",
}
# These commands take measured files, and no config.
_MEASURED = ("estimate", "compare", "apply")
_READING = [f"data.{name}" for name in field_types(ReadOptions)]
# The keys under these depend on the config, so their flags are made as they are met.
_OPEN_SECTIONS = ("system.", "sweep.")
_FRAME_RATE = re.compile(r"--(fps|fs|hz|(frame|sampl(e|ing))_?(rate|frequency))", re.IGNORECASE)


@dataclass(frozen=True)
class _Key:
    hint: Any
    help: str

    @property
    def is_list(self) -> bool:
        return any(get_origin(option) is tuple for option in alternatives(self.hint))


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.14, argparse takes -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        if "required" in message and re.search("FILE|CONFIG", message):
            message += ". Name it before the options, since a list such as --columns takes it in"
        raise InputError(f"{message}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The command's own arguments, with every config key that was given in ``overrides``."""
    words = [_with_underscores(str(word)) for word in argv]
    top = _Parser(
        prog="torchep",
        description="Entropy production rates from trajectories, with error bars.",
        epilog="Try: torchep run two_beads",
    )
    top.add_argument("--version", action="version", version=f"torchep {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(name, help=text, description=f"{text}.")
        for name, text in _SUMMARIES.items()
    }
    keys = _keys()
    if words and words[0] in parsers:
        flags = _add_arguments(parsers[words[0]], words[0], keys, words)
        words = _checked(words, flags, keys)
    elif words and not words[0].startswith("-"):
        raise unknown("command", words[0], parsers)
    args = top.parse_args(words or ["--help"])
    given = {name[1:]: value for name, value in vars(args).items() if name.startswith(".")}
    args.overrides = {key: _value(key, value, keys) for key, value in given.items()}
    return args


def _add_arguments(
    parser: argparse.ArgumentParser, command: str, keys: dict[str, _Key], words: list[str]
) -> dict[str, str | None]:
    """Add a command's arguments, and return each flag with its config key, if it has one."""
    flags: dict[str, str | None] = {"--help": None}

    def own(flag: str, text: str, **options: Any) -> None:
        parser.add_argument(flag, help=text, **(options or {"action": "store_true"}))
        flags[flag] = None

    if command == "apply":
        parser.add_argument(
            "field", metavar="FIELD", type=_path, help="a field.safetensors, or its run folder"
        )
    if command == "compare":
        parser.add_argument(
            "files", metavar="FILE", nargs="*", default=[], help="one group's files"
        )
        several = {"metavar": ("NAME", "FILE"), "nargs": "+", "action": "append", "default": []}
        own("--group", "a group's name, and then its files, folders or patterns", **several)
        own("--paired", "the groups list the same samples, in the same order")
        own("--segment", "cut one recording into stretches this long", metavar="TIME", type=float)
        own("--each_track", "every track is a recording of its own")
        own("--control", "also estimate a reversible control of each recording")
        own("--workers", "processes that estimate", metavar="N", type=int, default=1)
    elif command in _MEASURED:
        parser.add_argument("files", metavar="FILE", nargs="+", help="tracks, states or movies")
    else:
        names = ", ".join(bundled_configs())
        parser.add_argument("config", metavar="CONFIG", help=f"a YAML file, or one of: {names}")
    if command == "simulate":
        own("--out", "the .npy file to write", metavar="FILE", type=_path, required=True)
    else:
        needed = command == "sweep"
        own("--out", "the folder for the results", metavar="DIR", type=_path, required=needed)
    own("--json", "print one JSON document in place of the table")
    if command == "sweep":
        own("--overwrite", "delete finished trials in DIR that are not part of this sweep")
    else:
        own("--overwrite", "replace an earlier result")
    if command in ("run", "estimate"):
        own("--resume", "continue Lightning's training from the checkpoints in DIR")
        own(
            "--export", "also write the field for torch.export.load", metavar="FILE.pt2", type=_path
        )

    group = parser.add_argument_group("options, which are also config keys")
    listed, accepted = _keys_of(command, keys)
    for key in dict.fromkeys([*listed, *accepted]):
        names_of_key = _flags_of(key, command)
        group.add_argument(*names_of_key, **_argument(key, keys[key], shown=key in listed))
        flags |= dict.fromkeys(names_of_key, key)
    if command not in _MEASURED:
        group.description = "Set a system's parameter as in --system.t_cold 75."
        for flag in {word.partition("=")[0] for word in words if word.startswith("--")}:
            if flag[2:].startswith(_OPEN_SECTIONS) and flag not in flags:
                parser.add_argument(flag, **_argument(flag[2:], _Key(str, ""), shown=False))
                flags[flag] = flag[2:]
    return flags


def _keys_of(command: str, keys: dict[str, _Key]) -> tuple[list[str], list[str]]:
    """The keys that a command's help lists, and those that it accepts besides."""
    launcher = [key for key in keys if key.startswith("launcher")]
    run = [key for key in keys if key not in launcher]
    simulation = [key for key in run if key.startswith("simulation.")]
    estimation = [key for key in run if not key.startswith(("system", "simulation", "data"))]
    return {
        "run": (run, []),
        "estimate": ([*_READING, *estimation], []),
        "compare": ([*_READING, *estimation], []),
        "simulate": ([*simulation, "seed", "device"], run),
        "exact": ([], run),
        "apply": ([*_READING, "window", "period", "device", "time_unit", "temperature"], []),
        "sweep": (launcher, run),
    }[command]


def _flags_of(key: str, command: str) -> list[str]:
    short = f"--{key.partition('.')[2]}"
    if key in _READING and command in _MEASURED:
        return [short]
    return [f"--{key}", short] if key in (*_READING, "launcher.workers") else [f"--{key}"]


def _argument(name: str, key: _Key, shown: bool) -> dict[str, Any]:
    choices = [o for o in alternatives(key.hint) if get_origin(o) is Literal]
    metavar = "|".join(map(str, get_args(choices[0]))) if choices else "X"
    return {
        "dest": f".{name}",
        "default": argparse.SUPPRESS,
        "nargs": "+" if key.is_list else "?" if key.hint is bool else None,
        "metavar": "true|false" if key.hint is bool else metavar,
        "help": key.help.replace("%", "%%") if shown else argparse.SUPPRESS,
    }


def _checked(words: list[str], flags: dict[str, str | None], keys: dict[str, _Key]) -> list[str]:
    """Refuse unknown flags, and keep a switch from taking the file after it as its value."""
    checked: list[str] = []
    for index, word in enumerate(words):
        if word == "--":
            return checked + words[index:]
        flag = word.partition("=")[0]
        if flag.startswith("--") and flag not in flags:
            raise _unknown_flag(flag, list(flags), words[0])
        key = keys.get(flags.get(word) or "")
        following = "".join(words[index + 1 : index + 2]).lower()
        bare = key is not None and key.hint is bool and following not in TRUTH
        checked.append(f"{word}=true" if bare else word)
    return checked


def _unknown_flag(flag: str, flags: list[str], command: str) -> InputError:
    names = [name[2:] for name in flags]
    guess = " or ".join(f"--{name}" for name in nearest(flag[2:], names))
    hint = f" Did you mean {guess}?" if guess else ""
    if _FRAME_RATE.fullmatch(flag) and command in _MEASURED:
        hint = " Give the time between frames with --dt: 25 frames a second is --dt 0.04."
    elif not guess and "--system" in flags:
        hint = f" A system's parameter is set as in --system.{flag[2:].rpartition('.')[2]}."
    return InputError(f"Unknown option {flag}.{hint} See torchep {command} --help.")


def _value(name: str, given: str | list[str], keys: dict[str, _Key]) -> Any:
    """Words stay text for the key's type to read, apart from null and a [bracketed, list]."""
    words = [given] if isinstance(given, str) else given
    takes_list = name not in keys or keys[name].is_list
    if takes_list and words[0].startswith("[") and words[-1].endswith("]"):
        return parse_text(" ".join(words), f"--{name}")
    values = [None if word == "null" else word for word in words]
    return values[0] if len(values) == 1 else values


def _keys() -> dict[str, _Key]:
    hints = config_keys() | {f"launcher.{name}": t for name, t in field_types(Launcher).items()}
    helps = _described(Config)
    for section, schema in {**SECTIONS, "launcher": Launcher}.items():
        helps |= {f"{section}.{name}": text for name, text in _described(schema).items()}
    keys = {key: _Key(hint, helps.get(key, "")) for key, hint in hints.items()}
    keys["system.kind"] = _Key(str, f"one of {', '.join(SYSTEMS)}.")
    for section, name in SHORTHANDS.items():
        text = f"sets {section}.{name}, and the rest of that section to its defaults."
        keys[section] = _Key(keys[f"{section}.{name}"].hint, text)
    return {key: value for key, value in keys.items() if key in SHORTHANDS or key not in SECTIONS}


def _described(schema: type) -> dict[str, str]:
    """The entries under "Args:" in the docstrings of a class and its bases."""
    text = "\n".join(inspect.getdoc(base) or "" for base in schema.__mro__)
    entries = re.findall(r"^    ([\w, ]+): (.+(?:\n {8}.+)*)", text, re.MULTILINE)
    return {name: " ".join(help.split()) for names, help in entries for name in names.split(", ")}


def _path(word: str) -> Path:
    # An unset shell variable must not mean the current folder.
    if not word:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(word))


def _with_underscores(word: str) -> str:
    if not word.startswith("--"):
        return word
    flag, equals, value = word[2:].partition("=")
    return f"--{flag.replace('-', '_')}{equals}{value}"

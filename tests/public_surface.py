"""What torchep promises its users, as lines of text that each state one fact.

``stored/public_surface.txt`` holds the facts that have been promised, and each must stay true. A
line with "requires" is a demand on the caller, so it may go, but no callable may gain one.
To promise what has been added since, run: python -m tests.public_surface
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints
from unittest import mock

import numpy as np

import torchep
import torchep.config
import torchep.sweeps
import torchep.training
from torchep.cli import main
from torchep.config.schema import SYSTEMS, Launcher, config_keys

SNAPSHOT = Path(__file__).parent / "stored" / "public_surface.txt"
COMMANDS = ("run", "estimate", "compare", "simulate", "exact", "apply", "sweep")
# The attributes that a class sets on its instances.
_ASSIGNED = re.compile(r"\bself\.(\w+)(?=[\w., ]*(?::[^=\n]+)? = )")


def broken(promised, facts):
    """The promises that ``facts`` do not keep."""
    lost = {f"no longer: {fact}" for fact in promised - facts if " requires " not in fact}
    demands = {fact for fact in facts - promised if " requires " in fact}
    return sorted(lost | {f"now: {fact}" for fact in demands if fact.split()[0] in promised})


def promises():
    return set(SNAPSHOT.read_text("utf-8").splitlines())


def current_facts():
    return {*_python(), *_flags(), *_config_keys(), *_json_keys()}


def described(name, value):
    """The facts about a module, a class or a function."""
    yield name
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from described(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        yield from _members(name, value)
        if issubclass(value, Exception):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
        else:
            yield from _signature(name, value)
    elif callable(value):
        yield from _signature(name, value)
        result = inspect.signature(value).return_annotation
        is_record = dataclasses.is_dataclass(result) or hasattr(result, "_fields")
        if is_record and result.__name__ not in torchep.__all__:
            yield from _members(f"{name}()", result)


def _signature(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(parameters):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{name} takes any {p.kind.description}"
            continue
        if p.kind != p.KEYWORD_ONLY:
            yield f"{name} takes {p.name} in place {place}"
        if p.default is p.empty:
            yield f"{name} requires {p.name}"
        if p.kind != p.POSITIONAL_ONLY:
            yield f"{name} takes {p.name} by name"
        if p.default is not p.empty:
            # An object such as Training() has facts of its own, and may gain members.
            shown = repr(p.default) if _is_literal(p.default) else "an object"
            yield f"{name} has for {p.name} the default {shown}"


def _is_literal(value):
    return isinstance(value, int | float | str | tuple | None)


def _members(name, kind):
    """The members that torchep gives a class, and those of the dataclasses that it holds."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith(("torchep", "tests")):
            names |= {*vars(base), *vars(base).get("__annotations__", ())}
            names |= set(_ASSIGNED.findall(inspect.getsource(base)))
    for member in names:
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isroutine(method := getattr(kind, member, None)) and callable(method):
                yield from _signature(f"{name}.{member}", method)
    if dataclasses.is_dataclass(kind):
        for member, hint in get_type_hints(kind).items():
            for part in filter(dataclasses.is_dataclass, (hint, *get_args(hint))):
                if part.__name__ not in torchep.__all__ and not member.startswith("_"):
                    yield from _members(f"{name}.{member}", part)


def _python():
    yield from described("torchep", torchep)
    for path in ("config.load_config", "sweeps.run_sweep", "training.is_main_process"):
        module, name = path.split(".")
        yield from described(f"torchep.{path}", getattr(vars(torchep)[module], name))


def _flags():
    """Read from the parser itself, since the help leaves out flags that are accepted."""
    for command in COMMANDS:
        with mock.patch.object(
            argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit(0)
        ) as parse:
            main([command])
        commands = next(a for a in parse.call_args.args[0]._actions if a.dest == "command")
        yield f"command:{command}"
        for action in commands.choices[command]._actions:
            for flag in action.option_strings or [action.metavar]:
                yield f"command:{command} takes {flag}"
                if action.required:
                    yield f"command:{command} requires {flag}"


def _config_keys():
    launcher = {f"launcher.{name}": hint for name, hint in get_type_hints(Launcher).items()}
    for key, hint in (config_keys() | launcher).items():
        yield f"config:{key}"
        for part in (hint, *get_args(hint)):
            if get_origin(part) is Literal:
                yield from (f"config:{key} may be {choice}" for choice in get_args(part))
    yield from (f"config:system.kind {kind} is {name}" for kind, name in SYSTEMS.items())
    for path in Path(torchep.__file__).parents[1].glob("configs/*.yaml"):
        yield f"bundled:{path.stem}"


def _json_keys():
    small = "two_beads --simulation.steps 4000 --simulation.dt 0.02 --simulation.batch 2"
    lines = {
        "run": f"{small} --training.max_epochs 1 --kernel false",
        "estimate": "x.csv --dt 0.02",
        "compare": "--group a x.csv --group b y.csv --dt 0.02",
        "simulate": f"{small} --out x.npy",
        "exact": small,
        "apply": "field.safetensors x.csv --dt 0.02",
        "sweep": f"{small} --field linear --fit auto --sweep.seed [0] --out sweep",
    }
    x = torchep.BeadSpring().simulate(4000, 0.02, seed=0)[0]
    facts = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.savetxt("x.csv", x.numpy(), delimiter=",", header="x,y", comments="")
        np.savetxt("y.csv", -x.numpy(), delimiter=",", header="x,y", comments="")
        torchep.save_field(torchep.estimate(x, 0.02, kernel=False).field, "field.safetensors")
        for command, line in lines.items():
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main([command, *line.split(), "--json"]) == 0
            facts += _keys(f"json:{command}", json.loads(printed.getvalue()))
    return facts


def _keys(name, value):
    # What stands under these keys depends on the data.
    if name.endswith((".reasons", ".warnings", ".shares")) or ".shares." in name:
        return
    for item in value if isinstance(value, list) else [value]:
        for key, part in item.items() if isinstance(item, dict) else ():
            yield f"{name}.{key}"
            yield from _keys(f"{name}.{key}", part)


if __name__ == "__main__":
    facts = current_facts()
    if SNAPSHOT.exists() and (faults := broken(promises(), facts)):
        raise SystemExit("\n".join(["Promises are broken, so nothing was written:", *faults]))
    SNAPSHOT.write_text("".join(f"{fact}\n" for fact in sorted(facts)), "utf-8")

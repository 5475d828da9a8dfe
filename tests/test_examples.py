"""Every example in a docstring runs as it is printed, and every public name has one."""

import doctest
import pkgutil
from importlib import import_module
from inspect import ismodule
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torchep

PUBLIC = [
    *(f"torchep.{name}" for name in torchep.__all__ if not ismodule(getattr(torchep, name))),
    *(
        f"{module.__name__}.{name}"
        for module in (torchep.exact, torchep.paper, torchep.plots)
        for name in module.__all__
    ),
    *(f"torchep.Report.{name}" for name in vars(torchep.Report) if not name.startswith("_")),
    "torchep.Comparison.load",
    "torchep.Comparison.plot",
    "torchep.config.load_config",
    "torchep.sweeps.run_sweep",
    "torchep.training.is_main_process",
]


def examples():
    # Only modules that hold an example are imported, since some need an extra.
    root = Path(torchep.__file__).parent
    for path in sorted(root.rglob("*.py")):
        if ">>> " in path.read_text("utf-8"):
            parts = path.relative_to(root.parent).with_suffix("").parts
            module = import_module(".".join(parts).removesuffix(".__init__"))
            # With no globals, each example must import what it uses.
            yield from (t for t in doctest.DocTestFinder().find(module, globs={}) if t.examples)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("example", list(examples()), ids=lambda example: example.name)
def test_an_example_prints_what_it_says(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    failures = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=failures.append)
    plt.close("all")
    assert not outcome.failed, "".join(failures)


def test_every_public_name_has_an_example():
    lacking = {name for name in PUBLIC if ">>> " not in (pkgutil.resolve_name(name).__doc__ or "")}
    assert lacking == set()

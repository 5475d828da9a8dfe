"""Imports run downwards only, and form no circle. Every import counts, wherever it stands."""

import ast
import graphlib
from pathlib import Path

import pytest

import torchep

# From the top. Any other module of the package belongs to the bottom layer.
LAYERS = [
    "__main__ cli comparison sweeps config",
    "api",
    "report plots",
    "methods",
    "diagnostics",
    "training series kernels exact paper",
    "fields currents",
    "readers systems",
    "data",
    "stats results",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imports(package):
    """Each module in the folder ``package``, with the modules that it imports."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in paths}

    def home(module, name):
        if module == "torchep" and name in torchep._HOMES:
            return f"torchep.{torchep._HOMES[name]}"
        return f"{module}.{name}" if f"{module}.{name}" in modules else module

    def imported(name, node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            parents = name.split(".")[: -node.level] if node.level else []
            module = ".".join(filter(None, [*parents, node.module]))
            return [home(module, alias.name) for alias in node.names]
        # Reading torchep.estimate imports its module too.
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "torchep":
            return [home("torchep", node.attr)]
        return []

    graph = {}
    for name, path in paths.items():
        nodes = ast.walk(ast.parse(path.read_bytes()))
        graph[name.removesuffix(".__init__")] = {m for node in nodes for m in imported(name, node)}
    return graph


def part(module):
    return ([*module.split("."), ""])[1]


def upward(graph):
    def depth(module):
        return DEPTH.get(part(module), len(LAYERS) - 1)

    edges = [(a, b) for a in graph for b in graph[a] if b in graph]
    return sorted(f"{a} imports {b}" for a, b in edges if depth(b) < depth(a))


def circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


@pytest.fixture(scope="module")
def graph():
    return imports(Path(torchep.__file__).parent)


def test_no_module_imports_from_a_layer_above(graph):
    assert upward(graph) == []


def test_no_modules_import_each_other_in_a_circle(graph):
    assert circle(graph) == []


def test_only_training_imports_lightning(graph):
    users = {part(a) for a in graph for b in graph[a] if "lightning" in b.partition(".")[0]}
    assert users == {"training"}


@pytest.mark.parametrize(
    ("call", "home"), [(" Trainer(\n", "containment.py"), ("import tqdm", "progress.py")]
)
def test_trainers_and_progress_bars_are_each_made_in_one_place(call, home):
    """Any other would load stray checkpoints under Slurm, or draw its bar into a log."""
    paths = Path(torchep.__file__).parent.rglob("*.py")
    assert [path.name for path in paths if call in path.read_text("utf-8")] == [home]


@pytest.mark.parametrize(
    "source",
    [
        "import torchep.report",
        "from . import report",
        "def f():\n    from torchep.report import Report",
        "if TYPE_CHECKING:\n    from torchep import Report",
        "import torchep\ntorchep.Report",
    ],
)
def test_hidden_imports_are_found(tmp_path, source):
    package = tmp_path / "torchep"
    package.mkdir()
    (package / "report.py").write_text("from torchep import results")
    (package / "results.py").write_text(source)
    assert upward(imports(package)) == ["torchep.results imports torchep.report"]
    assert set(circle(imports(package))) == {"torchep.results", "torchep.report"}

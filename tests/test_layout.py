import ast
import graphlib
import itertools
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchvbsl"
LAYERS = [
    *("__version__", "arguments", "devices", "storage", "families", "optim", "gradients", "data"),
    *("simulation", "run", "likelihoods", "priors", "emulators", "problem", "particles", "posterior"),
    *("checks", "method", "variational", "auto", "groups", "baselines", "parts", "api", "models"),
    *("conf", "cli", "__main__", "__init__"),
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def modules_imported_by(path):
    """The files of this package, without the `__init__` that importing any file beside it runs."""
    for root, *rest in imported(path):
        if root == "torchvbsl":
            options = (PACKAGE.joinpath(*rest[:end]) for end in range(len(rest), 0, -1))
            files = (
                file for option in options for file in (option.with_suffix(".py"), option / "__init__.py")
            )
            yield from itertools.islice((file for file in files if file.exists()), 1)


@pytest.mark.slow
def test_no_files_import_each_other():
    graph = {path: set(modules_imported_by(path)) - {path} for path in PACKAGE.rglob("*.py")}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph) > 100


def test_the_baselines_know_nothing_of_the_variational_methods():
    for path in (PACKAGE / "baselines").glob("*.py"):
        assert not {file.parent.name for file in modules_imported_by(path)} & {"variational", "auto"}, path


def test_no_object_sets_the_attributes_of_another():
    """But for a fresh copy of itself, and where another library's interface is an attribute."""
    theirs = {"grad", "data", "should_stop", "benchmark", "showwarning", "columns", "args", "_validate_args"}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "cli" / "model_file.py"}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                allowed = node.attr in theirs or node.attr.startswith("__")
                assert allowed or ast.unparse(node.value) in ("self", "other"), (path, node.lineno)


@pytest.mark.parametrize(
    "entry", sorted({path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")})
)
def test_a_package_imports_only_from_those_before_it(entry):
    layer = entry.removesuffix(".py")
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    for path in [PACKAGE / entry] if entry.endswith(".py") else (PACKAGE / entry).rglob("*.py"):
        for root, *rest in imported(path):
            assert root not in ("hydra", "omegaconf") or layer == "cli", path
            assert root != "torchvbsl" or not rest or rest[0] in allowed, (path, rest)

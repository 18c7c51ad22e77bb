"""Running the user's model file, with settings from the command line in place of its own."""

import ast
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

MODULE_NAME = "torchvbsl_custom_model"
"""The model file's module name. It cannot be imported, so workers are sent the file's functions by value."""


def run_model_file(path: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Runs the model file and returns the names that it defines.

    Each setting replaces the top-level assignment, or the default of a top-level function, of the same name.
    """
    if str(path.parent) not in sys.path:  # It goes last, so that its files hide no installed package.
        sys.path.append(str(path.parent))
    tree, known = ast.parse(path.read_bytes(), path), set[str]()

    def chosen(name: str, own: Any) -> Any:
        known.add(name)
        return ast.copy_location(ast.Constant(settings[name]), own) if name in settings else own

    def with_settings(arguments: list[ast.arg], defaults: list[Any]) -> list[Any]:
        named = zip(arguments[len(arguments) - len(defaults) :], defaults, strict=True)
        return [default and _literal(chosen(argument.arg, default)) for argument, default in named]

    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            (target, *_) = node.targets if isinstance(node, ast.Assign) else [node.target]
            node.value = (
                _literal(chosen(target.id, node.value)) if isinstance(target, ast.Name) else node.value
            )
        elif isinstance(node, ast.FunctionDef):
            node.args.defaults = with_settings(node.args.posonlyargs + node.args.args, node.args.defaults)
            node.args.kw_defaults = with_settings(node.args.kwonlyargs, node.args.kw_defaults)
    for name in settings.keys() - known:
        raise ValueError(
            f"Nothing reads model.{name}: {path.name} neither assigns `{name}` at its top level nor has a "
            f"function with that default. It has: {', '.join(sorted(known)) or 'none'}."
        )
    module = sys.modules[MODULE_NAME] = ModuleType(MODULE_NAME)
    module.__file__ = str(path)
    try:
        exec(compile(tree, path, "exec"), vars(module))
    except SystemExit as error:
        raise ValueError(
            f'{path} exits when it is loaded. Put its script under `if __name__ == "__main__":`.'
        ) from error
    finally:
        del sys.modules[MODULE_NAME]
    return vars(module)


def _literal(node: ast.expr) -> ast.expr:
    """The node, with a list or dict written out, since the compiler takes neither as a constant."""
    if not (isinstance(node, ast.Constant) and isinstance(node.value, list | dict)):
        return node
    return ast.parse(repr(node.value), mode="eval").body

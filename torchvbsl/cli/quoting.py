"""Quoting for Hydra's grammar, so that a path or a column's name needs only the shell's quotes.

Unquoted, a value with brackets, commas or letters outside ASCII may be refused or misread.
"""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchvbsl.cli.groups import groups

_PATHS = {
    "data.path",
    "model.path",
    "estimator",
    "start",
    "simulations",
    "add",
    "reference",
    "model.wheel",
    "run_dir",
    "hydra.run.dir",
    "hydra.sweep.dir",
}
# Hydra would read a column named 007, 1e3 or true as a number or a truth value.
_TEXTS = _PATHS | {"data.columns", "data.sheet", "data.gaps", "data.group", "data.only", "case", "after"}
_NAMES = {"data.columns", "data.sheet", "data.group", "data.only"}
"""The keys whose values are names in a data file, where `${` is text and starts no interpolation."""
_MARK = "\0{"


def quote_override(argument: str, sweeping: bool) -> str:
    """Quotes a typed `key=value` so that Hydra reads it as meant. Only in a sweep do commas split a path."""
    key, equals, value = argument.partition("=")
    if not equals and not argument.startswith("~"):
        hint = f" For a data file, write data.path={argument}." if os.path.isfile(argument) else ""
        raise ValueError(f"{argument!r} is not of the form key=value.{hint} See torchvbsl --help.")
    name = key.lstrip("+")
    if name in groups():
        return key + "=" + ",".join("default" if part == "null" else part for part in value.split(","))
    if name in _NAMES and "${" in value:
        return quote_override(f"{key}={value.replace('${', _MARK)}", sweeping).replace(_MARK, "\\${")
    if name in _PATHS and os.path.exists(os.path.expanduser(value)):
        return f"{key}={quoted(value)}"
    if not equals or (_parses(argument) and (name not in _TEXTS or value.startswith(("{", "choice(")))):
        return argument
    if not value.strip(", ") or (name in _PATHS and not sweeping):
        return f"{key}={_quote_value(value, lists=False)}"
    return key + "=" + ",".join(_quote_value(part, lists=name not in _PATHS) for part in _split(value))


def quoted(text: str) -> str:
    """`text` in quotes, so that it reaches the config unchanged, with no interpolation."""
    return QuotedString(escaped(text), Quote.single).with_quotes()


def escaped(text: str) -> str:
    """`text` with each `${` escaped, so that OmegaConf finds no interpolation in it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _quote_value(value: str, lists: bool) -> str:
    if lists and value.startswith("[") and value.endswith("]"):
        return "[" + ",".join(_quote_value(item, lists) for item in _split(value[1:-1]) if item) + "]"
    if value == "null" or (value[:1] in ("'", '"') and _parses(f"key={value}")):
        return value
    return QuotedString(value, Quote.single).with_quotes()


def _split(text: str) -> list[str]:
    """The text, cut at the commas outside brackets and quotes. An apostrophe in a word opens no quote."""
    parts, depth = [""], 0
    for token in re.findall(r"""(?:^|(?<=[,\[]))\s*(?:'[^']*'|"[^"]*")|.""", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _parses(argument: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([argument])
    except HydraException:
        return False
    return True

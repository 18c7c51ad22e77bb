"""Converting a dataclass of settings to a plain config, and back.

OmegaConf's structured configs would refuse `max_simulations=1e6`, a whole number for `float | str`, and any
class with a `Literal`. So Hydra is given plain values, and their types are checked here, on the way back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

Settings = TypeVar("Settings")
_NOUNS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", NoneType: "null"}
_UNFIT = object()
OTHER_KEYS = "other_keys"
"""The metadata key that marks a field as the home of every config key without a field of its own."""


def defaults(settings: Any) -> dict[str, Any]:
    """The default of each field that a config can set, for a dataclass or an instance of one."""
    found = {}
    for field in fields(settings):
        value = getattr(settings, field.name, MISSING)
        if value is MISSING:
            value = "???" if field.default_factory is MISSING else field.default_factory()
        if is_dataclass(value):
            value = defaults(value)
        if (
            field.init
            and OTHER_KEYS not in field.metadata
            and isinstance(value, bool | int | float | str | NoneType | list | tuple | dict)
        ):
            found[field.name] = list(value) if isinstance(value, tuple) else value
    return found


def instantiate(kind: type[Settings], values: Mapping[str, Any], prefix: str = "") -> Settings:
    """The settings that `values` describe. `prefix` is their place in the config, for messages."""
    known = defaults(kind)
    hints = get_type_hints(kind)
    arguments: dict[str, Any] = {}
    others = next((field.name for field in fields(kind) if OTHER_KEYS in field.metadata), None)  # type: ignore[arg-type]
    for key, value in values.items():
        if key not in known and others is not None:
            arguments.setdefault(others, {})[key] = value
            continue
        if key not in known:
            raise ValueError(
                f"There is no key {prefix}{key}. The keys there are: {', '.join(known) or 'none'}."
            )
        arguments[key] = _convert(value, hints[key], prefix + key)
        if arguments[key] is _UNFIT:
            raise ValueError(f"{prefix}{key} must be {_describe(hints[key])}, not {value!r}.")
    return kind(**arguments)


def _convert(value: Any, hint: Any, key: str) -> Any:
    """`value` as the type `hint`, or `_UNFIT` if it cannot be converted."""
    origin, options = get_origin(hint) or hint, get_args(hint)
    if origin in (Union, UnionType):
        if type(value) in options:
            return value
        # Text comes last, so that 1e3 becomes a number wherever one will do.
        converted = (_convert(value, option, key) for option in sorted(options, key=lambda o: o is str))
        return next((result for result in converted if result is not _UNFIT), _UNFIT)
    if origin is Literal:
        return value if value in options else _UNFIT
    if origin in (list, tuple, Sequence):
        return (tuple if origin is tuple else list)(value) if isinstance(value, list) else _UNFIT
    if isinstance(origin, type) and is_dataclass(origin):
        return instantiate(origin, value, f"{key}.") if isinstance(value, dict) else _UNFIT
    if origin not in _NOUNS or type(value) is origin:
        return value
    if type(value) in (int, float) and (origin in (float, str) or (origin is int and value % 1 == 0)):
        return origin(value)
    return _UNFIT


def _describe(hint: Any) -> str:
    origin = get_origin(hint) or hint
    if origin in (Union, UnionType):
        return " or ".join(map(_describe, get_args(hint)))
    if origin is Literal:
        return " or ".join(map(str, get_args(hint)))
    return _NOUNS.get(origin, "a list" if origin in (list, tuple, Sequence) else "a group of keys")

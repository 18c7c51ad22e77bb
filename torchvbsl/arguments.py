"""Checks of single settings, whose error messages name the setting."""

from collections.abc import Collection
from numbers import Integral, Real


def check_count(name: str, value: object, smallest: int = 1) -> None:
    """Accepts only None, or a whole number of at least `smallest`."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < smallest:
        raise ValueError(f"{name} must be at least {smallest}, not {value}.")


def check_positive(name: str, value: object) -> None:
    """Accepts only None, or a number above zero."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not float(value) > 0:
        raise ValueError(f"{name} must be positive, not {value}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")

"""Sharing work between the methods of a family that one step calls."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

from torch import Tensor

Result = TypeVar("Result")
_results: ContextVar[dict[Any, Any] | None] = ContextVar("results", default=None)


@contextmanager
def fixed_parameters() -> Iterator[None]:
    """A block in which no family's parameters change, so that each `once_a_step` method runs once."""
    token = _results.set({})
    try:
        yield
    finally:
        _results.reset(token)


def once_a_step(method: Callable[..., Result]) -> Callable[..., Result]:
    """Within `fixed_parameters`, the same objects get the same result, which nobody may write into."""

    @wraps(method)
    def shared(*arguments: Any) -> Result:
        held = (_results.get() or {}).get((method.__name__, *map(id, arguments)))
        return remember(method.__name__, arguments, method(*arguments)) if held is None else held[0]

    return shared


def remember(name: str, arguments: Sequence[Any], result: Result) -> Result:
    """Record what a `once_a_step` method gives. The arguments are kept, so that their ids stay theirs."""
    results = _results.get()
    if results is not None:
        results[(name, *map(id, arguments))] = result, arguments
    return result


def is_same(earlier: Tensor, values: Tensor) -> bool:
    """Whether a result for `earlier` holds for `values`. Never on a GPU, where comparing them would wait."""
    return earlier.is_cpu and values.is_cpu and earlier.equal(values)

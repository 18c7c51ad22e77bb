"""A cache that lets a family's methods share their work within one optimizer step."""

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
    """Caches a method within `fixed_parameters`, by its arguments' identity. Do not modify the result."""

    @wraps(method)
    def shared(*arguments: Any) -> Result:
        held = (_results.get() or {}).get((method.__name__, *map(id, arguments)))
        return remember(method.__name__, arguments, method(*arguments)) if held is None else held[0]

    return shared


def remember(name: str, arguments: Sequence[Any], result: Result) -> Result:
    """Caches a result of a `once_a_step` method. The arguments are kept, so that no id is reused."""
    results = _results.get()
    if results is not None:
        results[(name, *map(id, arguments))] = result, arguments
    return result


def is_same(earlier: Tensor, values: Tensor) -> bool:
    """Whether `values` equal `earlier`, so that a cache holds. False on a GPU, where comparing would wait."""
    return earlier.is_cpu and values.is_cpu and earlier.equal(values)

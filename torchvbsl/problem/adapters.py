"""Adapts a model, as its author wrote it, to a simulator of arrays and a batched summary."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvbsl.data.arrays import as_numbers
from torchvbsl.data.forms import (
    Form,
    alike,
    each,
    fields,
    has_failed,
    is_plain,
    is_series,
    is_table,
    with_observed_rows,
)
from torchvbsl.priors.layout import Layout
from torchvbsl.problem.observation import name_summaries, undefined_sentence
from torchvbsl.simulation.seeded import PerDraw, SeededSimulator

Function = Callable[..., Any]


@dataclass(frozen=True)
class PerDataset:
    """A summary function of one data set, as `per_dataset` marks it."""

    function: Callable[[Any], Any]

    def __call__(self, data: Any) -> Tensor:
        """Applies the function to each data set of a batch, and stacks the results."""
        return torch.stack([as_numbers(self.function(one), "The summary's output") for one in data])


def per_dataset(function: Callable[[Any], Any]) -> PerDataset:
    """Adapts a summary of one data set for `fit`. It gets the data set as the simulator returned it."""
    if not callable(function):
        raise TypeError(f"per_dataset needs a function of one data set, not {type(function).__name__}.")
    return PerDataset(function)


class ArrayModel(NamedTuple):
    """A model whose simulator, observation and summary all deal in plain arrays."""

    simulator: Function | None
    observed: Tensor
    summary: Function | None
    summary_names: Sequence[str] | None
    notices: Sequence[str] = ()
    warnings: Sequence[str] = ()
    entries: Tensor | None = None
    """For data whose fields were joined end to end, each entry's flat index, with the fields side by side.

    It is empty if the simulator's output is already summaries.
    """
    labels: Sequence[str] | None = None
    """The label of each number in `observed`, by which stored columns are matched to it."""


def as_array_model(
    simulator: Function | None,
    observed: Any,
    summary: Function | None,
    layout: Layout | None,
    keeps_data: bool = False,
) -> ArrayModel:
    """Adapts a model whose data may be dicts, tuples or tables to one of arrays.

    `layout` is for a simulator that takes named parameters. With `keeps_data`, its output stays raw.
    """
    if isinstance(summary, PerDataset):
        return _with_summary_of_each(simulator, observed, summary.function, layout, keeps_data)
    if is_plain(observed):
        return ArrayModel(adapted(simulator, layout), as_numbers(observed, "observed"), summary, None)
    form = Form(observed)
    names, notices = form.labels() if summary is None else None, _left_out(observed)
    if isinstance(observed, tuple) and all(map(is_plain, observed)) and len(set(form.shapes.values())) == 1:
        stacked = as_numbers(observed, "observed")
        simulator = adapted(simulator, layout, partial(_stacked, form, stacked.shape))
        return ArrayModel(
            simulator, stacked, summary and partial(_unstacked, summary, form, stacked.ndim), None
        )
    if summary is not None and isinstance(observed, Mapping | tuple):
        summary = partial(_of_fields, summary, form)
    return ArrayModel(
        adapted(simulator, layout, partial(_matched, form)),
        form.numbers(observed),
        summary,
        names,
        notices,
        (),
        form.entries(),
        form.labels(),
    )


def adapted(
    simulator: Function | None,
    layout: Layout | None,
    convert: Callable[[Any, int | None], Any] | None = None,
    conditions: Tensor | None = None,
) -> Function | None:
    """Wraps the simulator, to name its parameters by `layout` and to pass its output through `convert`.

    `convert(output, count)` gets a count of None for a single draw. With `conditions`, the simulator also
    gets a random row of them, and that row is put before its flattened output.
    """
    if simulator is None or (layout is None and convert is None):
        return simulator
    if isinstance(simulator, PerDraw):
        return PerDraw(partial(_one_draw, simulator.function, layout, convert, conditions))
    if isinstance(simulator, SeededSimulator) and layout is not None:
        raise ValueError(
            f"named=True would give a dict to a {type(simulator).__name__}, which takes theta as rows of "
            "numbers, in the prior's order. Leave named out."
        )
    if isinstance(simulator, SeededSimulator) and getattr(convert, "func", None) in (_matched, _stacked):
        return simulator
    return partial(_one_batch, simulator, layout, convert, conditions)


def call_on_draw(
    function: Function,
    layout: Layout | None,
    theta: NDArray[np.float64],
    conditions: Sequence[NDArray[np.float64]],
    rng: np.random.Generator,
) -> Any:
    """What a `per_draw` function returns for `theta`, `[p]`. `conditions` holds one row or none."""
    rows = (row.copy()[()] for row in conditions)
    return function(theta if layout is None else layout.one(theta), *rows, rng)


def call_on_batch(
    simulator: Function, layout: Layout | None, theta: Tensor, conditions: Sequence[Tensor]
) -> Any:
    """What a batched simulator returns for `theta`, `[B, p]`. `conditions` holds one `[B, ...]` or none."""
    batches = (rows.to(theta, copy=True) for rows in conditions)
    return simulator(theta if layout is None else layout.batch(theta), *batches)


def _one_draw(
    function: Function,
    layout: Layout | None,
    convert: Function | None,
    conditions: Tensor | None,
    theta: NDArray[np.float64],
    rng: np.random.Generator,
) -> Any:
    given = [] if conditions is None else [conditions[rng.integers(len(conditions))].numpy()]
    output = call_on_draw(function, layout, theta, given, rng)
    output = output if convert is None else convert(output, None)
    output = output.cpu().numpy() if isinstance(output, Tensor) else output
    return np.append(given[0], output) if given else output


def _one_batch(
    simulator: Function,
    layout: Layout | None,
    convert: Function | None,
    conditions: Tensor | None,
    theta: Tensor,
) -> Any:
    count = len(theta)
    given = [] if conditions is None else [conditions[torch.randint(len(conditions), (count,), device="cpu")]]
    output = call_on_batch(simulator, layout, theta, given)
    output = output if convert is None else convert(output, count)
    if not given:
        return output
    return torch.cat([given[0].reshape(count, -1).to(output.device), output.reshape(count, -1)], 1)


def _matched(form: Form, output: Any, count: int | None) -> Any:
    """Matches the output to the observation by its labels. An array for a table keeps its own shape."""
    observed, first = form.observed, output[0] if isinstance(output, list) and output else output
    one_column = (
        is_table(first) != is_table(observed) and np.shape(first if is_table(first) else observed)[1:] == (1,)
        if hasattr(first, "iloc")
        else False
    )
    if hasattr(observed, "iloc") and is_plain(first):
        return output
    if one_column and isinstance(output, list):
        return [with_observed_rows(observed, one) for one in output]
    if one_column:
        return with_observed_rows(observed, output, count)
    return form.numbers(output, count)


def _stacked(form: Form, shape: Sequence[int], output: Any, count: int | None) -> Any:
    """Stacks a batch that came as a tuple of like fields, with an extra axis as a mark for `_unstacked`."""
    if count is None or not isinstance(output, tuple) or len(output) != shape[0]:
        return output
    return form.numbers(output, count).reshape(count, 1, *shape)


def _unstacked(summary: Function, form: Form, ndim: int, data: Any) -> Any:
    return summary(form.batch(data) if data.ndim == ndim + 2 else data)


def _of_fields(summary: Function, form: Form, data: Any) -> Any:
    return summary(form.batch(data))


def _with_summary_of_each(
    simulator: Function | None, observed: Any, function: Function, layout: Layout | None, keeps_data: bool
) -> ArrayModel:
    """The array model for a `per_dataset` summary.

    The summary is folded into the simulator, so that a data set may be any object. It stays separate if the
    data sets' numbers are needed, to store them or to copy the observation's gaps into them.
    """
    observed = _with_arrays(observed, np.asarray)
    try:
        summaries = function(observed)
    except TypeError:
        if isinstance(simulator, PerDraw):
            raise
        observed = _with_arrays(observed, torch.as_tensor)  # A batched simulator returns tensors.
        summaries = function(observed)
    of_summaries = Form(summaries)
    names = of_summaries.labels()
    if keeps_data or has_gaps(observed):
        form = Form(observed)
        why = "A store of data" if keeps_data else "Making the observation's gaps in a simulation"
        advice = "Use Simulations(..., keep='summaries')." if keeps_data else "Fill or drop the gaps."
        simulator = adapted(
            simulator, layout, partial(_of_one_shape, form, f"{why} needs data sets of one shape. {advice}")
        )
        summary = partial(_of_rows, function, form, of_summaries)
        return ArrayModel(simulator, form.numbers(observed), summary, names, labels=form.labels())
    simulator = adapted(simulator, layout, partial(_summarized, function, observed, of_summaries))
    values = of_summaries.numbers(summaries).flatten().double()
    undefined = undefined_sentence(values, name_summaries(len(values), names), has_gaps=False)
    return ArrayModel(
        simulator,
        values.where(values.isfinite(), math.nan),
        None,
        names,
        (),
        list(filter(None, [undefined])),
        torch.zeros(0, dtype=torch.long, device="cpu"),
        names,
    )


def _summarized(function: Function, observed: Any, form: Form, output: Any, count: int | None) -> Tensor:
    if count is not None:
        return torch.stack([_summarized(function, observed, form, one, None) for one in each(output, count)])
    failed = has_failed(output) or (_is_floats(output) and bool((output != output).all()))
    return form.numbers(None if failed else function(alike(observed, output))).flatten().double()


def _is_floats(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) > 0


def _of_one_shape(form: Form, advice: str, output: Any, count: int | None) -> Tensor:
    return form.numbers(output, count, advice)


def _of_rows(function: Function, form: Form, of_summaries: Form, data: Tensor) -> Tensor:
    rows = torch.as_tensor(data)
    return torch.stack(
        [of_summaries.numbers(function(form.data_set(row))).flatten().double() for row in rows]
    )


def has_gaps(observed: Any) -> bool:
    if isinstance(observed, Mapping | tuple) or is_table(observed):
        return any(map(has_gaps, (fields(observed) or {}).values()))
    try:
        return bool(as_numbers(observed, "observed").isnan().any())
    except TypeError:  # Only its summary can read this data set.
        return False


def _with_arrays(observed: Any, make: Function) -> Any:
    """The observation, with each list of numbers and each NumPy array converted by `make`."""
    if isinstance(observed, Mapping):
        return {key: _with_arrays(part, make) for key, part in observed.items()}
    if type(observed) is tuple:
        return tuple(_with_arrays(part, make) for part in observed)
    is_numbers = isinstance(observed, list) and all(
        isinstance(item, int | float) or (isinstance(item, list) and len(item) == len(observed[0]))
        for item in observed
    )
    return make(observed) if is_numbers or isinstance(observed, np.ndarray) else observed


def _left_out(observed: Any) -> list[str]:
    if isinstance(observed, tuple) or is_series(observed):
        return []
    others = [str(key) for key in observed if key not in (fields(observed) or {})]
    return [f"Left out of the observed numbers, as text or dates: {', '.join(others)}."] * bool(others)

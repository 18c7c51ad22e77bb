"""Data sets simulated at given θ, in the form that the simulator returns them."""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvbsl.data.arrays import as_numbers
from torchvbsl.data.forms import Form, each, fields, has_failed, is_plain, is_series, is_table, leaves
from torchvbsl.priors.hierarchy import Hierarchy
from torchvbsl.priors.layout import Layout
from torchvbsl.problem.adapters import as_array_model, call_on_batch, call_on_draw
from torchvbsl.problem.noise import Noise
from torchvbsl.problem.observation import has_own_gaps, match_shape, name_summaries, summarize_observed
from torchvbsl.problem.trials import read_trials
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.seeded import PerDraw, as_rows
from torchvbsl.simulation.seeds import globals_preserved


class NoiseRecord(NamedTuple):
    """What a posterior keeps of the `noise` argument of its fit."""

    given: Any
    """The sds, or the user's function. A function becomes None when the posterior is saved."""
    layout: Layout
    columns: list[int]
    """The indices of the parameters that the simulator gets."""
    shape: tuple[int, ...] | None
    """The shape of the observed data, or None if they have labels."""

    @classmethod
    def of(cls, noise: Noise, layout: Layout) -> "NoiseRecord":
        shape = noise.form.shape if is_plain(noise.form.observed) else None
        return cls(noise.given, layout, noise.columns, shape)

    def rebuilt(self, observed: Any) -> Noise:
        if self.given is None:
            raise ValueError("A saved posterior holds no code. Pass its noise function again, as noise=.")
        if self.shape is None and observed is None:
            raise ValueError(
                "A saved posterior holds no data, and its noise needs their labels. Pass observed."
            )
        example = observed if self.shape is None else torch.zeros(self.shape, device="cpu")
        noise = Noise(self.given, self.layout, example)
        if noise.columns != self.columns:
            raise ValueError(
                "This noise takes other parameters than the one that the posterior was fitted with."
            )
        return noise


class GroupRecord(NamedTuple):
    """What a posterior keeps of its groups."""

    labels: list[str]
    of_rows: Tensor
    """The number of each observed row's group."""
    columns: Tensor
    """`[G, p]`: for each group, the posterior's columns that the simulator gets."""
    effects: dict[str, Tensor]
    """For each `per_group` name, its `[G]` columns, or `[G, size]` if it is a vector."""

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "GroupRecord":
        shapes = hierarchy.single.layout.shapes
        parts = hierarchy.places.split([torch.Size(shape).numel() for shape in shapes.values()], 1)
        effects = {
            name: part.squeeze(1).clone()
            for name, part in zip(shapes, parts, strict=True)
            if name not in hierarchy.top.layout.shapes
        }
        return cls(*hierarchy.groups, hierarchy.places[:, hierarchy.columns], effects)

    def upper_columns(self, count: int) -> list[int]:
        """The columns, out of `count`, of the parameters that belong to no group."""
        return sorted(
            set(range(count)).difference(*(part.flatten().tolist() for part in self.effects.values()))
        )


class Inputs(NamedTuple):
    """How a fit called its simulator."""

    layout: Layout | None = None
    trials: int | None = None
    conditions: Tensor | None = None
    device: str = "cpu"
    noise: NoiseRecord | None = None
    groups: GroupRecord | None = None

    def with_noise(self, given: Any) -> "Inputs":
        """These inputs with `given` in place of the fit's noise. None keeps the fit's noise."""
        if given is not None and self.noise is None:
            raise ValueError(
                "This posterior was fitted without `noise`, so its simulator adds the noise itself."
            )
        return (
            self
            if given is None or self.noise is None
            else self._replace(noise=self.noise._replace(given=given))
        )

    @property
    def usable_device(self) -> torch.device:
        """The fit's device, or the CPU on a machine that lacks it."""
        device = torch.device(self.device)
        present = (device.index or 0) < torch.get_device_module(device).device_count()
        return device if present else torch.device("cpu")

    def encode(self) -> dict[str, Any]:
        noise = self.noise and self.noise._asdict() | {
            "given": None if callable(self.noise.given) else self.noise.given,
            "layout": vars(self.noise.layout),
        }
        groups = self.groups and self.groups._asdict()
        return self._asdict() | {
            "layout": self.layout and vars(self.layout),
            "noise": noise,
            "groups": groups,
        }

    @classmethod
    def decode(cls, content: dict[str, Any]) -> "Inputs":
        noise = content.get("noise")
        return cls(**content)._replace(
            layout=content["layout"] and Layout(**content["layout"]),
            noise=noise and NoiseRecord(**noise | {"layout": Layout(**noise["layout"])}),
            groups=GroupRecord(**content["groups"]) if content.get("groups") else None,
        )


class Field(NamedTuple):
    """One named part of the data: its observed values, and its values in each simulated data set."""

    observed: NDArray[np.float64]
    simulated: list[NDArray[np.float64]]
    index: Any = None
    """The index, if the part is a pandas Series."""


def predict(simulator: Callable[..., Any], theta: Tensor, inputs: Inputs, observed: Any = None) -> Any:
    """A data set for each row of `theta`, `[B, p]`, in the forms that `Posterior.predict` lists."""
    output = _observe(simulator, theta, inputs, observed)
    if isinstance(output, list) and all(is_plain(one) or isinstance(one, tuple) for one in output):
        output = _stacked(output)
    return _by_data_set(output, len(theta), inputs.trials)


def simulated_rows(simulator: Callable[..., Any], theta: Tensor, inputs: Inputs, form: Form) -> Tensor:
    """A simulated table of trials or groups for each θ: `[B, rows, ...]` on the CPU, read by `form`."""
    numbers = form.numbers(_simulate(simulator, theta, inputs), len(theta) * (inputs.trials or 1))
    return numbers.cpu().double().unflatten(0, (len(theta), -1))


def observed_fields(observed: Any, inputs: Inputs) -> dict[str, Field]:
    """The parts of the observed data, by name. Empty for data that are not numbers."""
    if inputs.trials and observed is not None:
        form, values = read_trials(observed)
        found = leaves(form.observed, form.batch(values), len(values))
        return {name: Field(_floats(leaf), []) for name, leaf in found.items()}
    observed = _with_no_tuple_of_numbers(observed)
    indexes = {
        str(key): part.index for key, part in (fields(observed) or {"": observed}).items() if is_series(part)
    }
    try:
        return {
            name: Field(_floats(leaf).squeeze(), [], indexes.get(name))
            for name, leaf in leaves(observed, observed).items()
        }
    except TypeError:
        return {}


def predicted_fields(
    simulator: Callable[..., Any], theta: Tensor, inputs: Inputs, observed: Any
) -> dict[str, Field]:
    """The parts of the observed data, each with a simulation for each θ, which is NaN if it failed."""
    found, observed = observed_fields(observed, inputs), _with_no_tuple_of_numbers(observed)
    if not found:
        raise ValueError(
            "The observed data are not arrays of numbers. Use `predict`, and plot what it gives."
        )
    output, count = _observe(simulator, theta, inputs, observed), len(theta) * (inputs.trials or 1)
    if inputs.trials:
        form, _ = read_trials(observed)
        made = leaves(form.observed, form.batch(form.numbers(output, count)), count)
        return {
            n: f._replace(simulated=list(_floats(made[n].unflatten(0, (len(theta), -1)))))
            for n, f in found.items()
        }
    for one in each(output, count):
        one = tuple(one) if isinstance(observed, tuple) and not has_failed(one) else one
        made = {} if has_failed(one) else leaves(observed, one)
        for name, field in found.items():
            field.simulated.append(_floats(made[name]).squeeze() if made else field.observed * np.nan)
    return found


def predicted_summaries(
    simulator: Callable[..., Any],
    summary: Callable[..., Any] | None,
    theta: Tensor,
    inputs: Inputs,
    observed: Any,
    names: Sequence[str] | None = None,
) -> tuple[list[str], Tensor, Tensor]:
    """The summaries' names, their `[d]` observed values, and their `[B, d]` simulated ones at `theta`."""
    if inputs.trials:
        raise ValueError("Trials and groups have no summaries of a whole data set. Use `predict` instead.")
    output = _observe(simulator, theta, inputs, observed)
    output = _stacked(output) if isinstance(output, list) and is_plain(observed) else output
    plain = as_array_model(lambda _: output, observed, summary, None)
    assert plain.simulator is not None
    data = as_numbers(plain.simulator(theta), "The simulator's output").cpu()
    gaps = plain.observed.isnan().cpu()
    gaps_to_make = gaps if gaps.any() and not has_own_gaps(data) else None
    job = Job(print, plain.summary, match_shape(plain.observed, data), gaps=gaps_to_make)
    with globals_preserved(torch.device("cpu")):
        job, values = summarize_observed(job, plain.observed.cpu(), data.dtype)
        rows = job.summarize(data, theta)
    if rows is None:
        raise ValueError("All the simulations failed, so they have no summaries.")
    numbered, defined = (
        name_summaries(len(values), names or plain.summary_names, len(values)),
        values.isfinite(),
    )
    labels = list(compress(names or plain.summary_names or numbered, defined.tolist()))
    return labels, values[defined], rows[:, defined]


def _with_no_tuple_of_numbers(observed: Any) -> Any:
    return (
        list(observed)
        if isinstance(observed, tuple) and all(np.ndim(part) == 0 for part in observed)
        else observed
    )


def _observe(simulator: Callable[..., Any], theta: Tensor, inputs: Inputs, observed: Any) -> Any:
    """The output of `_simulate`, with the fit's `noise` added if it had any."""
    if inputs.noise is None:
        return _simulate(simulator, theta, inputs)
    noise = inputs.noise.rebuilt(observed)
    output, form = _simulate(simulator, theta[:, noise.columns], inputs), noise.form
    if is_plain(form.observed):
        clean = as_numbers(_stacked(output) if isinstance(output, list) else output, "The simulator's output")
    else:
        clean = form.numbers(output, len(theta))
    clean, seed = clean.to(inputs.usable_device, torch.float64), int(torch.randint(2**62, (), device="cpu"))
    gaps = form.numbers(form.observed).isnan().to(clean.device)
    clean = clean.masked_fill(clean.isnan() & gaps, 1.0) if gaps.shape == clean.shape[1:] else clean
    data = noise.sample(clean, theta.to(clean), seed).view(-1, *form.shape).cpu()
    has_labels = isinstance(output, list) and not is_plain(form.observed)
    return [form.data_set(row) for row in data] if has_labels else form.batch(data)


def _simulate(simulator: Callable[..., Any], theta: Tensor, inputs: Inputs) -> Any:
    """The simulator's own output for `theta`, `[B, p]`, with a row for each trial of each draw."""
    given = [] if inputs.conditions is None else [torch.cat([inputs.conditions] * len(theta))]
    if inputs.groups is None:
        theta = theta.repeat_interleave(inputs.trials or 1, 0)
    else:
        theta = theta[:, inputs.groups.columns[inputs.groups.of_rows]].flatten(0, 1)
    if not isinstance(simulator, PerDraw):
        return call_on_batch(simulator, inputs.layout, theta.to(inputs.usable_device), given)
    rng = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
    return [
        call_on_draw(simulator.function, inputs.layout, row, [one.numpy() for one in conditions], rng)
        for row, *conditions in zip(as_rows(theta), *given, strict=True)
    ]


def _stacked(data_sets: list[Any]) -> Any:
    """The data sets as one tensor if all are numbers of one shape, and else as they are."""
    try:
        arrays = [None if has_failed(one) else as_numbers(one, "A data set").cpu() for one in data_sets]
    except (TypeError, RuntimeError):
        return data_sets
    shapes = {array.shape for array in arrays if array is not None}
    if len(shapes) != 1:
        return data_sets
    failure = torch.full(shapes.pop(), torch.nan, device="cpu")
    return torch.stack([failure if array is None else array for array in arrays])


def _by_data_set(output: Any, count: int, trials: int | None) -> Any:
    """Regroups the simulator's output from a row for each trial to an entry for each of `count` data sets."""
    if isinstance(output, Mapping):
        return {key: _by_data_set(part, count, trials) for key, part in output.items()}
    if isinstance(output, tuple):
        return tuple(_by_data_set(part, count, trials) for part in output)
    if isinstance(output, list) or is_table(output):
        return output if trials is None else [output[i * trials : (i + 1) * trials] for i in range(count)]
    values = as_numbers(output, "The simulator's output").cpu()
    return values if trials is None else values.unflatten(0, (count, trials))


def _floats(values: Tensor) -> NDArray[np.float64]:
    return values.cpu().double().numpy()

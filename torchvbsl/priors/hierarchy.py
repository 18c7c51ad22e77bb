"""A hierarchical prior, in which some parameters have a value for each group.

The *local* parameters have a value for each group, and the *upper* ones a single value for all groups. An
upper parameter is a *hyperparameter* if a `per_group` function takes it, and is otherwise *shared*.
"""

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchvbsl.priors.per_group import Groups, PerGroup
from torchvbsl.priors.prior import Key, Prior

MOST_PARAMETERS, _MOST_UPPER = 20_000, 100
_KNEE = 4.0
"""The distance, in prior widths, at which a shared parameter's scale turns from linear to logarithmic."""


class Hierarchy:
    """The prior of `G` groups. Its methods take `[..., upper]` and `[..., G, local]` unconstrained points."""

    def __init__(self, prior: Any, device: Any, groups: Groups, conditions: Any) -> None:
        """A `per_group` function may take a column of `conditions` by its name, as a covariate."""
        marked = (
            {k: v for k, v in prior.items() if isinstance(v, PerGroup)} if isinstance(prior, Mapping) else {}
        )
        self._keys: list[Key] = [key for key, value in marked.items() if value.is_random]
        if not self._keys:
            raise ValueError(
                "groups needs a prior with an entry such as per_group(lambda mu, tau: Normal(mu, tau)). "
                "To fit each group alone, use fit_many."
            )
        taken = {name for key in self._keys for name in _arguments_of(marked[key].given)}
        given = {key: value.given for key, value in marked.items() if not value.is_random}
        if unused := set(given) - taken:
            raise ValueError(
                f"No per_group function takes the covariate {unused.pop()!r}. To give it to the simulator, "
                "pass it in conditions."
            )
        if isinstance(conditions, Mapping) or hasattr(conditions, "columns"):
            given |= {name: conditions[name].tolist() for name in conditions if name in taken - set(prior)}
        entries = {k: marked[k].given if k in marked else v for k, v in prior.items() if k not in given}
        self.groups, self.count = groups, len(groups.labels)
        self.single = Prior(entries, device, {name: groups.covariate(name, v) for name, v in given.items()})
        """The prior of a model with one group."""
        own = [name for key in self._keys for name in (key if isinstance(key, tuple) else [str(key)])]
        self._refuse_unsuited(own)
        self.top = self.single.part([key for key in self.single.keys if key not in self._keys])
        """The prior of the upper parameters."""
        if self.top.dim > _MOST_UPPER:
            raise ValueError(f"{self.top.dim} parameters belong to no group; the limit is {_MOST_UPPER}.")
        layout, mapping = self.single.layout, self.single.map
        self.simulator_layout, self.columns = layout.without(list(taken - set(own)))
        upper_columns = layout.without(own)[1]
        self._local_columns = [column for column in range(len(mapping.names)) if column not in upper_columns]
        self._shared_columns = [i for i, column in enumerate(upper_columns) if column in self.columns]
        self.local, self.upper, self.read = (
            mapping.coordinates_of(torch.tensor(columns, device=self.single.device))
            for columns in (self._local_columns, upper_columns, self.columns)
        )
        """The indices of `single`'s local and upper coordinates, and of those that the simulator reads."""
        self.names, self.places = self._joint_names(upper_columns)
        """`places` is `[G, p]`: where each column of `single` lies among the `names`, for each group."""

    def joined(self, upper: Tensor, local: Tensor) -> Tensor:
        """Each group's coordinates in `single`, `[..., G, dim]`."""
        both = torch.cat([upper[..., None, :].expand(*local.shape[:-1], -1), local], -1)
        return both[..., torch.cat([self.upper, self.local]).argsort()]

    def log_prob(self, upper: Tensor, local: Tensor) -> Tensor:
        """Each group's log density given the upper parameters, `[..., G]`, up to a constant."""
        return self.single.log_prob(self.joined(upper, local).flatten(0, -2), self._keys).view(
            local.shape[:-1]
        )

    def sample(self, upper: Tensor, count: int, seed: int) -> Tensor:
        """Draws the first `count` groups' local coordinates given the upper ones, `[..., count, local]`."""
        blank = self.joined(upper, upper.new_zeros(*upper.shape[:-1], count, len(self.local)))
        return self.single.redrawn(blank.flatten(0, -2), self._keys, seed).view_as(blank)[..., self.local]

    @property
    def distinct_groups(self) -> int:
        """The number of distinct priors among the groups: one each if there are covariates, and else 1."""
        return self.count if self.single.layout.covariates else 1

    def shared(self, upper: Tensor) -> Tensor:
        """The shared parameters, `[B, shared]`, on a scale that keeps a simulator smooth up to a bound."""
        centre, width = self._shared_units
        return (
            _KNEE
            * ((self.top.map.to_parameters(upper)[:, self._shared_columns] - centre) / width / _KNEE).asinh()
        )

    def simulator_parameters(self, read: Tensor) -> Tensor:
        """The parameters that the simulator gets, in float64, from the `[B, read]` coordinates."""
        whole = read.new_zeros(len(read), self.single.dim).index_copy_(1, self.read, read)
        return self.single.map.to_parameters(whole)[:, self.columns]

    def to_user(self, upper: Tensor, local: Tensor) -> Tensor:
        """The parameters of all groups, `[B, len(names)]`, in the user's units."""
        theta = self.single.map.to_user(self.joined(upper, local).flatten(0, 1))
        return self.arranged(theta.view(len(upper), self.count, -1))

    def arranged(self, values: Tensor) -> Tensor:
        """Rearranges `[B, G, p]` values, in the columns of `single`, to `[B, len(names)]`."""
        result = values.new_empty(len(values), len(self.names))
        result[:, self.places.flatten().to(values.device)] = values.flatten(1)
        return result

    def prior_draws(self, count: int) -> Tensor:
        parts = self.top.sample(count, 0).split(max(1, 2**16 // self.count))
        return torch.cat(
            [self.to_user(part, self.sample(part, self.count, n)) for n, part in enumerate(parts)]
        )

    @cached_property
    def _shared_units(self) -> tuple[Tensor, Tensor]:
        theta = self.top.map.to_parameters(self.top.sample(2048, 0))
        low, centre, high = theta.quantile(theta.new_tensor([0.16, 0.5, 0.84]), dim=0)[
            :, self._shared_columns
        ]
        return centre, (high - low) / 2

    def _joint_names(self, upper_columns: list[int]) -> tuple[list[str], Tensor]:
        """All parameters' names in the prior's order, and `places`. A group's vector stays together."""
        columns, labels = self.single.map.names, self.groups.labels
        if (total := len(upper_columns) + self.count * len(self._local_columns)) > MOST_PARAMETERS:
            raise ValueError(f"The model has {total:,} parameters; the limit is {MOST_PARAMETERS:,}.")
        names, first = list[str](), 0
        places = torch.empty(self.count, len(columns), dtype=torch.long, device="cpu")
        for name, shape in self.single.layout.shapes.items():
            size, is_local = torch.Size(shape).numel(), first in self._local_columns
            own = torch.arange(size * (self.count if is_local else 1), device="cpu").view(-1, size)
            places[:, first : first + size] = len(names) + own
            tails = [f",{index}" for index in range(size)] if size > 1 else [""]
            names += (
                [f"{name}[{g}{t}]" for g in labels for t in tails] if is_local else columns[first:][:size]
            )
            first += size
        return names, places

    def _refuse_unsuited(self, own: list[str]) -> None:
        single = self.single
        if single.layout.whole:
            raise ValueError(
                f"{single.layout.whole[0]!r} is discrete, and a fit of groups takes no such one."
            )
        if len(single.keys) == len(self._keys):
            raise ValueError(
                "The groups have no parameter in common, so they are separate fits. Use fit_many."
            )
        for key in single.keys:
            if key not in self._keys and (
                found := set(single.parents_of(key)) & {*own, *single.layout.covariates}
            ):
                raise ValueError(
                    f"The prior of {key!r} takes {found.pop()!r}, which differs between groups. "
                    "Wrap it in per_group too."
                )


def _arguments_of(given: Any) -> list[str]:
    is_function = callable(given) and not hasattr(given, "rvs") and not hasattr(given, "log_prob")
    return list(inspect.signature(given).parameters) if is_function else []

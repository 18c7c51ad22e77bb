"""The entries of a prior that have a value for each group, and the labels that say which rows are whose."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvbsl.data.arrays import as_numbers
from torchvbsl.data.forms import is_series
from torchvbsl.priors.foreign import is_distribution


@dataclass(frozen=True)
class PerGroup:
    """An entry of the prior that `per_group` has marked."""

    given: Any

    @property
    def is_random(self) -> bool:
        return is_distribution(self.given) or callable(self.given)


def per_group(given: Any) -> PerGroup:
    """Marks an entry of the prior as having one value for each group.

    Args:
        given: A distribution, or a function of earlier names that returns one. It may also be a covariate
            for such functions: a dict or Series by label, or an array with a value for each group or row.
    """
    return PerGroup(given)


class Groups(NamedTuple):
    """The groups' labels, and the group of each observed row."""

    labels: list[str]
    """The distinct labels, in order of first appearance."""
    of_rows: Tensor
    """The index of each row's group, `[n]` on the CPU."""

    @classmethod
    def read(cls, groups: Any, observed: Any, count: int, has_trials: bool) -> "Groups":
        """Reads the `groups` argument of `fit`, for `count` observed rows."""
        import pandas as pd  # pandas is slow to import.

        if is_series(groups) and hasattr(observed, "iloc") and not groups.index.equals(observed.index):
            if not (groups.index.is_unique and observed.index.isin(groups.index).all()):
                raise ValueError(
                    "groups and observed have different indexes. Take both from one table, or pass "
                    "groups.to_numpy() if they are in the same order."
                )
            groups = groups.loc[observed.index]
        values = groups.tolist() if hasattr(groups, "tolist") else groups
        if not isinstance(values, list | tuple | range) or len(values) != count:
            raise ValueError(f"groups must hold one label for each of the {count} rows of observed.")
        missing = pd.Series(list(values), dtype=object).isna()
        if missing.any():
            raise ValueError(f"groups has no label for row {missing.idxmax()}. Label that row, or drop it.")
        numbers, labels = pd.factorize(pd.Series([str(value) for value in values]))
        if not has_trials and len(labels) < count:
            raise ValueError(
                "A label occurs twice in groups, but each row is one group's whole data set. "
                "If a group has a row for each of its trials, add trials=True."
            )
        return cls(list(labels), torch.as_tensor(numbers, device="cpu"))

    def covariate(self, name: str, given: Any) -> Tensor:
        """A covariate's `[G, ...]` values, which may be given by label, for each group or for each row."""
        if isinstance(given, Mapping) or hasattr(given, "iloc"):
            keys = [str(key) for key in (given if isinstance(given, Mapping) else given.index)]
            values = as_numbers(list(given.values()) if isinstance(given, Mapping) else given, name)
            places = {key: place for place, key in enumerate(keys)}
            is_by_row = hasattr(given, "iloc") and len(keys) == len(self.of_rows)
            is_labelled = len(places) == len(keys) and all(label in places for label in self.labels)
            if is_labelled and not (is_by_row and len(keys) > len(self.labels)):
                return self.covariate(name, values[[places[label] for label in self.labels]])
            if not is_by_row:
                absent = next((label for label in self.labels if label not in places), keys[0])
                raise ValueError(f"The covariate {name!r} needs exactly one value for the group {absent!r}.")
            given = values
        values = as_numbers(given, name).to("cpu", torch.float64)
        if values.shape[:1] not in ((len(self.labels),), self.of_rows.shape) or not values.isfinite().all():
            raise ValueError(
                f"The covariate {name!r} must hold finite numbers, for each of the {len(self.labels)} groups "
                f"or of the {len(self.of_rows)} rows. Its shape is {tuple(values.shape)}."
            )
        if len(values) == len(self.labels):
            return values
        each = values.new_empty(len(self.labels), *values.shape[1:]).index_copy_(0, self.of_rows, values)
        if not torch.equal(each[self.of_rows], values):
            raise ValueError(f"The covariate {name!r} varies within a group. Pass it in conditions instead.")
        return each

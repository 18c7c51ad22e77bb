"""`model=custom`: a model from the user's own Python file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import torch

from torchvbsl.cli.model_file import run_model_file
from torchvbsl.cli.schemas import OTHER_KEYS
from torchvbsl.models.base import Data, Model, ModelSettings
from torchvbsl.priors.per_group import PerGroup
from torchvbsl.problem.adapters import PerDataset


@dataclass(frozen=True)
class CustomModel(Model):
    """A user's model, with the further arguments of `fit` that a model file can supply."""

    likelihood: Any = None
    named: bool = False
    trials: bool = False
    conditions: Any = None
    noise: Any = None
    groups: Any = None


@dataclass
class Custom(ModelSettings):
    """A model file's keys. `simulator`, `prior`, `summary`, `likelihood` and `noise` name objects in it."""

    data_format: ClassVar[Literal["series", "grid", "arrays"]] = "arrays"

    path: str | None = None
    simulator: str | None = "simulator"
    prior: str = "prior"
    summary: str | None = "summary"
    likelihood: str | None = None
    noise: Any = None  # This may also be a number, the sd of Gaussian noise.
    named: bool | None = None  # None leaves this, like `trials`, to the model file.
    trials: bool | None = None
    conditions: list[str] | None = None  # These name columns of the data file.
    form: Literal["array", "table", "dict"] = "array"  # A per_dataset summary gets the data in this form.
    settings: dict[str, Any] = field(default_factory=dict, metadata={OTHER_KEYS: True})

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> CustomModel:
        defined = self._run_file()

        def find(key: str, required: bool) -> Any:
            name = getattr(self, key)
            if name is not None and name not in defined and (required or name != key):
                raise ValueError(
                    f"{self.path} defines no `{name}`. Define it, or name another with model.{key}."
                )
            return defined.get(name)

        likelihood = find("likelihood", required=True)
        simulator, prior = find("simulator", required=False), find("prior", required=True)
        summary, observed, conditions = (
            find("summary", required=False),
            defined.get("observed"),
            defined.get("conditions"),
        )
        if self.conditions:
            if unknown := [name for name in self.conditions if name not in (data or {})]:
                raise ValueError(f"model.conditions names {unknown[0]!r}, which is no column of data.path.")
            conditions = np.column_stack([(data or {})[name] for name in self.conditions])
        if data is not None:
            columns = {name: values for name, values in data.items() if name not in (self.conditions or ())}
            observed = as_observation(columns, self.form if isinstance(summary, PerDataset) else "table")
        if observed is None and likelihood is None:
            raise ValueError(f"There is no observation. Set data.path, or define `observed` in {self.path}.")
        names = defined.get("summary_names") if self.summary == "summary" else None
        named, trials = (
            bool(defined.get(key) is True if (given := getattr(self, key)) is None else given)
            for key in ("named", "trials")
        )
        noise = find("noise", required=True) if isinstance(self.noise, str) else self.noise
        return CustomModel(
            simulator,
            prior,
            observed,
            summary,
            names,
            likelihood,
            named,
            trials,
            conditions,
            noise,
            defined.get("groups"),
        )

    def has_groups(self) -> bool:
        """Whether the file's prior has a `per_group` entry, which makes the model hierarchical."""
        prior = self._run_file().get(self.prior)
        return isinstance(prior, Mapping) and any(isinstance(value, PerGroup) for value in prior.values())

    def build_pooled(self, by_label: Mapping[str, Data]) -> CustomModel:
        """Builds one hierarchical model from the data of all groups.

        Unless the rows are trials, each group's rows are joined into one row of the observation.
        """
        tables = list(by_label.values())
        if any(list(table) != list(tables[0]) for table in tables):
            raise ValueError("The groups differ in their columns. Name those to read with data.columns.")
        joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        model, sizes = self.build(joined), [len(next(iter(table.values()))) for table in tables]
        conditions = {name: joined[name] for name in self.conditions} if self.conditions else model.conditions
        if model.trials or max(sizes) == 1:
            return replace(model, groups=np.repeat(list(by_label), sizes), conditions=conditions)
        if min(sizes) < max(sizes):
            raise ValueError(
                "The groups differ in their number of rows. If each row is a trial, set model.trials=true."
            )
        if self.conditions:
            conditions = {name: values.reshape(len(sizes), -1) for name, values in conditions.items()}
            if any((values != values[:, :1]).any() for values in conditions.values()):
                raise ValueError(
                    "model.conditions vary within a group. If each row is a trial, set model.trials=true."
                )
            conditions = {name: values[:, 0] for name, values in conditions.items()}
        observed = {
            name: values.reshape(len(sizes), -1)
            for name, values in joined.items()
            if name not in (self.conditions or ())
        }
        whole = next(iter(observed.values())) if len(observed) == 1 else observed
        return replace(model, observed=whole, groups=list(by_label), conditions=conditions)

    def _run_file(self) -> dict[str, Any]:
        if self.path is None:
            raise ValueError("model=custom needs model.path=FILE.py, which defines `simulator` and `prior`.")
        path = Path(self.path).expanduser().absolute()
        if not path.is_file():
            raise ValueError(f"There is no file {path}. Check model.path.")
        return run_model_file(path, self.settings)


def as_observation(data: Data, form: str) -> Any:
    """The data as an observation in that `form`: a `[rows, columns]` array, a DataFrame or a dict.

    A DataFrame keeps the columns' names, so that the simulator's output can be matched to them.
    """
    import pandas as pd

    arrays = list(data.values())
    are_columns = all(array.ndim == 1 and array.shape == arrays[0].shape for array in arrays)
    if form == "dict" or (len(arrays) > 1 and not are_columns):
        return data
    if form == "table" and are_columns:
        return pd.DataFrame(data)
    return arrays[0] if len(arrays) == 1 else np.column_stack(arrays)

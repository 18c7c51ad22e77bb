"""`model=custom`: a model from the user's own Python file."""

import runpy
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchvbsl.models.base import Data, Model, ModelSettings

MODULE_NAME = "torchvbsl_custom_model"
"""No module of this name can be imported, so workers are sent the file's functions by value."""


@dataclass(frozen=True)
class CustomModel(Model):
    likelihood: Any = None


@dataclass
class Custom(ModelSettings):
    """Apart from `path`, each setting is the name of an object in the file."""

    data_format = "arrays"

    path: str | None = None
    simulator: str | None = "simulator"
    prior: str = "prior"
    summary: str | None = "summary"
    likelihood: str | None = None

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
        observed = defined.get("observed") if data is None else _observation(data)
        if observed is None and likelihood is None:
            raise ValueError(f"There is no observation. Set data.path, or define `observed` in {self.path}.")
        names = defined.get("summary_names") if self.summary == "summary" else None
        return CustomModel(simulator, prior, observed, find("summary", required=False), names, likelihood)

    def _run_file(self) -> dict[str, Any]:
        if self.path is None:
            raise ValueError("model=custom needs model.path=FILE.py, which defines `simulator` and `prior`.")
        path = Path(self.path).expanduser().absolute()
        if not path.is_file():
            raise ValueError(f"There is no file {path}. Check model.path.")
        if str(path.parent) not in sys.path:  # last, so that its neighbours hide no installed package
            sys.path.append(str(path.parent))
        try:
            return runpy.run_path(str(path), run_name=MODULE_NAME)
        except SystemExit as error:
            raise ValueError(
                f'{self.path} exits when it is loaded. Put its script under `if __name__ == "__main__":`.'
            ) from error


def _observation(data: Data) -> Any:
    """One column or array as it is, several columns as `[rows, columns]`."""
    arrays = list(data.values())
    if len(arrays) == 1:
        return arrays[0]
    if any(array.ndim != 1 or array.shape != arrays[0].shape for array in arrays):
        raise ValueError(f"The file holds several arrays. Choose one of {list(data)} with data.columns.")
    return np.column_stack(arrays)

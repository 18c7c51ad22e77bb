"""The ten tasks of the public benchmark (Lueckmann and others 2021), for `experiment=public_benchmark`."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchvbsl.arguments import check_choice
from torchvbsl.models.base import Data, Model, ModelSettings
from torchvbsl.models.public.tasks import TASKS, Wheel


@dataclass(frozen=True)
class ModelWithReference(Model):
    """A model with the benchmark's `reference` draws from its posterior."""

    reference: Tensor | None = None


@dataclass
class PublicTask(ModelSettings):
    """One benchmark task, with one of its ten observations."""

    task: str = "two_moons"
    observation: int = 1
    wheel: str | None = None
    """The path of the `sbibm` wheel, with the observations and references. None tries the working folder."""

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> ModelWithReference:
        check_choice("model.task", self.task, TASKS)
        if data is not None or self.observation not in range(1, 11):
            raise ValueError(
                "A public task has its own data. Choose it with model.observation, from 1 to 10."
            )
        path = Path(self.wheel).expanduser() if self.wheel else max(Path().glob("sbibm-*.whl"), default=None)
        if path is None or not path.is_file():
            raise ValueError(
                "Run `pip download --no-deps sbibm` in this folder, or set model.wheel to that file."
            )
        wheel = Wheel(path)
        model = TASKS[self.task](wheel, self.observation)
        return ModelWithReference(**vars(model), reference=wheel.reference_draws(self.task, self.observation))

"""Cell motility and proliferation in a scratch assay (Price, Drovandi, Lee and Nott 2018)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchvbsl.models.base import Data, Model, ModelSettings, uses_kernel
from torchvbsl.models.cell.observation import simulated_images
from torchvbsl.models.cell.simulator import simulate, summarise
from torchvbsl.models.priors import uniform


@dataclass
class Cell(ModelSettings):
    """The cell model. Its data are 0/1 arrays: `initial`, `[rows, columns]`, and `T` such `images`."""

    data_format = "arrays"

    data_seed: int = 0
    """Seeds the observation that is simulated when no data are given."""
    kernel: bool = True

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> Model:
        images = simulated_images(self.data_seed).clone() if data is None else _checked_images(data)
        initial, num_images = images[0].clone(), len(images) - 1
        prior = {"p_move": uniform(0.0, 1.0, device), "p_birth": uniform(0.0, 1.0, device)}
        names = [f"changes_{t + 1}" for t in range(num_images)] + ["final_cells"]
        if uses_kernel(self.kernel, device):
            from torchvbsl.models.cell.kernel import CellKernel

            kernel = CellKernel(initial.numpy(), num_images)
            return Model(kernel, prior, summarise(images[None])[0], None, names)
        simulator = partial(simulate, initial=initial.to(device), num_images=num_images)
        return Model(simulator, prior, images.to(device), summarise, names)


def _checked_images(data: Data) -> Tensor:
    """Checks `initial` and `images`, and stacks them as `[1 + T, rows, columns]` booleans."""
    present = list(data) if hasattr(data, "keys") else []
    if not {"initial", "images"} <= set(present):
        raise ValueError(f"The cell model needs arrays named 'initial' and 'images', but got {present}.")
    initial, images = np.asarray(data["initial"]), np.asarray(data["images"])
    if initial.ndim != 2 or images.shape[1:] != initial.shape or images.size == 0:
        raise ValueError(
            "'initial' must have shape [rows, columns] and 'images' [T, rows, columns], with time first and "
            f"T at least 1, not {list(initial.shape)} and {list(images.shape)}."
        )
    for name, array in (("initial", initial), ("images", images)):
        others = array[~np.isin(array, (0, 1))]
        if others.size:
            raise ValueError(f"{name!r} must hold 0 for an empty site and 1 for a cell, not {others[0]}.")
    if initial.all() or not initial.any():
        raise ValueError("'initial' needs at least one cell and one empty site, or nothing can ever change.")
    if images[-1].sum() < initial.sum():
        raise ValueError(
            f"The last image has {images[-1].sum():g} cells and 'initial' has {initial.sum():g}, but cells "
            "never die in this model. Check that the images are in time order and that 1 marks a cell."
        )
    return torch.from_numpy(np.concatenate([initial[None], images]).astype(bool))

"""Simulates the cell model's default observation, one attempt at a time.

The other simulators may change how they use their random numbers. This one must not, since stored runs hold
its images.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from torchvbsl.models.cell.simulator import STEPS_PER_IMAGE
from torchvbsl.models.observations import data_generator

TRUE_THETA = (0.35, 0.001)
_ROWS, _COLUMNS, _IMAGES = 27, 36, 144
_NEIGHBOURS = ((0, -1), (0, 1), (-1, 0), (1, 0))


@lru_cache(maxsize=4)
def simulated_images(seed: int) -> Tensor:
    """The `[145, 27, 36]` images. The first is the start: 110 cells on the two sides of an empty band."""
    generator = data_generator(seed)
    banks = torch.randperm(_ROWS * 18, generator=generator, device="cpu").reshape(_ROWS, 18) < 110
    lattice = torch.cat([banks[:, :9], torch.zeros_like(banks), banks[:, 9:]], 1).numpy()
    cells, images = list(zip(*lattice.nonzero(), strict=True)), [lattice.copy()]
    for _ in range(_IMAGES):
        for probability, is_birth in [(TRUE_THETA[0], False), (TRUE_THETA[1], True)] * STEPS_PER_IMAGE:
            trial = 0
            while True:
                skip, pick, turn = torch.rand(
                    3, generator=generator, dtype=torch.float64, device="cpu"
                ).tolist()
                trial += 1 + math.floor(math.log1p(-skip) / math.log1p(-probability))
                if trial > len(cells):
                    break
                cell, (down, across) = int(pick * len(cells)), _NEIGHBOURS[int(4 * turn)]
                row, column = target = cells[cell][0] + down, cells[cell][1] + across
                if 0 <= row < _ROWS and 0 <= column < _COLUMNS and not lattice[target]:
                    lattice[target] = True
                    if is_birth:
                        cells.append(target)
                    else:
                        lattice[cells[cell]], cells[cell] = False, target
        images.append(lattice.copy())
    return torch.stack([torch.from_numpy(image) for image in images])

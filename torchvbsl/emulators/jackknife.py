"""The uncertainty of an emulator that reports none, from fits to halves of its rows."""

import dataclasses

import torch
from torch import Tensor

from torchvbsl.emulators.base import Emulator, EmulatorSettings
from torchvbsl.emulators.moments import deviations_among
from torchvbsl.emulators.rows import Rows

_SPLITS = 3


def half_sample_deviations(settings: EmulatorSettings, rows: Rows, draws: Tensor) -> Tensor:
    """`[K, B]` draws of the log-likelihood's error, each half the gap between fits to two halves."""
    generator, deviations = rows.generator(), []
    for _ in range(_SPLITS):
        order = torch.randperm(len(rows.near), generator=generator, device="cpu").to(draws.device)
        order = order[(rows.near & rows.valid)[order].byte().argsort(stable=True)]
        values = [_fit_to(settings, rows, order[side::2]).log_likelihood(draws) for side in (0, 1)]
        deviations.append(deviations_among(torch.stack(values))[0] / 2**0.5)
    return torch.stack(deviations)


def _fit_to(settings: EmulatorSettings, rows: Rows, numbers: Tensor) -> Emulator:
    numbers = numbers.sort().values
    half = {name: getattr(rows, name)[numbers] for name in ("unconstrained", "summaries", "near")}
    half["clean"] = None if rows.clean is None else rows.clean[numbers]
    return settings.fit(dataclasses.replace(rows, **half, earlier=None))

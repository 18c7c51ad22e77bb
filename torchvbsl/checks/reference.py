"""How far a posterior is from reference draws: in its means and sds, and by a classifier."""

import math
import time
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchvbsl.data.arrays import as_numbers
from torchvbsl.posterior import Posterior, load
from torchvbsl.simulation.seeds import globals_preserved, seed_globals

_MOST_DRAWS = 10_000
_FEWEST_DRAWS = 20
_BATCH = 256


class Reference:
    """Reference draws, read from an array, a table, a `Posterior`, a file or a run's folder.

    Columns are matched to the parameters by name, or by position if no name matches.
    """

    def __init__(self, given: Any, names: list[str]) -> None:
        given = _read(Path(given).expanduser(), names) if isinstance(given, str | PathLike) else given
        if isinstance(given, Posterior):
            columns, draws = given.names, given.reference_draws
        else:
            columns = [str(name).removeprefix("'") for name in getattr(given, "columns", ())]
            known = set(names) <= set(columns)
            given = given.iloc[:, [columns.index(name) for name in names]] if known else given
            columns, draws = names if known else columns, as_numbers(given, "reference").cpu().double()
        draws = draws[:, None] if draws.ndim == 1 else draws
        if set(names) <= set(columns):
            draws = draws[:, [columns.index(name) for name in names]]
        elif set(names) & set(columns) or draws.shape[1:] != (len(names),):
            raise ValueError(
                f"The reference must have a column for each of {', '.join(names)}. "
                f"It has {', '.join(columns) or f'shape {tuple(draws.shape)}'}."
            )
        if len(draws) < _FEWEST_DRAWS or not draws.isfinite().all():
            raise ValueError(f"The reference must hold at least {_FEWEST_DRAWS} draws, all of them finite.")
        self.names, self.draws = names, draws
        self._sd, self._mean = torch.std_mean(draws, 0)

    def errors(self, figures: dict[str, float]) -> dict[str, float]:
        """The worst error of a mean (in sds) and of an sd (relative), given `mean/NAME` and `sd/NAME`."""
        if any(f"mean/{name}" not in figures for name in self.names):
            return {}
        mean, sd = (
            self._mean.new_tensor([figures[f"{kind}/{n}"] for n in self.names]) for kind in ("mean", "sd")
        )
        errors = {"mean_error": (mean - self._mean) / self._sd, "sd_error": sd / self._sd - 1}
        return {tag: float(values.abs().nan_to_num(0.0, math.inf).max()) for tag, values in errors.items()}

    def judge(self, posterior: Posterior) -> dict[str, float]:
        """The posterior's `errors` and C2ST, and the time that they took, which is no part of the fit."""
        rows, started = posterior.statistics().items(), (time.perf_counter(), time.process_time())
        figures = {f"{kind}/{name}": row[kind] for name, row in rows for kind in ("mean", "sd")}
        errors = self.errors(figures) | {"c2st": c2st(self.draws, posterior.reference_draws)}
        seconds, cpu_seconds = time.perf_counter() - started[0], time.process_time() - started[1]
        return errors | {"reference_seconds": seconds, "reference_cpu_seconds": cpu_seconds}

    def own_c2st(self) -> float:
        """The C2ST between the two halves of the reference: the score that a perfect fit can expect."""
        return c2st(*self.draws.chunk(2))


def c2st(reference: Tensor, draws: Tensor) -> float:
    """The classifier two-sample test (C2ST) of `[n, p]` draws against the reference's.

    The score is the held-out accuracy of a network trained to tell the two apart: 0.5 if it cannot, up to 1.
    """
    cpu, count = torch.device("cpu"), min(len(reference), len(draws), _MOST_DRAWS)
    with cpu, globals_preserved(cpu), torch.inference_mode(False), torch.enable_grad():
        seed_globals(0, cpu)
        sd, mean = torch.std_mean(reference, 0)
        points = torch.stack([rows[torch.randperm(len(rows))[:count]] for rows in (reference, draws)], 1)
        points = ((points - mean) / sd.where(sd > 0, 1.0)).nan_to_num().clamp(-1e3, 1e3).float()
        (train, test), sides = points.split([count - count // 3, count // 3]), points.new_tensor([-1.0, 1.0])
        width = max(32, 10 * points.shape[2])
        network = nn.Sequential(
            nn.Linear(points.shape[2], width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, 1),
        ).float()
        optimizer, steps = (
            torch.optim.Adam(network.parameters(), 0.01, fused=True),
            min(1500, 100 + count // 6),
        )
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / steps)
            optimizer.zero_grad()
            logits = network(train[torch.randint(len(train), (_BATCH // 2,))])[..., 0]
            nn.functional.softplus(-sides * logits).mean().backward()
            optimizer.step()
        return float(((network(test)[..., 0] > 0) == (sides > 0)).double().mean())


def _read(path: Path, names: list[str]) -> Any:
    """Reads a posterior, an array or a pandas table from `path`."""
    from torchvbsl.data.tables.frame import read_frame  # Importing pandas is slow.

    if not path.exists():
        raise ValueError(
            f"There is no reference {path}. Name a table of draws, a posterior or a run's folder."
        )
    if path.is_dir() or path.suffix == ".pt":
        return load(path)
    if path.suffix == ".npy":
        return np.load(path)
    return read_frame(path, names)

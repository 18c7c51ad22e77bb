"""Where a job starts: an earlier run, given means and sds, or both."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

import torchvbsl


def read_start(start: Any, earlier: Path | None) -> Any:
    """The `start` argument of `fit`.

    `earlier` is the folder of the job that `after` names. If it is given, the fit starts from that job's
    posterior, and `start` holds a mean and an sd for each further parameter.
    """
    if earlier is None:
        return _load(Path(start).expanduser()) if isinstance(start, str) else start
    if not isinstance(start, Mapping | None):
        raise ValueError("With `after`, start must be {NAME: [MEAN, SD]} for the other parameters, or null.")
    return _extended(_load(earlier), start) if start else _load(earlier)


def _load(path: Path) -> Any:
    path = path / "posterior.pt" if path.is_dir() else path
    if not path.is_file():
        raise ValueError(
            f"start: there is no file {path}. Name a finished run's folder, or a saved posterior."
        )
    return torchvbsl.load(path)


def _extended(posterior: Any, pairs: Mapping[str, Any]) -> Any:
    """The posterior's draws, with independent normal draws for each `{name: [mean, sd]}` in `pairs`."""
    from torchvbsl.posterior.approximations import Draws

    draws = posterior.reference_draws
    columns = dict(zip(posterior.names, draws.T, strict=True))
    scores = torch.special.ndtri((torch.arange(len(draws), dtype=torch.float64) + 0.5) / len(draws))
    generator = torch.Generator().manual_seed(0)
    for name, pair in pairs.items():
        numbers = isinstance(pair, list) and all(isinstance(number, int | float) for number in pair)
        if not (numbers and len(pair) == 2 and pair[1] > 0):
            raise ValueError(f"start[{name!r}] must be [MEAN, SD] with a positive sd, not {pair!r}.")
        columns[name] = pair[0] + pair[1] * scores[torch.randperm(len(draws), generator=generator)]
    return torchvbsl.Posterior(Draws(torch.stack(list(columns.values()), 1)[None], list(columns)), False)

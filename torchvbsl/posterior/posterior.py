"""What `fit` returns."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchvbsl.arguments import check_count
from torchvbsl.posterior.approximations import Approximation, Draws, decode
from torchvbsl.posterior.transform_files import NotStorable
from torchvbsl.run.run import InferenceWarning
from torchvbsl.run.storage import load_versioned, save_versioned
from torchvbsl.simulation.arrays import as_numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

VERSION = 2


@dataclass(eq=False, repr=False)
class Posterior:
    """A posterior in the user's own units, on the CPU and in the prior's dtype."""

    approximation: Approximation
    converged: bool
    num_simulations: int = 0
    warnings: list[str] = field(default_factory=list)
    method: str = ""
    seed: int | None = None
    mc_error: Tensor | None = None
    """`[p]`: the Monte Carlo error of each mean, as a fraction of that parameter's posterior sd."""
    details: dict[str, Any] = field(default_factory=dict)
    """What the method chose and found, as plain values."""
    history: list[dict[str, float]] = field(default_factory=list)
    """One row of figures an iteration."""
    num_reused: int = 0
    """The stored rows that the fit used, beside the `num_simulations` that it paid for."""
    proposal: Approximation | None = None

    @property
    def names(self) -> list[str]:
        return list(self.approximation.names)

    @cached_property
    def reference_draws(self) -> Tensor:
        """The fixed `[n, p]` float64 draws behind `mean`, `stddev`, `summary` and `plot`."""
        return self.approximation.reference_draws()

    @property
    def mean(self) -> Tensor:
        return self.reference_draws.mean(0).to(self.approximation.dtype)

    @property
    def stddev(self) -> Tensor:
        return self.reference_draws.std(0).to(self.approximation.dtype)

    def sample(self, sample_shape: Sequence[int] | int = ()) -> Tensor:
        """`sample((n,))` gives `[n, p]`, from torch's global generator."""
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        return self.approximation.sample(math.prod(shape)).reshape(*shape, len(self.names))

    def propose(self, count: int) -> Tensor:
        """`[count, p]`: where to simulate next, wider than the posterior. From torch's global generator."""
        check_count("The number of proposals", count)
        return (self.proposal or self.approximation).sample(count)

    def log_prob(self, theta: Any) -> Tensor:
        """`[..., p]` to `[...]`, and minus infinity outside the prior's support. For variational methods."""
        values = (theta if isinstance(theta, Tensor) else as_numbers(theta, "theta")).cpu()
        size = len(self.names)
        if values.shape[-1:] != (size,):
            raise ValueError(f"theta must have shape [..., {size}], not {tuple(values.shape)}.")
        log_prob = self.approximation.log_prob(values.reshape(-1, size))
        return log_prob.reshape(values.shape[:-1]).to(self.approximation.dtype)

    def statistics(self) -> dict[str, dict[str, float]]:
        """`summary()` as plain dicts, by parameter name."""
        draws = self.reference_draws
        quantiles = draws.quantile(draws.new_tensor([0.05, 0.5, 0.95]), dim=0)
        columns = {"mean": draws.mean(0), "sd": draws.std(0)}
        columns |= dict(zip(("q05", "q50", "q95"), quantiles, strict=True))
        if self.mc_error is not None:
            columns["mc_error"] = self.mc_error
        return {name: {k: float(v[i]) for k, v in columns.items()} for i, name in enumerate(self.names)}

    def summary(self) -> "DataFrame":
        """A row a parameter: mean, sd, three quantiles and, where known, `mc_error` in units of sd."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.statistics(), orient="index")

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """Marginal densities, with every pair as well for up to six parameters."""
        from torchvbsl.posterior.plots import posterior_figure

        chosen = self.names if names is None else [names] if isinstance(names, str) else list(names)
        if not chosen or not set(chosen) <= set(self.names):
            raise ValueError(f"Cannot plot {chosen}. The parameters are: {', '.join(self.names)}.")
        return posterior_figure(self.reference_draws[:, [self.names.index(n) for n in chosen]], chosen)

    def to_arviz(self, draws: int | None = None) -> Any:
        """An ArviZ `InferenceData`, with `draws` in each chain. Needs the `arviz` extra."""
        from torchvbsl.posterior.arviz_export import to_arviz

        return to_arviz(self, draws)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file that `torchvbsl.load` opens without the simulator or the prior."""
        try:
            approximation, proposal = self.approximation.encode(), self.proposal and self.proposal.encode()
        except NotStorable as code:
            draws = self.reference_draws.to(self.approximation.dtype)
            approximation, proposal = Draws(draws[None], self.names).encode(), None
            sentence = f"{code} cannot be stored without its code, so {path} holds draws and has no log_prob."
            warnings.warn(sentence, InferenceWarning, stacklevel=2)
        content = {name: getattr(self, name) for name in self.__dataclass_fields__}
        content |= {
            "approximation": approximation,
            "proposal": proposal,
            "seed": None if self.seed is None else str(self.seed),
        }
        save_versioned(Path(path), "posterior", VERSION, {"posterior": content})

    def __repr__(self) -> str:
        return (
            f"Posterior(names={self.names}, method={self.method!r}, converged={self.converged}, "
            f"num_simulations={self.num_simulations}, warnings={len(self.warnings)})"
        )


def load(path: str | PathLike[str]) -> Posterior:
    """Open a saved posterior: its file, or the run folder that holds it. No pickled code runs."""
    file = Path(path) / "posterior.pt" if Path(path).is_dir() else Path(path)
    content = load_versioned(file, "posterior", VERSION)["posterior"]
    seed = None if content["seed"] is None else int(content["seed"])
    with torch.device("cpu"):
        decoded = {key: decode(content[key]) for key in ("approximation", "proposal") if content.get(key)}
        return Posterior(**content | decoded | {"seed": seed})

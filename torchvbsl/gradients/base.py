"""The interface of the estimators that turn log joint densities at draws from `q` into `.grad`."""

from abc import ABC, abstractmethod
from functools import lru_cache

import torch
from torch import Tensor

from torchvbsl.devices import to_device
from torchvbsl.families import Family
from torchvbsl.storage.stateful import Stateful

_KEPT_NORMALS = 4096


class GradientEstimator(Stateful, ABC):
    """Draws from `q`, then turns the log joint density at those draws into a loss."""

    quasi_random = False
    guides_mixtures = False
    """Whether the estimator suits a whole mixture. If not, `Stratified` gives each component a copy."""
    noise_free = False
    """Whether the log joint density is exact, so that no batch needs another to average its noise."""

    @property
    def overlap(self) -> int:
        """How many successive estimates share one batch of draws."""
        return 1

    def expect_noise(self, noisy: bool) -> None:
        self.noise_free = not noisy

    def draw(self, q: Family, count: int, generator: torch.Generator | None = None) -> Tensor:
        """`[count, p]` draws from `q`, without a graph. `generator` lives on the CPU."""
        if (whitening := q.whitening()) is not None:
            z = standard_normal(count, q.dim, self.quasi_random, generator)
            return whitening.color(to_device(z, whitening.loc.device)).to(next(q.parameters()).dtype)
        if (mixture := q.as_mixture()) is not None:
            z, like = standard_normal(count, 1 + q.dim, self.quasi_random, generator), mixture.weights.logits
            with torch.no_grad():
                return mixture().color(to_device(z, like.device).to(like.dtype))
        with torch.random.fork_rng():
            torch.manual_seed(_seed_from(generator))
            return q().sample((count,))

    @abstractmethod
    def loss(self, q: Family, theta: Tensor, log_joint: Tensor) -> Tensor:
        """Minus the lower bound, from `[S, p]` draws and `[S]` values. `backward()` gives the gradient."""

    def default_draws(self, dim: int) -> int:
        """A number of draws at which a step from far away is mostly signal."""
        return max(128, 2 * dim * (dim + 3))

    def fewest_draws(self, dim: int) -> int:
        return 4


def standard_normal(count: int, dim: int, quasi_random: bool, generator: torch.Generator | None) -> Tensor:
    """Standard normals `[count, dim]`, on the CPU in float64. Quasi-random rows are spread evenly."""
    if not quasi_random:
        return torch.randn(count, dim, dtype=torch.float64, generator=generator, device="cpu")
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=_seed_from(generator))
    half_cell = 2.0 ** -(engine.MAXBIT + 1)
    return torch.special.ndtri(engine.draw(count, dtype=torch.float64).clamp(half_cell, 1 - half_cell))


def fixed_normals(count: int, dim: int) -> Tensor:
    """Quasi-random normals `[count, dim]` on the CPU, the same on every call and apart from a run's seed."""
    if count <= _KEPT_NORMALS:
        return _kept_normals(dim)[:count].clone()
    return standard_normal(count, dim, True, torch.Generator().manual_seed(0))


@lru_cache(maxsize=4)
def _kept_normals(dim: int) -> Tensor:
    """Cached quasi-random normals, since scrambling a Sobol sequence takes longer than most uses of it."""
    return standard_normal(_KEPT_NORMALS, dim, True, torch.Generator().manual_seed(0))


def _seed_from(generator: torch.Generator | None) -> int:
    return int(torch.randint(2**62, (), generator=generator, device="cpu"))


def checked_values(theta: Tensor, log_joint: Tensor) -> Tensor:
    values = torch.as_tensor(log_joint, device=theta.device).detach().double()
    if values.shape != theta.shape[:1]:
        raise ValueError(f"log_joint must have shape ({len(theta)},), not {tuple(values.shape)}.")
    return values

"""Named gradient estimators, families and optimizers, as settings that build them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, cast

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchvbsl import families, gradients, optim
from torchvbsl.arguments import check_count
from torchvbsl.families import Family
from torchvbsl.families.mixture import DEFAULT_COMPONENTS
from torchvbsl.gradients import GradientEstimator
from torchvbsl.variational.damping import Damping

Schedule = LRScheduler | Damping


@dataclass
class GradientSettings(ABC):
    """Settings that build a gradient estimator."""

    @abstractmethod
    def build(self) -> GradientEstimator: ...


@dataclass
class ScoreFunctionSettings(GradientSettings):
    """The score-function gradient, with control variates from `log joint - log q`."""

    quasi_random: bool = False
    control_variates: bool = True

    def build(self) -> GradientEstimator:
        return gradients.ScoreFunction(self.quasi_random, self.control_variates)


@dataclass
class PrintedScoreFunctionSettings(GradientSettings):
    """The score-function gradient with the paper's control variates, which leave far more variance."""

    def build(self) -> GradientEstimator:
        return gradients.PrintedScoreFunction()


@dataclass
class LeastSquaresSettings(GradientSettings):
    """The gradient from a quadratic fitted to the log joint density, with `reuse` earlier batches."""

    reuse: int = 3

    def build(self) -> GradientEstimator:
        return gradients.LeastSquares(self.reuse)


@dataclass
class ImportanceSettings(GradientSettings):
    """The importance-sampled gradient of `KL(posterior ‖ q)`, which needs a `q` near the posterior."""

    def build(self) -> GradientEstimator:
        return gradients.Importance()


@dataclass
class FamilySettings:
    """Settings that build a variational family of the class `kind`."""

    kind: ClassVar[type[Family]]

    def build(self, dim: int) -> Family:
        return self.kind(dim)


@dataclass
class CholeskySettings(FamilySettings):
    """A Gaussian, parametrised by its mean and the Cholesky factor of its precision."""

    kind = families.CholeskyGaussian


@dataclass
class NaturalSettings(FamilySettings):
    """A Gaussian in its natural parameters."""

    kind = families.NaturalGaussian


@dataclass
class DiagonalSettings(FamilySettings):
    """A Gaussian with independent coordinates."""

    kind = families.DiagonalGaussian


@dataclass
class LowRankSettings(FamilySettings):
    """A Gaussian whose covariance is a diagonal matrix plus one of low `rank`."""

    kind = families.LowRankGaussian

    rank: int = 5

    def __post_init__(self) -> None:
        check_count("family.rank", self.rank)

    def build(self, dim: int) -> Family:
        return families.LowRankGaussian(dim, self.rank)


@dataclass
class SkewedSettings(FamilySettings):
    """A Gaussian transformed so that each coordinate has its own skew and tail weight."""

    kind = families.SkewedGaussian


@dataclass
class MixtureSettings(FamilySettings):
    """A mixture of Gaussians, for ridges and several modes."""

    kind = families.GaussianMixture

    components: int = DEFAULT_COMPONENTS
    """The number of components at the start of the search, and the most in the result."""

    def __post_init__(self) -> None:
        check_count("family.components", self.components)

    def build(self, dim: int) -> Family:
        return families.GaussianMixture(dim, components=self.components)


@dataclass
class OptimizerSettings(ABC):
    """Settings that build an optimizer and, for some optimizers, a schedule for the rate."""

    @abstractmethod
    def build(self, q: Family, summary_count: int) -> Optimizer: ...

    def schedule(self, optimizer: Optimizer, q: Family) -> Schedule | None:
        return None


@dataclass
class AdaptiveNaturalSettings(OptimizerSettings):
    """Natural-gradient steps at an adaptive rate. `rule="printed"` gives the paper's rate."""

    rule: str = "fisher"
    lr: float = 1.0
    warmup: int = 5

    def build(self, q: Family, summary_count: int) -> Optimizer:
        return optim.AdaptiveNaturalGradient(
            _separately(q), self.lr, rule=self.rule, d=summary_count or None, warmup=self.warmup
        )


@dataclass
class RobbinsMonroSettings(OptimizerSettings):
    """Natural-gradient steps at the rate `lr / (offset + t)` in iteration `t`."""

    lr: float = 1.0
    offset: float = 5.0

    def build(self, q: Family, summary_count: int) -> Optimizer:
        return optim.NaturalGradient(_separately(q), self.lr)

    def schedule(self, optimizer: Optimizer, q: Family) -> Schedule:
        return optim.RobbinsMonro(optimizer, self.offset)


@dataclass
class TrustRegionSettings(OptimizerSettings):
    """Natural-gradient steps of bounded KL divergence, with a rate that `Damping` adjusts."""

    max_kl: float | None = None
    """The bound on one step's KL divergence, in nats. None means `1 + p / 4`, for `p` parameters."""
    lr: float = 1.0

    def build(self, q: Family, summary_count: int) -> Optimizer:
        max_kl = 1 + q.dim / 4 if self.max_kl is None else self.max_kl
        return optim.TrustRegion(_separately(q), max_kl, self.lr)

    def schedule(self, optimizer: Optimizer, q: Family) -> Schedule:
        return Damping(cast(optim.TrustRegion, optimizer))


@dataclass
class AdadeltaSettings(OptimizerSettings):
    """Adadelta, with the constants of Zeiler (2012)."""

    lr: float = 1.0
    rho: float = 0.95
    eps: float = 1e-6

    def build(self, q: Family, summary_count: int) -> Optimizer:
        return torch.optim.Adadelta(_unconstrained(q, "Adadelta"), self.lr, self.rho, self.eps)


@dataclass
class AdamSettings(OptimizerSettings):
    """Adam, on the ordinary gradient."""

    lr: float = 0.05
    """The rate, in prior sds. torch's default suits the far smaller steps of a network."""
    betas: tuple[float, float] = (0.9, 0.99)
    eps: float = 1e-8

    def build(self, q: Family, summary_count: int) -> Optimizer:
        return torch.optim.Adam(_unconstrained(q, "Adam"), self.lr, self.betas, self.eps)


def _unconstrained(q: Family, optimizer: str) -> list[torch.nn.Parameter]:
    """The parameters of `q`, for an optimizer that knows no constraints. Refuses the natural family."""
    if isinstance(q, families.NaturalGaussian):
        raise ValueError(
            f"{optimizer} cannot keep the natural family's precision valid. Use family='cholesky'."
        )
    return list(q.parameters())


def _separately(q: Family) -> list[Family]:
    """The families that get their own rates: a mixture's parts, so that none slows the others, or `q`."""
    return [q] if q.as_mixture() is None else q.as_mixture().parts()


GRADIENTS: dict[str, type[GradientSettings]] = {
    "score_function": ScoreFunctionSettings,
    "score_function_as_printed": PrintedScoreFunctionSettings,
    "least_squares": LeastSquaresSettings,
    "importance": ImportanceSettings,
}
FAMILIES: dict[str, type[FamilySettings]] = {
    "cholesky": CholeskySettings,
    "natural": NaturalSettings,
    "diagonal": DiagonalSettings,
    "low_rank": LowRankSettings,
    "skewed": SkewedSettings,
    "mixture": MixtureSettings,
}
OPTIMIZERS: dict[str, type[OptimizerSettings]] = {
    "adaptive_natural": AdaptiveNaturalSettings,
    "natural": RobbinsMonroSettings,
    "trust_region": TrustRegionSettings,
    "adadelta": AdadeltaSettings,
    "adam": AdamSettings,
}

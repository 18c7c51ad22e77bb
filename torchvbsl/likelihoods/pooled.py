"""The setting that asks any variational method for the polynomial emulator in place of direct estimates."""

from dataclasses import dataclass

from torch import Tensor

from torchvbsl.arguments import check_positive
from torchvbsl.families import Family
from torchvbsl.likelihoods.base import Likelihood, LikelihoodSettings, Source


@dataclass
class Pooled(LikelihoodSettings):
    """A regression through one simulation at each of many θ near the posterior, used as the likelihood."""

    pooled = True

    widening: float = 1.5
    """Simulations are drawn from the posterior so far, with its sds times this."""

    def __post_init__(self) -> None:
        check_positive("likelihood.widening", self.widening)
        if self.widening < 1:
            raise ValueError(f"likelihood.widening must be at least 1, not {self.widening}.")

    def build(self, source: Source, simulations_per_draw: int) -> Likelihood:
        return Unlearnt(self)


class Unlearnt(Likelihood):
    """The placeholder that `Pooled` builds. `fit` sees it and runs the emulator's loop instead."""

    def __init__(self, settings: Pooled) -> None:
        self.settings = settings

    def __call__(self, free: Tensor, q: Family | None = None) -> Tensor:
        raise ValueError("The pooled likelihood is learnt by fit with a variational method, and not alone.")

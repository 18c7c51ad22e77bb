"""The kinds of noise around a reading's mean. Each is an exponential dispersion family with its own link."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchvbsl.emulators.neural.networks import standard_normals, uniforms
from torchvbsl.emulators.tensors import TensorModule
from torchvbsl.likelihoods.gaussian import LOG_2PI

_LARGEST = 1e100


class NormalNoise(TensorModule):
    """Normal noise, and the base of the other kinds. `eta` is always the linear predictor."""

    is_normal = True
    """Whether the dispersion is free to move with θ, and the variance is apart from the mean."""

    def target(self, data: Tensor) -> Tensor:
        """The data on the scale on which the noise is modelled."""
        return data.clamp(-_LARGEST, _LARGEST)

    def data(self, target: Tensor) -> Tensor:
        """The inverse of `target`."""
        return target

    def start(self, target: Tensor) -> Tensor:
        """A linear predictor that nearly fits `target`, from which Newton's method starts."""
        return target

    def moments(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and the variance at a dispersion of 1, which broadcasts with the mean."""
        return eta, eta.new_ones(1, 1)

    def deviance(self, target: Tensor, eta: Tensor) -> Tensor:
        return (target - eta).square()

    def log_peak(self, target: Tensor) -> Tensor:
        """The log density of each reading where it is its own mean, at a dispersion of 1."""
        return torch.full_like(target, -LOG_2PI / 2)

    def sample(self, eta: Tensor, dispersion: Tensor, generator: torch.Generator) -> Tensor:
        return eta + dispersion.sqrt() * standard_normals(eta.shape, generator).to(eta)


class LogNormalNoise(NormalNoise):
    """Normal noise on the logs of positive readings."""

    def target(self, data: Tensor) -> Tensor:
        return data.clamp_min(1 / _LARGEST).log()

    def log_peak(self, target: Tensor) -> Tensor:
        return -LOG_2PI / 2 - target

    def data(self, target: Tensor) -> Tensor:
        return target.exp()


class PoissonNoise(NormalNoise):
    """Counts with a log link. A dispersion other than 1 gives a quasi-likelihood (Wedderburn 1974)."""

    is_normal = False

    def target(self, data: Tensor) -> Tensor:
        return data.clamp(0, 1e15)

    def start(self, target: Tensor) -> Tensor:
        return (target + 0.5).log()

    def moments(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        mean = eta.clamp(-20, 40).exp()
        return mean, mean

    def deviance(self, target: Tensor, eta: Tensor) -> Tensor:
        return 2 * (target.xlogy(target) - target - target * eta.clamp_max(40) + eta.clamp(-40, 40).exp())

    def log_peak(self, target: Tensor) -> Tensor:
        return target.xlogy(target) - target - (target + 1).lgamma()

    def sample(self, eta: Tensor, dispersion: Tensor, generator: torch.Generator) -> Tensor:
        counts = torch.poisson((self.moments(eta)[0] / dispersion).cpu(), generator).to(eta.device)
        return (counts * dispersion).round()


class BernoulliNoise(NormalNoise):
    """Zeros and ones with a logit link."""

    is_normal = False

    def start(self, target: Tensor) -> Tensor:
        return torch.zeros_like(target)

    def moments(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        mean = eta.clamp(-20, 20).sigmoid()
        return mean, mean * (1 - mean)

    def deviance(self, target: Tensor, eta: Tensor) -> Tensor:
        return 2 * (softplus(eta) - target * eta)

    def log_peak(self, target: Tensor) -> Tensor:
        return torch.zeros_like(target)

    def sample(self, eta: Tensor, dispersion: Tensor, generator: torch.Generator) -> Tensor:
        return (uniforms(eta, generator) < eta.sigmoid()).double()


def possible_noises(values: Tensor) -> list[NormalNoise]:
    """The kinds of noise that can have made these `[n, d]` readings."""
    if ((values == 0) | (values == 1)).all():
        return [BernoulliNoise()]
    is_count, is_positive = bool(((values >= 0) & (values == values.round())).all()), bool((values > 0).all())
    return [NormalNoise(), *[PoissonNoise()] * is_count, *[LogNormalNoise()] * is_positive]

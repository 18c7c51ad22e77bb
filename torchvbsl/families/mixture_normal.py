"""A weighted sum of multivariate normals."""

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal


class MixtureNormal(MixtureSameFamily):
    """A Gaussian mixture, from `[K]` logits, `[K, p]` means and `[K, p, p]` covariance factors."""

    def __init__(self, logits: Tensor, locs: Tensor, scale_trils: Tensor) -> None:
        self.arguments = logits, locs, scale_trils
        super().__init__(
            Categorical(logits=logits, validate_args=False),
            MultivariateNormal(locs, scale_tril=scale_trils, validate_args=False),
            validate_args=False,
        )

    @property
    def covariance_matrix(self) -> Tensor:
        _, locs, scale_trils = self.arguments
        offsets = locs - self.mean
        products = scale_trils @ scale_trils.mT + offsets[:, :, None] * offsets[:, None]
        return torch.tensordot(self.mixture_distribution.probs, products, 1)

    def log_responsibilities(self, theta: Tensor) -> Tensor:
        """The log of each component's share of the density at each point: `[B, p]` to `[B, K]`."""
        joint = self.component_distribution.log_prob(theta[:, None]) + self.mixture_distribution.logits
        return joint.log_softmax(1)

    def color(self, z: Tensor) -> Tensor:
        """Maps standard normals `[B, 1 + p]`, whose first column picks the component, to draws `[B, p]`."""
        _, locs, scale_trils = self.arguments
        edges = self.mixture_distribution.probs.cumsum(0)[:-1]
        picks = (torch.special.ndtr(z[:, :1]) > edges).sum(1, keepdim=True)
        draws = torch.zeros_like(z[:, 1:])
        for index, (loc, scale_tril) in enumerate(zip(locs, scale_trils, strict=True)):
            draws = torch.where(picks == index, loc + z[:, 1:] @ scale_tril.mT, draws)
        return draws

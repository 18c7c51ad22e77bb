"""A GPyTorch sparse GP whose inducing values take natural-gradient steps, beside Adam for its kernel."""

import gpytorch
import torch

from torchvbsl.families import NaturalGaussian
from torchvbsl.optim import AdaptiveNaturalGradient


class InducingValues(gpytorch.variational._VariationalDistribution):  # GPyTorch's base class for these
    def __init__(self, count):
        super().__init__(count)
        self.q = NaturalGaussian(count)

    def forward(self):
        q = self.q()
        return gpytorch.distributions.MultivariateNormal(q.mean, q.covariance_matrix)

    def initialize_variational_distribution(self, prior):
        """The strategy is whitened, so the family already starts at the prior."""


class SparseGP(gpytorch.models.ApproximateGP):
    def __init__(self, places):
        values = InducingValues(len(places))
        super().__init__(gpytorch.variational.VariationalStrategy(self, places, values, False))
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[:, 0]), self.kernel(x))


torch.manual_seed(0)
x = 6 * torch.rand(500, 1, dtype=torch.float64) - 3
y = (2 * x[:, 0]).sin() + 0.2 * torch.randn(500)
model = SparseGP(torch.linspace(-3, 3, 16)[:, None]).double()
likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
bound = gpytorch.mlls.VariationalELBO(likelihood, model, len(x))

natural = AdaptiveNaturalGradient(model)  # finds the family
adam = torch.optim.Adam([*model.kernel.parameters(), *likelihood.parameters()], 0.05)
cooling = torch.optim.lr_scheduler.CosineAnnealingLR(adam, 300)  # so that the family's target comes to rest
for _ in range(300):
    rows = torch.randint(len(x), (100,))
    natural.zero_grad()
    adam.zero_grad()
    (-len(x) * bound(model(x[rows]), y[rows])).backward()  # GPyTorch divides its bound by the data's size
    natural.step()
    adam.step()
    cooling.step()

print(f"noise sd {likelihood.noise.sqrt().item():.2f}")

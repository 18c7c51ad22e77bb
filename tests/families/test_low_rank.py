"""The factor family, against its dense Fisher matrix and known targets."""

import pytest
import torch
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal, kl_divergence
from torch.func import functional_call
from torch.nn.utils import parameters_to_vector

from tests.small_problems import assert_accurate, fit
from torchvbsl import load
from torchvbsl.families import LowRankGaussian
from torchvbsl.optim import AdaptiveNaturalGradient, TrustRegion


def dense(distribution):
    return MultivariateNormal(distribution.mean, distribution.covariance_matrix)


def target(dim, rank):
    sds = torch.logspace(-1, 1, dim).double()
    return LowRankMultivariateNormal(
        sds * torch.randn(dim), sds[:, None] * torch.randn(dim, rank), sds.square()
    )


@pytest.mark.parametrize(("dim", "rank"), [(5, 1), (12, 3)])
def test_the_natural_gradient_solves_the_dense_fisher_system(dim, rank):
    torch.manual_seed(0)
    q = LowRankGaussian(dim, rank, damping=0.0, dtype=torch.float64)
    for parameter in q.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    here, shapes = dense(q()), {name: p.shape for name, p in q.named_parameters()}
    here = MultivariateNormal(here.mean.detach(), here.covariance_matrix.detach())

    def divergence(flat):
        parts = flat.split([shape.numel() for shape in shapes.values()])
        return kl_divergence(
            here,
            dense(functional_call(q, {n: p.view(shapes[n]) for n, p in zip(shapes, parts, strict=True)})),
        )

    fisher = torch.autograd.functional.hessian(divergence, parameters_to_vector(q.parameters()).detach())
    gradients = torch.autograd.grad(kl_divergence(q(), target(dim, rank)), list(q.parameters()))
    direction = q.natural_gradient(gradients)
    flat = parameters_to_vector(direction)
    torch.testing.assert_close(fisher @ flat, parameters_to_vector(gradients), rtol=1e-5, atol=1e-5)
    assert float(q.fisher_coordinates(direction).square().sum()) == pytest.approx(
        float(flat @ fisher @ flat), rel=0.1
    )
    torch.testing.assert_close(q.from_whitened(direction, *q.whitened(direction)), direction)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [AdaptiveNaturalGradient, lambda q: TrustRegion(q, 1.0, 0.1)], ids=["adaptive", "trust"]
)
def test_it_finds_a_target_of_its_own_rank(make):
    torch.manual_seed(0)
    goal, q = target(40, 2), LowRankGaussian(40, 2, dtype=torch.float64)
    optimizer = make(q)
    for _ in range(300):
        optimizer.zero_grad()
        distribution = q()
        (-goal.log_prob(distribution.rsample((64,))).mean() - distribution.entropy()).backward()
        optimizer.step()
    assert kl_divergence(q(), goal) < 0.3


def test_more_factors_than_a_small_hierarchy_can_use_do_not_make_it_diverge():
    """The levels are seen almost exactly, so the posterior of their log scale is known by quadrature."""
    torch.manual_seed(0)
    seen, q = 2 * torch.randn(7), LowRankGaussian(8)
    optimizer = AdaptiveNaturalGradient(q)
    for _ in range(200):
        optimizer.zero_grad()
        distribution = q()
        log_sd, levels = distribution.rsample((8,)).split([1, 7], 1)
        misfit = (levels / log_sd.exp()).square() / 2 + log_sd + (levels - seen).square() / 0.02
        (misfit.sum(1).mean() - distribution.entropy()).backward()
        optimizer.step()
    grid = torch.linspace(-2, 4, 300)
    exact = (-seen.square().sum() / 2 / (2 * grid).exp() - 7 * grid).softmax(0) @ grid
    assert abs(q().mean[0] - exact) < 0.15 and (q().mean[1:] - seen).abs().max() < 0.15


def test_reset_recovers_a_member():
    torch.manual_seed(0)
    goal, q = target(30, 2), LowRankGaussian(30, 2, dtype=torch.float64)
    q.reset(goal.mean, goal.scale_tril)
    assert kl_divergence(q(), goal) < 0.01


@pytest.mark.parametrize("method", ["auto", "vbsl"])
def test_fit_takes_it_and_saves_its_density(method, tmp_path):
    posterior = fit(family="low_rank", method=method)
    assert_accurate(posterior)
    posterior.save(tmp_path / "saved.pt")
    assert posterior.converged and load(tmp_path / "saved.pt").log_prob([0.3, 0.0]) == posterior.log_prob(
        [0.3, 0.0]
    )

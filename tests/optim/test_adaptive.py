"""The adaptive rates: their recursions, and the problems that they must solve untuned."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Independent, MultivariateNormal, Normal, StudentT, kl_divergence
from torch.testing import assert_close

from torchvbsl.families import CholeskyGaussian, DiagonalGaussian, NaturalGaussian
from torchvbsl.optim import AdaptiveNaturalGradient, AdaptiveRate

full_families = pytest.mark.parametrize("family", [CholeskyGaussian, NaturalGaussian])


def reference_rates(gradients, max_weight, cap=None):
    """The recursion in NumPy, with five gradients to start it."""
    mean, power, weight = gradients[:5].mean(0), (gradients[:5] ** 2).sum(1).mean(), 1 / 5
    rates = [0.0] * 5
    for gradient in gradients[5:]:
        mean = (1 - weight) * mean + weight * gradient
        power = (1 - weight) * power + weight * gradient @ gradient
        rates.append(min(mean @ mean / power, math.sqrt(cap / power) if cap else 1))
        weight = min(max_weight, 1 / ((1 - rates[-1]) / weight + 1))
    return np.array(rates)


def fading_signal(size):
    noise = np.random.default_rng(0).normal(size=(30, 3))
    return size * (noise + np.geomspace(20, 0.1, 30)[:, None] * (np.arange(30) < 15)[:, None])


def step_sizes(optimizer, parameter, gradients):
    sizes = []
    for gradient in gradients:
        parameter.grad = torch.tensor(gradient)
        optimizer.step()
        sizes.append(optimizer.step_size)
    return np.array(sizes)


def test_adaptive_rate_follows_the_recursion():
    x, gradients = nn.Parameter(torch.zeros(3).double()), fading_signal(1.0)
    sizes = step_sizes(AdaptiveRate([x], 0.1), x, gradients)
    assert_close(sizes, 0.1 * reference_rates(gradients, 0.9))
    assert_close(x.detach().numpy(), -sizes @ gradients)


@pytest.mark.parametrize("d", [None, 40])
def test_printed_rule_follows_the_recursion(d):
    q, gradients = DiagonalGaussian(3, scale=2.0, dtype=torch.float64), fading_signal(0.1)
    sizes = step_sizes(AdaptiveNaturalGradient(q, rule="printed", d=d), q.loc, gradients)
    assert_close(sizes, reference_rates(4 * gradients, 1.0, cap=d or 3))
    assert_close(q.loc.detach().numpy(), -sizes @ (4 * gradients))


def test_fisher_rule_clips_before_it_averages():
    q, gradients = CholeskyGaussian(3, scale_tril=2 * torch.eye(3).double()), fading_signal(0.3)[:20]
    clip = np.minimum(1, math.sqrt(3) / np.linalg.norm(2 * gradients, axis=1))
    sizes = step_sizes(AdaptiveNaturalGradient(q), q.loc, gradients)
    assert_close(sizes, clip * reference_rates(clip[:, None] * 2 * gradients, 0.9))


def test_a_gradient_whose_square_overflows_is_clipped_like_any_other():
    q = CholeskyGaussian(4, dtype=torch.float64)
    step_sizes(AdaptiveNaturalGradient(q, warmup=1), q.loc, np.full((2, 4), 1e200))
    assert_close(q.loc.detach(), -torch.ones(4).double() * math.exp(0.5))  # one sd each, and the first stride


def test_a_step_is_halved_before_it_nears_an_infinite_variance():
    q = NaturalGaussian(1, dtype=torch.float64)
    optimizer = AdaptiveNaturalGradient(q, warmup=1)
    (-0.9 * q().entropy()).backward()  # a full step would leave a tenth of the precision
    optimizer.step()
    optimizer.step()
    assert q().precision_matrix.item() == pytest.approx(1 - 0.9 / 2)


def test_adaptive_rate_has_one_rate_a_group_and_takes_sparse_gradients():
    torch.manual_seed(0)
    table, noisy = nn.Embedding(3, 2, sparse=True), nn.Parameter(torch.ones(50))
    optimizer = AdaptiveRate([{"params": table.parameters(), "lr": 0.25}, {"params": [noisy]}], 1.0)
    start = table.weight.detach().clone()
    for _ in range(105):
        optimizer.zero_grad()
        (table(torch.tensor(1)).sum() + 0.5 * (noisy - torch.randn(50)).square().sum()).backward()
        optimizer.step()
    assert_close(start - table.weight, torch.tensor([[0.0, 0.0], [25.0, 25.0], [0.0, 0.0]]))
    assert noisy.square().mean().sqrt() < 0.2  # the mean of 100 draws would give 0.1, a fixed rate 1


def rotated_gaussian(loc, scales):
    root = torch.linalg.qr(torch.randn(len(loc), len(loc)).double()).Q * scales
    return MultivariateNormal(loc, scale_tril=torch.linalg.cholesky(root @ root.T).to(loc.dtype))


def pathwise_loss(distribution, target, draws=64):
    return -(target.log_prob(distribution.rsample((draws,))).mean() + distribution.entropy())


def noisy_score_loss(distribution, target):
    """As from a synthetic likelihood: noise that grows with the misfit, and has heavy tails."""
    theta = distribution.sample((200,))
    log_joint = (target.log_prob(theta) - target.log_prob(target.mean)) * (0.15 * torch.randn(200)).exp()
    log_q = distribution.log_prob(theta)
    values = log_joint + StudentT(3.0, 0.0, 0.5).sample((200,)) - log_q.detach()
    return -((values - values.mean()) * log_q).mean()


def fit(q, target, loss=pathwise_loss, steps=200):
    optimizer = AdaptiveNaturalGradient(q)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(q(), target).backward()
        optimizer.step()
    assert optimizer.rejected_steps == 0
    return q()


@pytest.mark.slow
@full_families
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_fits_an_ill_conditioned_gaussian_untuned(family, dtype):
    torch.manual_seed(0)
    target = rotated_gaussian(torch.randn(8, dtype=dtype), torch.logspace(-2, 1, 8))
    assert kl_divergence(fit(family(8, dtype=dtype), target), target) < 0.1


@pytest.mark.slow
@full_families
@pytest.mark.parametrize(
    ("loc", "scale", "loss"),
    [(0.5, 1e-3, noisy_score_loss), (50.0, 1.0, noisy_score_loss), (1e4, 1.0, pathwise_loss)],
    ids=["wide and noisy", "far and noisy", "very far"],
)
def test_does_not_stall_from_a_poor_start(family, loc, scale, loss):
    torch.manual_seed(0)
    target = rotated_gaussian(torch.full((4,), loc).double(), scale * torch.logspace(-0.3, 0.3, 4))
    assert kl_divergence(fit(family(4, dtype=torch.float64), target, loss), target) < 0.1


@full_families
def test_finds_scales_over_sixteen_decades_from_the_standard_normal(family):
    torch.manual_seed(0)
    sds = torch.tensor([1e-8, 1.0, 1e8], dtype=torch.float64)
    correlation = torch.full((3, 3), 0.999, dtype=torch.float64).fill_diagonal_(1)
    target = MultivariateNormal(sds, scale_tril=sds[:, None] * torch.linalg.cholesky(correlation))
    assert kl_divergence(fit(family(3, dtype=torch.float64), target), target) < 0.1


@full_families
def test_the_path_does_not_depend_on_units(family):
    means = []
    for units in (torch.ones(3).double(), torch.tensor([1e-8, 1.0, 1e8]).double()):
        torch.manual_seed(0)
        plain = rotated_gaussian(torch.full((3,), 30.0).double(), torch.logspace(-1, 0, 3))
        target = MultivariateNormal(units * plain.mean, scale_tril=units[:, None] * plain.scale_tril)
        means.append(fit(family(3, scale_tril=units.diag()), target, steps=15).mean / units)
    assert means[0].norm() > 1
    assert_close(*means)


@pytest.mark.slow
def test_trains_several_families_beside_a_stock_optimizer():
    """Empirical Bayes: Adam learns the mean of a prior that two families share."""
    torch.manual_seed(0)
    families, centre = [CholeskyGaussian(2), NaturalGaussian(2)], nn.Parameter(torch.zeros(2))
    optimizers = [AdaptiveNaturalGradient(families), torch.optim.Adam([centre], 0.05)]
    for _ in range(300):
        for optimizer in optimizers:
            optimizer.zero_grad()
        for q, observation in zip(families, (1.0, 5.0), strict=True):
            theta = q().rsample((64,))
            misfit = (theta - observation).square() + (theta - centre).square()
            (0.5 * misfit.sum(1).mean() - q().entropy()).backward()
        for optimizer in optimizers:
            optimizer.step()
    assert_close(centre.detach(), torch.full((2,), 3.0), rtol=0, atol=0.15)
    for q, mean in zip(families, (2.0, 4.0), strict=True):
        assert kl_divergence(q(), MultivariateNormal(torch.full((2,), mean), 0.5 * torch.eye(2))) < 0.02


@pytest.mark.parametrize(("dim", "distance"), [(5000, 1.0), (50, 1000.0)])
def test_diagonal_family_fits_every_variable_whatever_its_scale(dim, distance):
    torch.manual_seed(0)
    target = Normal(distance * torch.randn(dim), torch.logspace(-2, 1, dim))
    fitted = fit(DiagonalGaussian(dim), Independent(target, 1), partial(pathwise_loss, draws=16))
    assert kl_divergence(fitted.base_dist, target).max() < 0.1


def test_the_clip_leaves_no_lasting_bias_with_one_draw_a_step():
    """A clip that never widens cuts the skewed noise in the scale's gradient, and ends over 50% too wide."""
    torch.manual_seed(0)
    target = Independent(Normal(torch.ones(300), 0.5), 1)
    fitted = fit(DiagonalGaussian(300), target, partial(pathwise_loss, draws=1), steps=600)
    assert fitted.stddev.mean().item() == pytest.approx(0.5, rel=0.1)

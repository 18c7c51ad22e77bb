"""Single steps of `NaturalGradient` and `TrustRegion`, against closed forms."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Exponential, MultivariateNormal, kl_divergence
from torch.testing import assert_close

from torchvbsl.families import CholeskyGaussian, DiagonalGaussian, Family, NaturalGaussian
from torchvbsl.optim import AdaptiveNaturalGradient, NaturalGradient, RejectedStepWarning, TrustRegion

each_family = pytest.mark.parametrize("family", [CholeskyGaussian, NaturalGaussian, DiagonalGaussian])


class Rates(Family):
    """Exponential distributions, with no more than the required interface."""

    def __init__(self, dim):
        super().__init__(dim)
        self.rate = nn.Parameter(torch.ones(dim, dtype=torch.float64))

    def forward(self):
        return Exponential(self.rate)

    def natural_gradient(self, gradients):
        return [self.rate.detach() ** 2 * gradients[0]]

    def fisher_coordinates(self, direction):
        return direction[0] / self.rate.detach()

    def is_valid(self, values):
        return bool((values[0] > 0).all())

    def reset(self, loc, scale_tril):
        self.rate.data.copy_(1 / loc)


def random_gradient(q, size=1.0):
    q.zero_grad()
    (size * q().log_prob(2 * torch.randn(3, q.dim, dtype=torch.float64)) @ torch.randn(3).double()).backward()


@pytest.mark.parametrize("decades", [0, 8])
def test_one_full_step_lands_on_the_conjugate_posterior(decades):
    torch.manual_seed(0)
    units = torch.logspace(-decades, decades, 4, dtype=torch.float64)
    design, response = torch.randn(30, 4).double(), torch.randn(30).double()
    q = NaturalGaussian(4, units * torch.randn(4), units[:, None] * (torch.rand(4, 4).tril() + torch.eye(4)))
    loc, scale = q.moments()
    loc, scale = loc / units, scale / units[:, None]
    misfit = (response - design @ loc).square().sum() + (design @ scale).square().sum()
    (0.5 * (misfit + loc.square().sum() + scale.square().sum()) - q().entropy()).backward()
    NaturalGradient(q, lr=1.0).step()
    covariance = (design.T @ design + torch.eye(4)).inverse()
    assert_close(q().mean / units, covariance @ design.T @ response, rtol=1e-9, atol=1e-11)
    assert_close(q().covariance_matrix / units.outer(units), covariance, rtol=1e-9, atol=1e-11)


def test_a_step_out_of_the_family_is_rejected_and_other_families_move():
    wild, calm = NaturalGaussian(2), NaturalGaussian(2)
    optimizer = NaturalGradient([wild, calm], lr=0.5)
    (-3 * wild().entropy() - calm().entropy()).backward()
    with pytest.warns(RejectedStepWarning, match="valid"):
        optimizer.step()
    assert optimizer.rejected_steps == 1
    assert_close(wild().variance, torch.ones(2))
    assert_close(calm().variance, torch.full((2,), 2.0))


@each_family
@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 6), st.integers(0, 10**6), st.integers(-2, 30), st.sampled_from([0.01, 1.0, 5.0]))
def test_trust_region_takes_the_largest_step_within_the_bound(family, dim, seed, decades, max_kl):
    torch.manual_seed(seed)
    q = family(dim, torch.randn(dim).double())
    random_gradient(q, 10.0**decades)
    old, longer = q(), copy.deepcopy(q)
    for copied, parameter in zip(longer.parameters(), q.parameters(), strict=True):
        copied.grad = parameter.grad
    optimizer = TrustRegion(q)
    optimizer.param_groups[0].update(max_kl=max_kl, lr=0.7)
    optimizer.step()
    assert 0 < optimizer.step_size <= 0.7
    assert kl_divergence(q(), old) <= max_kl * (1 + 1e-8)
    if optimizer.step_size < 0.7:
        NaturalGradient(longer, 1.002 * optimizer.step_size).step()
        assert kl_divergence(longer(), old) > max_kl


def test_trust_region_blends_precisions_in_the_natural_form():
    precision = torch.tensor([[50.0, 20.0], [20.0, 10.0]], dtype=torch.float64)
    q = NaturalGaussian(2, dtype=torch.float64)
    kl_divergence(q(), MultivariateNormal(torch.ones(2).double(), precision_matrix=precision)).backward()
    optimizer = TrustRegion(q, max_kl=0.5)
    optimizer.step()
    rho = optimizer.step_size
    assert 0 < rho < 1
    assert_close(q().precision_matrix, (1 - rho) * torch.eye(2).double() + rho * precision)


@each_family
@pytest.mark.parametrize("make", [lambda q: NaturalGradient(q, 1.0), AdaptiveNaturalGradient, TrustRegion])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.filterwarnings("ignore::torchvbsl.optim.RejectedStepWarning")
def test_no_finite_gradient_leaves_an_invalid_family(family, make, dtype):
    torch.manual_seed(0)
    q = family(3, dtype=dtype)
    optimizer = make(q)
    for _ in range(40):
        size = torch.finfo(dtype).max ** (2 * torch.rand(()).item() - 1) / 10
        for parameter in q.parameters():
            parameter.grad = size * torch.randn_like(parameter)
        optimizer.step()
        assert all(parameter.isfinite().all() for parameter in q.parameters())
        assert q().entropy().isfinite()


@pytest.mark.parametrize(
    "make", [lambda q: NaturalGradient(q, 0.2), AdaptiveNaturalGradient, lambda q: TrustRegion(q, 2.0, 0.5)]
)
def test_a_family_of_ones_own_needs_only_the_abstract_methods(make):
    q, target = Rates(2), Exponential(torch.tensor([0.05, 3.0], dtype=torch.float64))
    optimizer = make(q)
    for _ in range(100):
        optimizer.zero_grad()
        kl_divergence(q(), target).sum().backward()
        optimizer.step()
    assert_close(q.rate.detach(), target.rate, rtol=0.01, atol=0)


def test_a_subclass_that_overrides_is_valid_and_step_divergence_is_obeyed():
    class Fenced(CholeskyGaussian):
        def is_valid(self, values):
            return super().is_valid(values) and values[0].item() < 1

        def step_divergence(self, direction):
            plain = super().step_divergence(direction)
            return lambda size: 4 * plain(size)

    for max_kl, loc in ((0.5, 0.5), (50.0, 0.5), (0.125, 0.25)):  # the second stops halfway to the fence
        q = Fenced(1)
        q.loc.grad = torch.tensor([-10.0])
        TrustRegion(q, max_kl).step()
        assert q.loc.item() == pytest.approx(loc, rel=1e-3)


@pytest.mark.parametrize(("max_kl", "rate"), [(0.02, 0.8), (50.0, 0.5)])
def test_trust_region_falls_back_on_the_fisher_norm_and_stays_clear_of_the_edge(max_kl, rate):
    q = Rates(1)
    q.rate.grad = torch.tensor([4.0], dtype=torch.float64)
    TrustRegion(q, max_kl).step()
    assert q.rate.item() == pytest.approx(rate, abs=1e-3)

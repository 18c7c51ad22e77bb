"""The sampler, the mixtures and the warp, on densities that are known."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from torchvbsl.particles.mixtures import Mixture, fit_mixture, single
from torchvbsl.particles.smc import SMC
from torchvbsl.particles.warping import fit_warp
from torchvbsl.priors.warp import Warp

WEIGHTS = torch.tensor([0.6, 0.3, 0.1]).double()
LOCS = torch.tensor([[-2.0, 0.0], [2.0, 1.0], [0.0, -3.0]]).double()
FACTORS = torch.tensor([0.1, 0.2, 0.1]).double()[:, None, None] * torch.tensor([[1.0, 0], [0.5, 1]]).double()
TARGET = MixtureSameFamily(Categorical(WEIGHTS), MultivariateNormal(LOCS, scale_tril=FACTORS))
WIDE = single(torch.zeros(2).double(), 3 * torch.eye(2).double())


def tempered(reach=math.inf):
    generator = torch.Generator().manual_seed(0)
    sampler = SMC(lambda x: torch.stack([WIDE.log_prob(x), TARGET.log_prob(x)], 1), generator)
    return sampler.temper(sampler.start(WIDE.sample(4096, generator)), (1.0, 0.0), (0.0, 1.0), reach)


def test_particles_reach_every_mode_with_its_weight():
    particles, progress = tempered()
    shares = torch.cdist(particles.unconstrained, LOCS).argmin(1).bincount() / 4096
    assert progress == 1 and (shares - WEIGHTS).abs().max() < 0.04


def test_a_short_reach_stops_on_the_way():
    particles, progress = tempered(reach=0.5)
    assert 0 < progress < 1 and (torch.cdist(particles.unconstrained, LOCS).amin(1) > 1).double().mean() > 0.2


def test_a_mixture_has_torchs_density_and_moments():
    mixture, points = Mixture(WEIGHTS.log(), LOCS, FACTORS), WIDE.fixed_draws(64)
    torch.testing.assert_close(mixture.log_prob(points), TARGET.log_prob(points))
    torch.testing.assert_close(mixture.region().loc, TARGET.mean)
    torch.testing.assert_close(mixture.region().sd, TARGET.stddev)


def test_em_takes_as_many_components_as_the_points_pay_for():
    torch.manual_seed(0)
    points = TARGET.sample((4096,))
    fitted = fit_mixture(points, 16, 0.05, lambda: None)
    assert len(fitted.locs) <= 5 and (TARGET.log_prob(points) - fitted.log_prob(points)).mean() < 0.02
    assert len(fit_mixture(torch.randn(4096, 3).double(), 16, 0.05, lambda: None).locs) == 1


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(-1, 1), st.floats(-1, 1), st.floats(-6, 6))
def test_a_warp_inverts_and_knows_its_jacobian(skew, log_tail, value):
    warp = Warp(*torch.tensor([[0.3], [2.0], [skew], [log_tail]], dtype=torch.float64))
    y = torch.tensor([[value]], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(warp.forward(y).sum(), y)
    assert warp.inverse(warp.forward(y)).item() == pytest.approx(value, abs=1e-8)
    assert warp.log_abs_det(y).item() == pytest.approx(slope.log().item(), abs=1e-8)


def test_a_warp_straightens_skew_and_leaves_a_gaussian_alone():
    torch.manual_seed(0)
    normal = torch.randn(4096, 1).double()
    one = single(normal.new_zeros(1), normal.new_ones(1, 1))
    assert fit_warp(normal, one, lambda: None) is None
    skewed = 2 * ((normal / 2).asinh() + 0.6).sinh()
    bent = fit_warp(skewed, one, lambda: None).inverse(skewed)
    assert ((bent - bent.mean()) / bent.std()).pow(3).mean().abs() < 0.15
    assert ((skewed - skewed.mean()) / skewed.std()).pow(3).mean() > 0.5

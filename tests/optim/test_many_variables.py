"""Few draws and many variables, and checkpoints of distributed training."""

import pytest
import torch
import torch.distributed.checkpoint as checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributions import LowRankMultivariateNormal, kl_divergence

from tests.formats.make import OPTIMIZERS, train
from torchvbsl.families import CholeskyGaussian, LowRankGaussian, NaturalGaussian
from torchvbsl.optim import AdaptiveNaturalGradient, TrustRegion


@pytest.mark.slow
@pytest.mark.parametrize("make", [AdaptiveNaturalGradient, TrustRegion])
@pytest.mark.parametrize("family", [CholeskyGaussian, NaturalGaussian, LowRankGaussian])
def test_a_log_scale_over_a_hundred_variables_does_not_diverge(family, make):
    """The variables are seen almost exactly, so the log scale's posterior is known by quadrature."""
    torch.manual_seed(0)
    seen, q = 2 * torch.randn(100), family(101)
    optimizer = make(q)
    for _ in range(150):
        optimizer.zero_grad()
        distribution = q()
        log_sd, levels = distribution.rsample((8,)).split([1, 100], 1)
        misfit = (levels / log_sd.exp()).square() / 2 + log_sd + (levels - seen).square() / 0.02
        (misfit.sum(1).mean() - distribution.entropy()).backward()
        optimizer.step()
    grid = torch.linspace(0, 1.5, 300)
    exact = (-seen.square().sum() / 2 / (2 * grid).exp() - 100 * grid).softmax(0) @ grid
    assert abs(q().mean[0] - exact) < 0.07 and q().stddev[0].item() == pytest.approx(200**-0.5, rel=0.4)
    assert (q().mean[1:] - seen).abs().max() < 0.15


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_distributed_checkpoint_restores_the_next_steps(name, tmp_path):
    def states(q, optimizer):
        return dict(zip(("model_state_dict", "optim_state_dict"), get_state_dict(q, optimizer), strict=True))

    first, second = (CholeskyGaussian(40, torch.full((40,), -30.0)) for _ in range(2))
    one, other = OPTIMIZERS[name](first), OPTIMIZERS[name](second)
    train(first, one, 9)
    checkpoint.save(states(first, one), checkpoint_id=tmp_path)
    checkpoint.load(loaded := states(second, other), checkpoint_id=tmp_path)
    set_state_dict(second, other, **loaded)
    train(first, one, 3)
    train(second, other, 3)
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_a_low_rank_family_finds_the_factors_of_a_gaussian_of_its_own_form():
    torch.manual_seed(0)
    scale, q = (0.5 * torch.randn(300)).exp(), LowRankGaussian(300, 3)
    target = LowRankMultivariateNormal(torch.randn(300), scale[:, None] * torch.randn(300, 3), scale**2)
    optimizer = AdaptiveNaturalGradient(q)
    for _ in range(1000):
        optimizer.zero_grad()
        distribution = q()
        (-target.log_prob(distribution.rsample((64,))).mean() - distribution.entropy()).backward()
        optimizer.step()
    assert kl_divergence(q(), target) < 0.15

"""The estimates that are unbiased for the likelihood itself, against exact densities."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal

from torchvbsl.likelihoods.abc_kernel import ABCKernel, abc_kernel_log_likelihood
from torchvbsl.likelihoods.gaussian import plug_in_log_likelihood
from torchvbsl.likelihoods.ghurye_olkin import GhuryeOlkin, ghurye_olkin_log_likelihood
from torchvbsl.likelihoods.sizing import Sizing
from torchvbsl.run.run import Run
from torchvbsl.variational.vbil import ConstantVariance


class ShiftedNoise:
    """Summaries `theta + noise`, valid with a given chance, and observed at zero."""

    def __init__(self, dim, chance=1.0, noise=torch.Tensor.normal_):
        self.run, self.chance, self.noise = Run(0), chance, noise
        self.observed = self.resolution = torch.zeros(dim, dtype=torch.float64)

    def simulate(self, unconstrained):
        generator = self.run.generator()
        self.run.spend(len(unconstrained))
        values = unconstrained + self.noise(
            unconstrained.new_empty(len(unconstrained), len(self.observed)), generator=generator
        )
        return values.where(torch.rand(len(unconstrained), 1, generator=generator) < self.chance, math.nan)


def errors_from_one(log_ratios):
    ratios = log_ratios.exp()
    return abs(float(ratios.mean() - 1) / float(ratios.std() / math.sqrt(len(ratios))))


def log_normal(theta, dim, variance=1.0):
    return -dim / 2 * (math.log(2 * math.pi * variance) + theta**2 / variance)


@pytest.mark.parametrize(("dim", "size", "distance"), [(1, 6, 0.3), (1, 10, 2.0), (3, 9, 1.0), (8, 25, 1.0)])
def test_ghurye_olkin_mean_is_the_exact_density(dim, size, distance):
    torch.manual_seed(0)
    scale_tril = (torch.eye(dim) + 0.3 * torch.randn(dim, dim).tril(-1)).double() * 3
    exact = MultivariateNormal(torch.ones(dim).double(), scale_tril=scale_tril)
    observed = exact.loc + scale_tril.sum(1) * distance
    summaries, truth = exact.sample((30_000, size)), exact.log_prob(observed)
    assert errors_from_one(ghurye_olkin_log_likelihood(summaries, observed) - truth) < 3.5
    assert errors_from_one(plug_in_log_likelihood(summaries, observed) - truth) > 6


def test_ghurye_olkin_is_zero_far_away_and_refuses_too_few():
    torch.manual_seed(0)
    assert ghurye_olkin_log_likelihood(torch.randn(20, 2), torch.full((2,), 30.0)) == -math.inf
    with pytest.raises(ValueError, match="at least N = 6"):
        ghurye_olkin_log_likelihood(torch.randn(5, 2), torch.zeros(2))


def test_kernel_mean_is_the_density_with_the_tolerance_added():
    torch.manual_seed(0)
    values = abc_kernel_log_likelihood(0.5 + torch.randn(20_000, 20, 2), torch.zeros(2), 0.3)
    assert errors_from_one(values - log_normal(0.5, 2, 1.3)) < 3.5
    assert errors_from_one(values - log_normal(0.5, 2)) > 6


@pytest.mark.parametrize(("chosen", "variance"), [(GhuryeOlkin(), 1.0), (ABCKernel(0.2), 1.2)])
def test_the_chance_of_a_valid_simulation_is_a_factor(chosen, variance):
    likelihood = chosen.build(ShiftedNoise(2, chance=0.6), 40)
    likelihood.strict = True
    values = likelihood(torch.full((5000, 1), 0.7).double())
    assert errors_from_one(values - math.log(0.6) - log_normal(0.7, 2, variance)) < 3.5


@pytest.mark.parametrize("sequential", [False, True])
def test_an_adapted_size_leaves_the_estimate_unbiased(sequential):
    inner = ABCKernel(0.1282).build(ShiftedNoise(4), 50)
    likelihood = ConstantVariance(inner, Sizing(0.5, inner.simulations_per_draw, 10**5, math.inf), sequential)
    values = likelihood(torch.full((3000, 1), 0.6).double())
    assert errors_from_one(values - log_normal(0.6, 4, 1.1282)) < 3.5
    assert likelihood.figures()["simulations_per_draw"] > 60


@pytest.mark.parametrize(("chosen", "thetas"), [(GhuryeOlkin(), (1.3, 1.8)), (ABCKernel(0.1), (0.3, 1.0))])
def test_the_variance_is_held_near_its_target_across_theta(chosen, thetas):
    sizes = []
    for theta in thetas:
        likelihood = ConstantVariance(
            chosen.build(ShiftedNoise(3), 50), Sizing(0.1, 50, 10**5, math.inf), False
        )
        assert 0.06 < likelihood(torch.full((400, 1), theta).double()).var() < 0.18
        sizes.append(likelihood.figures()["simulations_per_draw"])
    assert sizes[1] > 2 * sizes[0]


@pytest.mark.parametrize("chosen", [GhuryeOlkin(), ABCKernel()])
def test_a_gaussian_value_stands_in_far_away_and_is_warned_of(chosen):
    likelihood = chosen.build(ShiftedNoise(2), 50)
    far = torch.full((200, 1), 10.0).double()
    assert likelihood(far).mean() == pytest.approx(log_normal(10, 2), rel=0.15)
    assert "stood in" in likelihood.concerns()[-1]
    likelihood.strict = True
    assert likelihood(far).max() < 3 * log_normal(10, 2)


def test_heavy_tails_do_not_widen_the_kernel():
    likelihood = ABCKernel().build(ShiftedNoise(1, noise=torch.Tensor.cauchy_), 50)
    likelihood(torch.zeros(100, 1).double())
    assert likelihood.details()["abc_kernel_sd"][0] < 1.5  # the plain sd of these rows is in the tens


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.floats(-8, 8), st.integers(1, 5))
def test_ghurye_olkin_transforms_as_a_density(exponent, dim):
    summaries = torch.randn(30, dim, generator=torch.Generator().manual_seed(dim)).double()
    observed, unit = torch.full((dim,), 0.3).double(), 10**exponent
    scaled = ghurye_olkin_log_likelihood(unit * (summaries + 5), unit * (observed + 5))
    assert scaled + dim * math.log(unit) == pytest.approx(ghurye_olkin_log_likelihood(summaries, observed))

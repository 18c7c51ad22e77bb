"""Stated errors against the spread over seeds, and the posterior's shape at a bound."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Exponential, Normal, Uniform

import torchvbsl
from tests.small_problems import EXACT_MEAN, EXACT_SD, fit
from torchvbsl.emulators import Emulator, EmulatorSettings, Rows
from torchvbsl.emulators.moments import deviations_with, error_from_deviations
from torchvbsl.emulators.region import Region
from torchvbsl.emulators.structures.tilt import Tilt
from torchvbsl.priors.warp import Edges


class Linear(Emulator):
    def __init__(self, rows, every):
        super().__init__(rows)
        theta, summaries = (values[rows.near][::every] for values in (rows.unconstrained, rows.summaries))
        self.slopes = torch.linalg.lstsq(theta - theta.mean(0), summaries - summaries.mean(0)).solution
        self.noise_sd, self.level = torch.std_mean(summaries - theta @ self.slopes, 0)

    def log_prob(self, unconstrained, summaries):
        return -0.5 * ((summaries - unconstrained @ self.slopes - self.level) / self.noise_sd).square().sum(
            -1
        )


class LinearSettings(EmulatorSettings):
    def __init__(self, every):
        self.every = every

    def fit(self, rows):
        return Linear(rows, self.every)


def test_a_random_tilt_of_a_normal_has_its_known_error():
    """Adding `a z + b z² / 2` to a standard normal's log density moves its mean by a, its log sd by b / 2."""
    z = torch.special.ndtri((torch.arange(256).double() + 0.5) / 256)[:, None]
    covariance = 0.1**2 * z @ z.T + 0.2**2 * (z.square() / 2) @ (z.square() / 2).T
    assert error_from_deviations(deviations_with(covariance), z).tolist() == pytest.approx(
        [0.1, 0.1], rel=0.1
    )


@pytest.mark.slow
def test_a_users_emulator_gets_errors_that_match_its_own_spread():
    stated = {}
    for every in (1, 8):
        method = torchvbsl.Auto(0.05, emulator=LinearSettings(every))
        fits = [fit(method=method, max_simulations=500, seed=seed) for seed in range(8)]
        stated[every] = torch.stack([one.mc_error for one in fits])
        actual = torch.stack([(one.mean - EXACT_MEAN) / EXACT_SD for one in fits])
        assert 0.5 < (actual / stated[every]).square().mean().sqrt() < 1.6
    assert 1.8 < stated[8].mean() / stated[1].mean() < 4.5


@pytest.mark.slow
def test_stated_errors_match_the_actual_ones_over_seeds():
    fits = [fit(max_simulations=400, seed=seed) for seed in range(16)]
    of_means = torch.stack([(one.mean - EXACT_MEAN) / EXACT_SD / one.mc_error for one in fits])
    of_sds = torch.stack([(one.stddev / EXACT_SD).log() / one.mc_error_sd for one in fits])
    assert all(0.5 < ratios.square().mean().sqrt() < 1.4 for ratios in (of_means, of_sds))


def test_a_parameter_that_the_data_ignore_has_a_smaller_error_and_a_flat_density():
    prior = {"a": Normal(0.0, 1.0), "b": Uniform(0.0, 1.0)}
    posterior = fit(lambda theta: theta[:, :1] + 0.3 * torch.randn(len(theta), 1), prior, [0.4])
    draws = posterior.reference_draws[:, 1]
    assert ((draws - 0.5).abs() > 0.49).double().mean() == pytest.approx(0.02, rel=0.2)
    assert posterior.mc_error[1] < posterior.mc_error[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "side"), [(Uniform(0.0, 5.0), 1), (Uniform(-5.0, 0.0), -1), (Exponential(0.01), 1)]
)
def test_a_posterior_that_the_data_push_against_a_bound_piles_up_there(prior, side, tmp_path):
    posterior = fit(lambda theta: theta + 0.3 * torch.randn_like(theta), prior, [-0.3 * side])
    exact = Normal(-0.3, 0.3)
    at_bound = exact.log_prob(torch.tensor(0.0)) - (1 - exact.cdf(torch.tensor(0.0))).log()
    posterior.save(tmp_path / "posterior.pt")
    densities = torchvbsl.load(tmp_path).log_prob(side * torch.tensor([[1e-2], [1e-3]]))
    assert (densities - at_bound).abs().max() < math.log(1.3)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.floats(-20, 3), st.sampled_from([-1.7, 0.0, 0.4]), st.floats(-1, 10), st.floats(-30, 40))
def test_an_edge_inverts_and_knows_its_slope(origin, slope, log_rate, value):
    edges = Edges(*torch.tensor([[origin], [slope], [math.exp(log_rate)]], dtype=torch.float64))
    v = torch.tensor([[value]], dtype=torch.float64, requires_grad=True)
    (derivative,) = torch.autograd.grad(edges.forward(v).sum(), v)
    assert edges.inverse(edges.forward(v)).item() == pytest.approx(value, rel=1e-5, abs=1e-7)
    assert edges.log_slopes(v).item() == pytest.approx(derivative.abs().log().item(), abs=1e-6)


def test_a_tilt_takes_a_known_bias_out_of_a_likelihood():
    """Each trial is θ plus standard noise, and the emulator takes its mean to be 0.1 too high."""
    torch.manual_seed(0)
    theta = 0.5 * torch.randn(100_000, 1).double()
    data, region = (
        theta + torch.randn_like(theta),
        Region(torch.zeros(1).double(), 0.5 * torch.eye(1).double()),
    )
    rows = Rows(
        theta, data, torch.ones(len(theta), dtype=torch.bool), None, region, data[0], None, torch.clone
    )

    def biased(values, points):
        return -(values - points[..., 0] - 0.1).square()[None] / 2

    grid = torch.linspace(-1, 1, 401).double().view(1, -1, 1).expand(1, -1, 2)
    plain = biased(torch.tensor([[0.3]]), grid)
    assert grid[0, plain.argmax(), 0] == pytest.approx(0.2, abs=0.003)
    assert grid[0, (plain + Tilt(biased, rows)(grid)).argmax(), 0] == pytest.approx(0.3, abs=0.015)

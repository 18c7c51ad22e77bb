"""Priors as people write them, against quadrature and enumeration."""

import math

import pytest
import torch
from scipy import stats
from torch import distributions as dist

import torchvbsl
from tests.small_problems import assert_accurate, by_quadrature, fit


class Ordered(dist.Independent):
    def __init__(self):
        super().__init__(dist.Uniform(torch.zeros(2), torch.ones(2)), 1)

    def sample(self, shape=()):
        return super().sample(shape).sort().values

    def log_prob(self, value):
        return super().log_prob(value) + (value[..., 0] < value[..., 1]).log()


def blurred(sd):
    return lambda theta: theta + sd * torch.randn_like(theta)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "abc"])
def test_a_subclass_keeps_its_own_methods(method):
    posterior = fit(blurred(0.15), Ordered(), [0.55, 0.45], method=method)
    draws = posterior.sample(5000)
    assert (draws[:, 0] < draws[:, 1]).all()
    assert_accurate(posterior, torch.tensor([0.431, 0.569]), torch.full((2,), 0.117))
    if method == "auto":  # its density lacks a factor of 2, which the evidence must not
        exact = 2 * dist.Normal(0.0, 0.15 * 2**0.5).cdf(torch.tensor(-0.1))
        assert posterior.log_evidence == pytest.approx(math.log(exact), abs=0.2)


@pytest.mark.slow
def test_a_rounded_parameter_is_uniform_over_its_step():
    posterior = fit(
        lambda theta: blurred(0.1)(theta.round()), dist.Uniform(0.5, 20.5), [7.05], max_simulations=1500
    )
    assert float(posterior.mean) == pytest.approx(7.0, abs=0.05)
    assert float(posterior.stddev) == pytest.approx(12**-0.5, rel=0.1)


def test_a_hierarchy_gets_its_spread():
    observed = torch.tensor([0.9, -0.4, 0.3, 1.5, 0.2, 0.8])
    prior = {
        "tau": stats.halfnorm(),
        "z": lambda tau: dist.Normal(0.0, tau[:, None].expand(-1, 6)),
        "noise": 0.3,
    }
    posterior = fit(lambda t: dist.Normal(t["z"], t["noise"][:, None]).sample(), prior, observed, named=True)
    grid = torch.linspace(0.01, 4, 800)
    mean, sd = by_quadrature(
        grid, dist.Normal(0.0, grid[:, None].hypot(torch.tensor(0.3))).log_prob(observed).sum(1) - grid**2 / 2
    )
    assert posterior.names[:2] == ["tau", "z[0]"] and posterior.converged
    assert abs(posterior.mean[0] - mean) < 0.25 * sd and abs(posterior.stddev[0] / sd - 1) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "method"), [(0.1, "auto"), (0.6, "auto"), (0.6, "bsl_mcmc")])
def test_a_count_beside_a_level_gets_its_chances(noise, method, tmp_path):
    prior = {"count": dist.Poisson(4.0), "level": dist.Normal(0.0, 1.0)}
    posterior = fit(blurred(noise), prior, [6.1, 0.5], method=method)
    counts = torch.arange(15.0)
    exact = (prior["count"].log_prob(counts) - 0.5 * ((6.1 - counts) / noise) ** 2).softmax(0)
    posterior.save(tmp_path / "saved.pt")
    draws = torchvbsl.load(tmp_path / "saved.pt").sample(20_000)[:, 0]
    assert (draws == draws.round()).all()
    assert ((draws[:, None] == counts).double().mean(0) - exact).abs().max() < (
        0.005 if noise < 0.2 else 0.05
    )
    if method == "auto":
        assert posterior.converged and not posterior.warnings and posterior.mode[0] == 6
        grid = torch.cartesian_prod(counts, torch.linspace(-2, 3, 101))
        assert (0.05 * posterior.log_prob(grid).exp().view(15, -1).sum(1) - exact).abs().max() < 0.05
        assert posterior.log_prob([6.5, 0.5]) == -math.inf


@pytest.mark.slow
def test_categories_have_no_order():
    levels = torch.tensor([3.0, 0.0, -2.0, 5.0, 0.1, -4.0])
    posterior = fit(
        lambda t: blurred(0.5)(levels[t.long()]),
        dist.Categorical(torch.ones(6)),
        [0.05],
        max_simulations=2000,
    )
    chances = (posterior.reference_draws == torch.arange(6)).double().mean(0)
    assert chances.tolist() == pytest.approx([0, 0.5, 0, 0, 0.5, 0], abs=0.08)


def test_a_method_that_cannot_take_whole_numbers_says_so():
    with pytest.raises(ValueError, match=r"'n' is discrete.*method='auto'"):
        fit(blurred(1.0), {"n": dist.Poisson(4.0)}, [3.0], method="vbsl")


def test_an_angle_at_the_seam_gets_a_circular_mean():
    row = (
        fit(None, dist.VonMises(math.pi, 10.0), [0.0], simulations=torchvbsl.Simulations()).summary().iloc[0]
    )
    assert abs(row["circular_mean"]) == pytest.approx(math.pi, abs=0.03)
    assert row["circular_sd"] == pytest.approx(
        stats.circstd(stats.vonmises(10).rvs(10**5, random_state=0)), rel=0.1
    )

"""The default method on posteriors with a second mode, and on those that only look so."""

import math

import pytest
import torch
from torch.distributions import LogNormal, Normal, Uniform

from tests import small_problems
from tests.small_problems import assert_accurate, by_quadrature

TIMES = torch.linspace(0.5, 8, 8)


def normals(count):
    return {f"x{index}": Normal(0.0, 2.0) for index in range(count)}


def first_through(function):
    return lambda theta: torch.cat([function(theta[:, :1]), theta[:, 1:]], 1)


def two_decays(theta):
    return (-theta[:, :, None] * TIMES).exp().sum(1)


TWINS = {
    "sign among six": (first_through(torch.square), normals(6), 0.3, [1.5, *[0.5] * 5], -1.5),
    "traded places": (two_decays, dict.fromkeys(["x0", "x1"], LogNormal(0.0, 1.0)), 0.02, [0.2, 1.5], 1.5),
    "fold": (first_through(lambda x: (x - 0.7).abs()), normals(4), 0.05, [2.2, 0.5, -1, 0], -0.8),
}
SHARES = {"sign among six": 0.5, "traded places": 0.5, "fold": 1 / (1 + math.exp((0.8**2 - 2.2**2) / 8))}
"""Of the second mode, which its prior density alone decides."""


@pytest.mark.slow
@pytest.mark.parametrize("name", TWINS)
def test_the_other_mode_is_found_with_its_weight(name):
    mean, prior, noise, truth, twin = TWINS[name]

    def simulator(theta):
        expected = mean(theta)
        return expected + noise * torch.randn_like(expected)

    posterior = small_problems.fit(simulator, prior, mean(torch.tensor([truth]))[0])
    draws = posterior.reference_draws[:, 0]
    second = (draws - twin).abs() < (draws - truth[0]).abs()
    assert posterior.converged and not posterior.warnings
    assert second.double().mean() == pytest.approx(SHARES[name], abs=0.06)
    assert [draws[~second].median(), draws[second].median()] == pytest.approx([truth[0], twin], abs=0.06)


@pytest.mark.slow
def test_an_angle_at_the_seam_of_its_prior_keeps_both_ends():
    def on_circle(angle):
        return torch.cat([angle.cos(), angle.sin()], -1)

    observed, grid = on_circle(torch.tensor([0.05])), torch.linspace(0, 2 * math.pi, 4001).double()
    posterior = small_problems.fit(
        lambda theta: on_circle(theta) + 0.15 * torch.randn(len(theta), 2),
        Uniform(0.0, 2 * math.pi),
        observed,
    )
    exact = -0.5 * ((on_circle(grid[:, None]) - observed) / 0.15).square().sum(1)
    assert posterior.converged
    assert_accurate(posterior, *by_quadrature(grid, exact))


@pytest.mark.slow
def test_modes_that_only_the_variance_shows_are_found():
    def simulator(theta):
        return theta * torch.randn(len(theta), 10)

    observed = 1.5 * torch.randn(10, generator=torch.Generator().manual_seed(0))
    draws = small_problems.fit(simulator, normals(1), observed, max_simulations=3000).reference_draws
    assert (draws > 0).double().mean() == pytest.approx(0.5, abs=0.15)
    assert (draws.abs() < 0.5).double().mean() < 0.01


def test_an_image_that_the_prior_rules_out_is_no_mode():
    def simulator(theta):
        return theta.square() + 0.3 * torch.randn_like(theta)

    posterior = small_problems.fit(simulator, {"x": Normal(2.0, 0.8)}, [4.0])
    assert posterior.converged and (posterior.reference_draws > 0).double().mean() > 0.999


def test_a_fold_that_another_summary_tells_apart_is_no_mode():
    def simulator(theta):
        return torch.cat([theta.square(), theta], 1) + 0.3 * torch.randn(len(theta), 2)

    posterior = small_problems.fit(simulator, normals(1), [2.25, 1.5])
    assert posterior.converged and not posterior.warnings
    assert (posterior.reference_draws > 0).all()

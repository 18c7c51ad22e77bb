"""The integrals and the searches of a fit of groups, under likelihoods that are known exactly."""

import pytest
import torch
from hypothesis import given, settings, strategies
from torch.distributions import Beta, HalfCauchy, HalfNormal, MultivariateNormal, Normal, StudentT
from torch.testing import assert_close

from torchvbsl import per_group
from torchvbsl.emulators.surfaces import Surfaces
from torchvbsl.groups.gaussians import Gaussians, Quadratics
from torchvbsl.groups.locating import locate
from torchvbsl.groups.marginal import Marginal, Rule, Surrogate
from torchvbsl.priors.hierarchy import Hierarchy
from torchvbsl.priors.per_group import Groups
from torchvbsl.priors.start import Start

Y = torch.tensor([0.3, 0.5, 0.45, 0.9, 0.2, 0.6], dtype=torch.float64)
AGES = torch.linspace(-1, 1, 6).double()
quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def hierarchy_of(prior, count=6):
    return Hierarchy(prior, None, Groups([str(n) for n in range(count)], torch.arange(count)), None)


def located(hierarchy, members):
    start = Start(0 * hierarchy.top.map.loc, hierarchy.top.scale_tril)
    with torch.no_grad():
        return locate(hierarchy, members, start, None, torch.Generator().manual_seed(0), lambda: None)


@quick
@given(strategies.integers(1, 4), strategies.integers(1, 4), strategies.integers(0, 99))
def test_a_surface_recovers_any_polynomial_of_its_degree(dim, degree, seed):
    torch.manual_seed(seed)
    points, directions = 5 + torch.randn(300, 2, dim).double(), torch.randn(3, 2, dim).double()

    def polynomial(x):
        return (1 + ((x[:, None] - 5) * directions).sum(3) / dim).pow(degree).sum(1)

    surface = Surfaces(points, polynomial(points)[None], torch.ones(300, 2).double(), degree)
    inside = (points[:20] + points[20:40]) / 2
    assert_close(surface(inside)[0], polynomial(inside), rtol=1e-3, atol=1e-3)


@quick
@given(strategies.integers(1, 4), strategies.integers(0, 99))
def test_newton_steps_reach_a_gaussian(dim, seed):
    torch.manual_seed(seed)
    root = torch.randn(dim, dim).double()
    exact = MultivariateNormal(torch.randn(dim).double(), precision_matrix=root @ root.T + torch.eye(dim))
    q = Gaussians(torch.zeros(1, dim).double(), torch.eye(dim).double()[None])
    for _ in range(5):
        q = q.refined(exact.log_prob)
    assert_close((q.loc[0], q.root[0] @ q.root[0].T), (exact.mean, exact.covariance_matrix))


def test_correlated_effects_with_a_covariate_are_integrated_exactly_at_any_spread():
    correlation = torch.tensor([[1.0, 0.6], [0.6, 1.0]]).double()

    def effects(slope, tau, age):
        return MultivariateNormal((slope * age)[:, None].expand(-1, 2), tau[:, None, None] ** 2 * correlation)

    prior = {
        "slope": Normal(0.0, 1.0),
        "tau": HalfNormal(1.0),
        "age": per_group(AGES),
        "b": per_group(effects),
    }
    hierarchy, data = hierarchy_of(prior), torch.stack([Y, Y.flip(0)], 1)
    sites = Quadratics(25 * data, 25 * torch.eye(2).double().expand(6, 2, 2))
    theta = torch.tensor([[0.2, 1e-4], [-0.5, 0.05], [1.0, 3.0]]).double()
    found = Marginal(hierarchy, Surrogate(sites), lambda: None)(
        hierarchy.top.map.to_unconstrained(theta), Rule(2, 0)
    )
    scale = hierarchy.single.map.scale[hierarchy.local]
    centre = hierarchy.single.map.loc[hierarchy.local]
    exact = torch.stack(
        [
            MultivariateNormal(
                slope * AGES[:, None].expand(-1, 2), tau**2 * correlation + (scale / 5).square().diag()
            )
            .log_prob(centre + scale * data)
            .sum()
            for slope, tau in theta
        ]
    )
    assert_close(found - found[0], exact - exact[0], rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "law",
    [lambda mu, tau: Beta(mu / tau, (1 - mu) / tau), lambda mu, tau: StudentT(3.0, mu, tau)],
    ids=["bounded", "heavy"],
)
def test_effects_that_are_not_normal_agree_with_quadrature(law):
    hierarchy = hierarchy_of({"mu": Beta(2.0, 2.0), "tau": HalfNormal(0.2), "rate": per_group(law)})

    def members(joined):
        rates = hierarchy.single.map.to_parameters(joined.flatten(0, 1))[:, 2].view(joined.shape[:2])
        return Normal(rates, 0.1).log_prob(Y).expand(2, -1, -1)

    found = located(hierarchy, members)
    upper, grid = found.upper_draws(32), torch.linspace(0, 1, 4002).double()[1:-1]
    grid = grid if isinstance(law(0.5, 0.1), Beta) else 3 * grid - 1
    mu, tau = hierarchy.top.map.to_parameters(upper).T[:, :, None, None]
    exact = (law(mu, tau).log_prob(grid) + Normal(grid, 0.1).log_prob(Y[:, None])).logsumexp(2).sum(1)
    assert found.deviations is not None and exact.std() > 0.5
    assert (found.marginal(upper, Rule(96, 3)) - exact).std() < 0.1


@pytest.mark.slow
def test_a_vague_prior_and_a_shared_parameter_are_located_from_far_away():
    torch.manual_seed(0)
    data = 40 + 2 * torch.randn(30, 1).double() + 0.3 * torch.randn(30, 20).double()
    prior = {"mu": Normal(0.0, 100.0), "tau": HalfCauchy(10.0), "sd": HalfNormal(5.0)}
    hierarchy = hierarchy_of(prior | {"level": per_group(lambda mu, tau: Normal(mu, tau))}, 30)

    def members(joined):
        sd, level = hierarchy.single.map.to_parameters(joined.flatten(0, 1))[:, 2:].T.view(2, -1, 30, 1)
        return Normal(level, sd).log_prob(data).sum(2).expand(2, -1, -1)

    found = located(hierarchy, members)
    sds, means = torch.std_mean(hierarchy.top.map.to_parameters(found.upper_draws(2048)), 0)
    tau, sd = data.mean(1).std(), data.var(1).mean().sqrt()
    errors = torch.stack([tau / 30**0.5, tau / 56**0.5, sd / (2 * 570) ** 0.5])
    assert ((means - torch.stack([data.mean(), tau, sd])) / errors).abs().max() < 0.5
    assert (sds / errors - 1).abs().max() < 0.2

"""The skewed and mixture families, against quadrature and dense Fisher matrices."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal
from torch.func import functional_call
from torch.nn.functional import logsigmoid

from torchvbsl.families import GaussianMixture, SkewedGaussian
from torchvbsl.gradients import LeastSquares, ScoreFunction
from torchvbsl.optim import AdaptiveNaturalGradient, TrustRegion

LOC = torch.tensor([0.3, -0.4]).double()
SCALE = torch.tensor([[0.9, 0.0], [0.6, 0.5]]).double()
AXIS = torch.linspace(-16, 16, 321, dtype=torch.float64)
GRID = torch.cartesian_prod(AXIS, AXIS)
CELL = 0.1**2


def skewed():
    q = SkewedGaussian(2, LOC, SCALE)
    with torch.no_grad():
        q.skew += torch.tensor([0.6, -0.4])
        q.log_tail += torch.tensor([-0.3, 0.2])
    return q


def mixture():
    q = GaussianMixture(2, LOC, SCALE, components=4)
    q.weights.assign({0: 0.0, 1: -1.0, 3: 0.5})
    return q


def direction_for(q, seed=0, length=1.0):
    generator = torch.Generator().manual_seed(seed)
    parts = [length * torch.randn(p.shape, generator=generator, dtype=p.dtype) for p in q.parameters()]
    return [part.tril() if part.ndim == 2 else part for part in parts]


def at(q, direction, step):
    named = zip(q.named_parameters(), direction, strict=True)
    return functional_call(q, {name: p.detach() + step * d for (name, p), d in named})


def climb(q, log_joint, steps):
    estimator, optimizer = LeastSquares(), TrustRegion(q, 1.5)
    estimator.noise_free = True
    for _ in range(steps):
        optimizer.zero_grad()
        theta = estimator.draw(q, 512)
        estimator.loss(q, theta, log_joint(theta)).backward()
        optimizer.step()


@pytest.mark.parametrize("make", [skewed, mixture])
@torch.no_grad()
def test_density_moments_and_draws_agree(make):
    q = make()
    member, masses = q(), CELL * q().log_prob(GRID).exp()
    assert masses.sum() == pytest.approx(1, abs=1e-6)
    assert member.mean == pytest.approx(masses @ GRID, abs=1e-5)
    assert torch.allclose(member.covariance_matrix, GRID.T.cov(correction=0, aweights=masses), atol=1e-4)
    torch.manual_seed(0)
    for draws in (member.sample((40_000,)), ScoreFunction(quasi_random=True).draw(q, 4096)):
        assert draws.mean(0) == pytest.approx(member.mean, abs=0.02)
        assert draws.std(0) == pytest.approx(member.stddev, rel=0.02)


@torch.no_grad()
def test_a_reset_skewed_family_is_that_gaussian():
    q = skewed()
    q.reset(LOC, SCALE)
    assert torch.allclose(q().log_prob(GRID), MultivariateNormal(LOC, scale_tril=SCALE).log_prob(GRID))


@torch.no_grad()
def test_the_skewed_entropy_and_divergence_match_quadrature():
    q = skewed()
    direction = direction_for(q)
    old, new = q().log_prob(GRID), at(q, direction, 0.2).log_prob(GRID)
    assert q().entropy() == pytest.approx(float(-CELL * old.exp() @ old), abs=1e-5)
    assert q.step_divergence(direction)(0.2) == pytest.approx(float(CELL * new.exp() @ (new - old)), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_skewed_fisher_norm_is_the_variance_of_the_score(seed):
    q = skewed()
    direction = direction_for(q, seed)
    score = (at(q, direction, 1e-6).log_prob(GRID) - at(q, direction, -1e-6).log_prob(GRID)) / 2e-6
    variance = CELL * q().log_prob(GRID).detach().exp() @ score.square()
    assert q.fisher_coordinates(direction).square().sum() == pytest.approx(float(variance), rel=1e-3)


@pytest.mark.parametrize("make", [skewed, mixture])
@settings(derandomize=True, deadline=None, max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_the_natural_gradient_inverts_the_fisher_matrix(make, seed):
    q = make()
    torch.manual_seed(seed)
    loss = 0.01 * q().log_prob(torch.randn(3, 2).double() @ SCALE.T / 2 + LOC).mean()
    gradients = torch.autograd.grad(loss, list(q.parameters()), materialize_grads=True)
    direction = direction_for(q, seed)
    product = q.fisher_coordinates(q.natural_gradient(gradients)) @ q.fisher_coordinates(direction)
    assert product == pytest.approx(
        sum(float((g * d).sum()) for g, d in zip(gradients, direction, strict=True))
    )


def test_a_mixture_s_small_step_has_the_divergence_of_its_fisher_norm():
    q = mixture()
    direction = direction_for(q, length=1e-4)
    half_square = float(q.fisher_coordinates(direction).square().sum()) / 2
    assert q.step_divergence(direction)(1.0) == pytest.approx(half_square, rel=1e-2)


@pytest.mark.parametrize(("centre", "sd"), [(0.5, 0.3), (1.0, 0.3), (1.5, 0.3), (1.0, 0.01), (0.98, 0.01)])
def test_the_skewed_family_fits_a_gaussian_that_a_bound_cuts(centre, sd):
    def log_joint(unconstrained):
        return (
            logsigmoid(unconstrained)
            + logsigmoid(-unconstrained)
            - 0.5 * (((unconstrained / 2).tanh() - centre) / sd) ** 2
        ).sum(1)

    q = SkewedGaussian(1, dtype=torch.float64)
    climb(q, log_joint, 20)
    unconstrained = torch.linspace(-20, 30, 5001).double()[:, None]
    truth, fitted = (
        log_joint(unconstrained).log_softmax(0),
        q().log_prob(unconstrained).detach().log_softmax(0),
    )
    assert fitted.exp() @ (fitted - truth) < 0.01


def test_the_skewed_family_comes_from_afar_without_bending():
    target = MultivariateNormal(torch.tensor([3.0, -2.0]).double(), scale_tril=SCALE / 1000)
    q = SkewedGaussian(2, dtype=torch.float64)
    climb(q, target.log_prob, 40)
    assert ((q().mean - target.mean) / target.stddev).abs().max() < 0.02
    assert max(q.skew.abs().max(), q.log_tail.abs().max()) < 0.05


def test_the_skewed_family_trains_by_reparameterisation_in_single_precision():
    torch.manual_seed(0)
    q = SkewedGaussian(1)
    optimizer = AdaptiveNaturalGradient(q)
    for _ in range(120):
        optimizer.zero_grad()
        theta = q().rsample((256,))
        (-((2 * theta - theta.exp()).mean() + q().entropy())).backward()  # the log of a Gamma(2)
        optimizer.step()
    shape = torch.tensor([2.0])
    assert q().mean.item() == pytest.approx(shape.digamma().item(), abs=0.04)
    assert q().stddev.item() == pytest.approx(shape.polygamma(1).sqrt().item(), rel=0.04)
    assert q.skew < -0.2


@pytest.mark.parametrize("dim", [1, 2, 5])
@torch.no_grad()
def test_a_mixture_starts_spread_over_the_gaussian(dim):
    member = GaussianMixture(dim, torch.full((dim,), 3.0), 2 * torch.eye(dim))()
    assert member.mean == pytest.approx([3.0] * dim, abs=1e-4)
    assert member.stddev == pytest.approx([2.0] * dim, rel=1e-4)
    assert member.component_distribution.stddev.max() <= 1.0001
    above = member.component_distribution.mean > 3
    for first, second in torch.combinations(torch.arange(dim)):
        assert len((2 * above[:, first] + above[:, second]).unique()) == 4


def test_a_mixture_s_state_holds_which_components_are_active():
    restored = GaussianMixture(2, components=4, dtype=torch.float64)
    restored.load_state_dict(mixture().state_dict())
    assert torch.equal(restored().log_prob(GRID[::997]), mixture()().log_prob(GRID[::997]))


@pytest.mark.parametrize(("count", "error"), [(0, ValueError), (2.5, TypeError), (True, TypeError)])
def test_a_bad_number_of_components_is_refused(count, error):
    with pytest.raises(error, match="components"):
        GaussianMixture(2, components=count)

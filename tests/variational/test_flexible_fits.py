"""Whole fits with the skewed and mixture families, against quadrature."""

import pytest
import torch
from torch.distributions import Normal, Uniform

import torchvbsl
from tests import small_problems
from tests.small_problems import assert_accurate, assert_identical, by_quadrature, warned
from torchvbsl.variational.choices import MixtureSettings

FEW = MixtureSettings(components=4)
PRIOR = {"a": Normal(0.5, 2.0)}
OBSERVED = torch.tensor([4.0])
GRID = torch.linspace(-6, 6, 6001).double()
NOISE = 0.4


def fold(theta):
    """It meets the observation on either side of zero, and is steeper on the left."""
    return theta.square() * (1.5 - 0.5 * theta.tanh())


def folded(theta):
    return fold(theta) + NOISE * torch.randn_like(theta)


def log_posterior(observed=4.0):
    return (PRIOR["a"].log_prob(GRID) - 0.5 * ((fold(GRID) - observed) / NOISE) ** 2).log_softmax(0)


def fit(**settings):
    return small_problems.fit(folded, PRIOR, **{"observed": OBSERVED, "family": FEW} | settings)


def assert_both_modes(posterior):
    draws, truth = posterior.reference_draws[:, 0], log_posterior()
    for side in (-1, 1):
        inside, near = side * GRID > 0, draws[side * draws > 0]
        mean, sd = by_quadrature(GRID[inside], truth[inside])
        assert len(near) / len(draws) == pytest.approx(float(truth[inside].exp().sum()), abs=0.07)
        assert abs(near.mean() - mean) < 0.25 * sd
        assert abs(near.std() / sd - 1) < 0.15


@pytest.fixture(scope="module")
def two_modes():
    return fit()


@pytest.mark.slow
def test_the_default_mixture_finds_two_unequal_modes():
    assert log_posterior()[GRID < 0].exp().sum() < 0.4
    posterior = fit(family="mixture")
    assert posterior.converged
    assert_both_modes(posterior)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "vbsl"},
        {"method": "auto", "likelihood": "unbiased"},
        {"method": "vbsl", "likelihood": "pooled"},
    ],
)
def test_every_pairing_of_method_and_likelihood_finds_them(settings):
    posterior = fit(**settings)
    assert posterior.converged
    assert_both_modes(posterior)


@pytest.mark.slow
@pytest.mark.parametrize("method", [torchvbsl.Auto(tolerance=0.03), torchvbsl.VBSL(tolerance=0.03)])
def test_a_component_is_split_where_one_gaussian_fits_badly(method):
    # All starts end at one place, in a wide hump with a flat top.
    start, truth = {"a": (0.1, 0.01)}, log_posterior(0.6).exp()
    posterior = fit(observed=torch.tensor([0.6]), start=start, method=method)
    fitted = posterior.log_prob(GRID[:, None]).double().softmax(0)
    assert posterior.details["components"] > 1
    assert (fitted - truth).abs().sum() / 2 < 0.06


def test_a_mixture_fits_one_gaussian_mode_without_a_warning():
    posterior = small_problems.fit(family=FEW)
    assert posterior.converged
    assert not posterior.warnings
    assert_accurate(posterior)


def test_a_mode_of_no_weight_is_dropped():
    def lopsided(theta):
        return torch.cat([folded(theta), theta + 0.5 * torch.randn_like(theta)], 1)

    posterior = small_problems.fit(lopsided, PRIOR, torch.tensor([4.0, 2.0]), family=FEW)
    assert posterior.converged
    assert posterior.log_prob(torch.tensor([[-1.4]])) < -100


def test_start_confines_the_search():
    assert (fit(start={"a": (-1.4, 0.1)}).reference_draws < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "budget"), [("auto", 100), ("auto", 300), ("vbsl", 3000)])
def test_a_budget_that_ends_first_leaves_a_posterior_and_a_warning(method, budget):
    posterior = fit(method=method, max_simulations=budget)
    assert posterior.num_simulations <= budget
    assert not posterior.converged
    assert warned(posterior, "max_simulations")
    assert posterior.log_prob(posterior.sample((5,))).isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.2, 0.8])
def test_a_resumed_mixture_ends_where_an_unbroken_one_does(two_modes, share, tmp_path):
    def crash():
        raise OSError("the simulator's disk is full")

    simulator = small_problems.Counting(folded, share * two_modes.num_simulations, crash)
    with pytest.raises(OSError, match="disk is full"):
        small_problems.fit(simulator, PRIOR, OBSERVED, family=FEW, run_dir=tmp_path)
    resumed = small_problems.fit(simulator, PRIOR, OBSERVED, family=FEW, run_dir=tmp_path, resume=True)
    assert_identical(resumed, two_modes)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "vbsl"])
def test_the_skewed_family_fits_a_posterior_that_the_prior_cuts(method):
    observed, grid = torch.tensor([1.2, 0.5]), torch.linspace(-1, 1, 2001).double()
    prior = Uniform(-torch.ones(2), torch.ones(2))
    posterior = small_problems.fit(prior=prior, observed=observed, family="skewed", method=method)
    exact = [by_quadrature(grid, -0.5 * ((grid - x) / small_problems.NOISE) ** 2) for x in observed]
    assert posterior.converged
    assert_accurate(posterior, *torch.tensor(exact).T)


@pytest.mark.parametrize("family", ["mixture", "skewed", "diagonal"])
def test_a_saved_posterior_keeps_its_density(family, two_modes, tmp_path):
    posterior = two_modes if family == "mixture" else fit(family=family, start={"a": (2.0, 0.3)})
    posterior.save(tmp_path / "posterior.pt")
    log_prob = torchvbsl.load(tmp_path / "posterior.pt").log_prob(GRID[:, None])
    assert torch.equal(log_prob, posterior.log_prob(GRID[:, None]))
    assert log_prob.exp().sum() * (GRID[1] - GRID[0]) == pytest.approx(1, abs=1e-3)

import math

import pytest
import torch
from scipy import integrate, stats
from torch.distributions import MultivariateNormal, Normal

import torchvbsl
from torchvbsl.likelihoods.adjustments import adjusted_log_density, inflated_variance, shifted_mean
from torchvbsl.likelihoods.robust import (
    RobustMean,
    robust_mean_log_likelihood,
    robust_variance_log_likelihood,
)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("point", [0.0, -1.5, 10.0, 40.0])
def test_one_summary_matches_quadrature(point):
    integrands = {
        shifted_mean: (lambda g: stats.norm.pdf(point - g) * math.exp(-2 * abs(g)), -20),
        inflated_variance: (lambda g: stats.norm.pdf(point, 0, math.hypot(1, g)) * 2 * math.exp(-2 * g), 0),
    }
    for blur, (integrand, start) in integrands.items():
        options = {"points": [0.0, 10.0, 38.0], "epsabs": 0, "epsrel": 1e-5}
        mass = integrate.quad(integrand, start, 60, **options)[0]
        gamma = integrate.quad(lambda g, f=integrand: (g + 1) * f(g), start, 60, **options)[0] / mass - 1
        found = adjusted_log_density(double([3 * point]), double([[9.0]]), blur, 0.5)
        assert float(found.log_likelihood) == pytest.approx(math.log(mass / 3), abs=1e-3)
        assert float(found.adjustment) == pytest.approx(gamma, abs=2e-3)


@pytest.mark.parametrize("observed", [[0.0, 0.5, -1.0], [10.0, 0.0, 0.0]])
def test_correlated_summaries_match_monte_carlo(observed):
    torch.manual_seed(0)
    summaries = MultivariateNormal(double([0.0] * 3), 0.8 + 0.2 * torch.eye(3).double()).sample((500,))
    covariance, observed = summaries.T.cov(), double(observed)
    # Exponential draws with a heavier tail than needed. A Laplace error has an exponential variance.
    draws = torch.empty(100_000, 3, dtype=torch.float64).exponential_(0.6)
    log_weights = (math.log(2 / 0.6) - 1.4 * draws).sum(1) - math.log(len(draws))
    for formula, extra in ((robust_mean_log_likelihood, draws), (robust_variance_log_likelihood, draws**2)):
        blurred = MultivariateNormal(summaries.mean(0), covariance + (extra * covariance.diag()).diag_embed())
        exact = (blurred.log_prob(observed) + log_weights).logsumexp(0)
        assert float(formula(summaries, observed)) == pytest.approx(float(exact), abs=0.1)


@pytest.mark.parametrize("blur", [shifted_mean, inflated_variance])
def test_it_keeps_falling_however_far_the_observation_is(blur):
    residuals = torch.logspace(1, 12, 12, dtype=torch.float64)[:, None] * double([1.0, -0.5])
    covariance = double([[1.0, 0.99], [0.99, 1.0]]).expand(12, 2, 2)
    assert (adjusted_log_density(residuals, covariance, blur, 0.5).log_likelihood.diff() < 0).all()


def simulator(theta):
    """The last summary is standard normal at every theta, and shares noise with the first."""
    z = torch.randn(len(theta), 5)
    return torch.cat([theta + z[:, :4], 0.6 * z[:, :1] + 0.8 * z[:, 4:]], 1)


def fitted(likelihood, summary=None, **settings):
    observed, settings = (
        [0.3, -0.8, 1.1, 0.2, 10.0],
        {"method": "vbsl", "seed": 0, "progress": False} | settings,
    )
    return torchvbsl.fit(
        simulator, Normal(0.0, 5.0), observed, summary=summary, likelihood=likelihood, **settings
    )


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "limit"), [("robust_variance", 0.5), ("robust_mean", 1.0)])
def test_an_unreachable_summary_is_named_and_does_little_harm(likelihood, limit):
    without = fitted(likelihood, lambda x: x[:, :4])
    assert without.warnings == without.details["unmatched"] == []
    with pytest.warns(torchvbsl.InferenceWarning, match="cannot match the observed summary 4 "):
        posterior = fitted(likelihood)
    assert abs(posterior.mean - without.mean) < limit * without.stddev
    assert posterior.details["unmatched"] == ["summary 4"]
    assert len(posterior.warnings) == 1


@pytest.mark.slow
def test_it_names_the_summary_under_mcmc_too():
    with pytest.warns(torchvbsl.InferenceWarning, match="cannot match the observed summary 4 "):
        posterior = fitted("robust_variance", method="bsl_mcmc")
    assert abs(posterior.mean - 0.2) < 0.5 * posterior.stddev


@pytest.mark.parametrize("scale", [0, -1.0, math.nan, math.inf, "wide", None])
def test_a_bad_scale_is_refused(scale):
    with pytest.raises((TypeError, ValueError), match="scale"):
        RobustMean(scale=scale)

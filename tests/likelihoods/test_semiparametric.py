import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal

import torchvbsl
from torchvbsl.likelihoods import plug_in_log_likelihood
from torchvbsl.likelihoods.ranks import gaussian_rank_correlation
from torchvbsl.likelihoods.semiparametric import semiparametric_log_likelihood

BIMODAL = stats.dgamma(5)


def sample(distribution, *shape):
    return torch.from_numpy(distribution.rvs(shape, random_state=np.random.default_rng(0)))


@pytest.mark.parametrize(
    "distribution", [stats.norm(), stats.lognorm(1), stats.t(3), stats.gamma(3), BIMODAL]
)
def test_a_marginal_is_close_to_the_exact_density_and_integrates_to_one(distribution):
    summaries = sample(distribution, 40, 1000, 1)
    for point in distribution.ppf([0.03, 0.25, 0.75, 0.97]):
        estimate = semiparametric_log_likelihood(summaries, torch.tensor([point])).mean()
        assert float(estimate) == pytest.approx(distribution.logpdf(point), abs=0.25)
    grid = torch.linspace(-30, 60, 3000, dtype=torch.float64)
    density = semiparametric_log_likelihood(summaries[0, :200], grid[:, None]).exp()
    assert float(torch.trapezoid(density, grid)) == pytest.approx(1.0, abs=0.02)


def test_the_copula_recovers_a_correlated_log_normal():
    normal = stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]])
    summaries, logs = sample(normal, 40, 1000).exp(), torch.tensor([-0.8, 0.4], dtype=torch.float64)
    exact = normal.logpdf(logs) - float(logs.sum())
    assert float(semiparametric_log_likelihood(summaries, logs.exp()).mean()) == pytest.approx(exact, abs=0.1)
    assert abs(float(plug_in_log_likelihood(summaries, logs.exp()).mean()) - exact) > 0.3


def test_far_from_the_simulations_it_falls_as_a_gaussian_does():
    summaries = sample(stats.norm(), 100, 200, 1)
    for distance in (-1e6, -30.0, 30.0, 1e6):
        ratio = semiparametric_log_likelihood(summaries, torch.tensor([distance])) / (-(distance**2) / 2)
        assert float(ratio.mean()) == pytest.approx(1.0, abs=0.1)
        assert ratio.std() < 0.2


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.floats(-8, 8), st.sampled_from([-1, 1]), st.floats(-100, 100))
def test_units_change_only_the_jacobian(exponent, sign, shift):
    summaries, observed = sample(stats.lognorm(0.7), 3, 60, 2), torch.tensor([0.5, 9.0], dtype=torch.float64)
    scale = sign * 10**exponent
    moved = semiparametric_log_likelihood(scale * (summaries + shift), scale * (observed + shift))
    expected = semiparametric_log_likelihood(summaries, observed) - 2 * math.log(abs(scale))
    torch.testing.assert_close(moved, expected, atol=1e-5, rtol=1e-6)


def test_rank_correlation_matches_scipy_with_ties_and_failed_rows():
    summaries = torch.cat([sample(stats.poisson(0.7), 50, 2).double(), sample(stats.cauchy(), 50, 1)], 1)
    expected = np.corrcoef(stats.norm.ppf(stats.rankdata(summaries, axis=0) / 51).T)
    failed = torch.cat([torch.tensor([[math.nan, 0.0, 1.0]]), summaries])
    np.testing.assert_allclose(gaussian_rank_correlation(failed), expected, atol=1e-12)


@pytest.mark.slow
def test_log_normal_summaries_need_it_and_the_gaussian_fit_says_so():
    logs = torch.tensor([-0.9, -0.4, 0.0, 0.2, 0.5, 0.8, 1.1, 2.3])
    mean, sd = float(logs.sum()) / 8.25, 8.25**-0.5

    def fitted(likelihood):
        return torchvbsl.fit(
            lambda theta: (theta + torch.randn(len(theta), 8)).exp(),
            Normal(0.0, 2.0),
            logs.exp(),
            method="vbsl",
            likelihood=likelihood,
            seed=0,
            progress=False,
        )

    semiparametric = fitted("semiparametric")
    assert abs(semiparametric.mean - mean) < 0.25 * sd
    assert abs(semiparametric.stddev / sd - 1) < 0.15
    assert semiparametric.warnings == []
    with pytest.warns(torchvbsl.InferenceWarning, match="far from Gaussian"):
        gaussian = fitted("unbiased")
    assert abs(gaussian.mean - mean) > 0.25 * sd or abs(gaussian.stddev / sd - 1) > 0.15

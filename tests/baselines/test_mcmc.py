import pytest
import torch

from torchvbsl import BSLMCMC
from torchvbsl.baselines.mixing import effective_size, r_hat

FEW_CALLS = {"chunk_size": 10_000}


def autoregression(correlation, chains=8, length=3000):
    noise = torch.randn(length, chains, 1, generator=torch.Generator().manual_seed(0)).double()
    for step in range(1, length):
        noise[step] = correlation * noise[step - 1] + (1 - correlation**2) ** 0.5 * noise[step]
    return noise.transpose(0, 1)


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_effective_size_of_an_autoregression(correlation):
    exact = 24_000 * (1 - correlation) / (1 + correlation)
    assert float(effective_size(autoregression(correlation))) == pytest.approx(exact, rel=0.12)


def test_r_hat_sees_a_chain_that_is_shifted_wider_or_stuck():
    chains, odd = autoregression(0.5), (torch.arange(8) == 0).double()[:, None, None]
    assert r_hat(chains) < 1.005
    assert r_hat(chains + 2 * odd) > 1.1
    assert r_hat(chains * (1 + 4 * odd)) > 1.1
    assert r_hat(chains[:, :1].expand(-1, 50, -1)) > 10
    assert effective_size(torch.zeros(4, 50, 1)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["plug_in", "abc_kernel", "semiparametric"])
def test_other_likelihoods(known, likelihood):
    problem = known("linear")
    assert problem.matches(
        problem.fit(BSLMCMC(effective_size=400, chains=8), likelihood=likelihood, **FEW_CALLS)
    )


@pytest.mark.slow
def test_ghurye_olkin_is_exact_at_any_size(known):
    problem = known("linear")
    posterior = problem.fit(BSLMCMC(simulations_per_draw=7, effective_size=2000, chains=64), **FEW_CALLS)
    assert posterior.details["simulations_per_draw"] == 7
    torch.testing.assert_close(posterior.stddev, problem.sd, rtol=0.06, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["two_modes", "spread_only"])
def test_what_a_gaussian_or_a_regression_would_miss(known, problem):
    problem = known(problem)
    posterior = problem.fit(BSLMCMC(effective_size=400, max_r_hat=1.05), **FEW_CALLS)
    assert posterior.converged
    assert problem.matches(posterior)


def test_the_size_grows_with_the_noise(known):
    details = known("spread_only").fit(BSLMCMC(iterations=8, target_variance=0.1), **FEW_CALLS).details
    assert details["simulations_per_draw"] > 200
    assert details["log_likelihood_variance"] < 0.3


def test_short_chains_are_not_called_converged(known):
    posterior = known("linear").fit(BSLMCMC(chains=2, population=16, iterations=20), **FEW_CALLS)
    assert not posterior.converged
    assert posterior.approximation.chains.shape == (2, 20, 2)
    assert "effective sample size down to" in posterior.warnings[1]


@pytest.mark.slow
def test_a_start_that_is_wrong_is_left_behind(known):
    problem = known("linear")
    assert problem.matches(problem.fit("bsl_mcmc", start={"theta_0": (-3.0, 0.1)}, **FEW_CALLS))

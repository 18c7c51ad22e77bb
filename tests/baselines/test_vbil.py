"""VBIL, and a user's own estimator under both VBIL and MCMC."""

import math

import pytest
import torch
from torch.distributions import Normal

import torchvbsl
from torchvbsl import VBIL, Estimated
from torchvbsl.likelihoods import ABCKernel

FEW_CALLS = {"chunk_size": 10_000}
PRIOR = {"level": Normal(100.0, 20.0)}
MEAN, SD = (100 / 400 + 130 / 4) / (1 / 400 + 1 / 4), (1 / 400 + 1 / 4) ** -0.5


def noisy(theta):
    """Unbiased, with a variance that grows along the posterior: left alone, it shifts VBIL by half an sd."""
    variance = (2.5 + (theta[:, 0] - 130) / 2).clamp(0.1, 5)
    return (
        Normal(theta[:, 0], 2.0).log_prob(torch.tensor(130.0))
        + variance.sqrt() * torch.randn(len(theta))
        - variance / 2
    )


def fit_own(function, method, **options):
    options = {"seed": 0, "progress": False} | options
    return torchvbsl.fit(None, PRIOR, None, method=method, likelihood=Estimated(function), **options)


def test_the_chosen_tolerance_is_reported(known):
    details = known("linear").fit(VBIL(draws=32, iterations=10), **FEW_CALLS).details
    assert details["likelihood"] == "abc_kernel"
    assert details["abc_kernel_sd"] == pytest.approx([0.5 * math.sqrt(details["abc_tolerance"])] * 2, rel=0.1)
    assert details["abc_widening"] < 0.05


def test_a_given_tolerance_gives_the_abc_posterior_and_a_wide_one_is_warned_of(known):
    posterior = known("linear").fit("vbil", likelihood=ABCKernel(0.75), **FEW_CALLS)
    # The noise variance becomes 1, and so the precision [[2, 1], [1, 3]].
    assert posterior.stddev.tolist() == pytest.approx([math.sqrt(3 / 5), math.sqrt(2 / 5)], rel=0.08)
    assert not posterior.converged
    assert "widens the posterior" in posterior.warnings[0]


def test_many_summaries_get_the_ghurye_olkin_estimator(known):
    problem = known("spread_only")
    posterior = problem.fit("vbil", **FEW_CALLS)
    assert posterior.details["likelihood"] == "ghurye_olkin"
    assert problem.matches(posterior)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vbil", "bsl_mcmc"])
def test_a_users_own_estimator(method):
    rows = []
    posterior = fit_own(lambda theta: rows.append(len(theta)) or noisy(theta), method)
    assert posterior.converged
    assert posterior.num_simulations == sum(rows)
    assert abs(posterior.mean - MEAN) < 0.25 * SD
    assert float(posterior.stddev) == pytest.approx(SD, rel=0.15)


def test_without_adaptation_that_estimator_biases_vbil():
    assert MEAN - fit_own(noisy, VBIL(target_variance=None)).mean > 0.3 * SD


@pytest.mark.filterwarnings("ignore::torchvbsl.InferenceWarning")
def test_an_own_estimator_is_seeded_budgeted_and_resumed(tmp_path):
    def one_draw(theta, rng):
        return -((theta[0] - 130) ** 2) / 8 + rng.normal()

    method, own = VBIL(draws=16, iterations=10), torchvbsl.per_draw(one_draw)
    cut = fit_own(own, method, max_simulations=100, run_dir=tmp_path)
    assert not cut.converged
    assert cut.num_simulations <= 100
    assert fit_own(own, method, run_dir=tmp_path, resume=True).mean == fit_own(own, method).mean


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda theta: torch.zeros(len(theta), 2), "one log-likelihood estimate a row"),
        (lambda theta: torch.full((len(theta),), math.inf), r"\+inf at theta"),
        (lambda theta: torch.manual_seed(1) and noisy(theta), "reseeds"),
    ],
)
def test_a_faulty_estimator_is_refused(function, reason):
    with pytest.raises(ValueError, match=reason):
        fit_own(function, "bsl_mcmc")


def test_an_estimator_that_is_never_positive_is_not_called_converged():
    with pytest.warns(torchvbsl.InferenceWarning):
        posterior = fit_own(lambda theta: torch.full((len(theta),), math.nan), "bsl_mcmc")
    assert not posterior.converged
    assert "zero wherever" in posterior.warnings[0]

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import torchvbsl
from torchvbsl.cli.schemas import instantiate
from torchvbsl.likelihoods import PlugIn
from torchvbsl.likelihoods.centre import Centre
from torchvbsl.likelihoods.covariance import CovarianceEstimator
from torchvbsl.likelihoods.penalty import cross_validated_penalty
from torchvbsl.likelihoods.shrinkage import SHRINKAGES, graphical_lasso, warton


def autoregressive(dim, rho):
    return rho ** (torch.arange(dim)[:, None] - torch.arange(dim)).abs().double()


def sample(covariance, *shape):
    torch.manual_seed(0)
    return MultivariateNormal(0 * covariance[0], covariance).sample(shape)


def test_warton_scales_the_correlations():
    torch.testing.assert_close(warton(autoregressive(2, 0.8), 0.25), autoregressive(2, 0.6))


@pytest.mark.parametrize(("rows", "penalty"), [(100, 0.02), (100, 0.3), (8, 0.1)])
def test_the_graphical_lasso_meets_its_conditions_of_optimality(rows, penalty):
    correlations = torch.stack([rows.T.corrcoef() for rows in sample(autoregressive(12, 0.7), 3, rows)])
    found = graphical_lasso(correlations, penalty, tolerance=1e-8)
    precision, gap = found.inverse(), found - correlations
    bound = (penalty * (1 - torch.eye(12).double())).expand(3, 12, 12)
    kept = precision.abs() > 1e-5
    assert 36 < kept.sum() < kept.numel()
    assert (gap.abs() <= bound + 1e-6).all()
    torch.testing.assert_close(gap[kept], (bound * precision.sign())[kept], atol=1e-6, rtol=0)
    torch.testing.assert_close(graphical_lasso(correlations, penalty), found, atol=0.01, rtol=0)


@pytest.mark.parametrize("name", SHRINKAGES)
def test_the_automatic_penalty_is_heavy_only_when_correlations_are_noise(name):
    assert cross_validated_penalty(sample(autoregressive(20, 0.0), 4, 30), SHRINKAGES[name]) >= 0.3
    assert cross_validated_penalty(sample(autoregressive(5, 0.95), 4, 200), SHRINKAGES[name]) <= 0.015


def test_rank_correlation_ignores_an_outlier():
    rows = sample(autoregressive(2, 0.8), 1, 1000)
    rows[0, 0] = torch.tensor([100.0, -100.0])
    estimator = CovarianceEstimator(PlugIn(), True, rows[0, 0])
    covariance = estimator(rows - rows.mean(1), torch.ones(1, 1000, dtype=torch.bool))[0]
    torch.testing.assert_close(covariance.diag(), rows[0].var(0))
    assert float(covariance[0, 1] / covariance.diag().prod().sqrt()) == pytest.approx(0.8, abs=0.05)


def test_the_centre_forgets_the_way_in():
    centre, counts = Centre(2, torch.zeros(2).double()), torch.full((20,), 50.0).double()
    for covariance in [1e6 * autoregressive(2, -0.9)] * 5 + [autoregressive(2, 0.5)] * 25:
        centre.add(sample(covariance, 20, 50), counts)
        centre.update(settling=False)
    assert float(centre.correlation[0, 1]) == pytest.approx(0.5, abs=0.08)
    assert centre.scale.tolist() == pytest.approx([1, 1], abs=0.1)


def test_a_markov_chains_centre_changes_ever_more_rarely():
    centre, rows = Centre(2, torch.zeros(2).double()), sample(autoregressive(2, 0.5), 1, 101)
    changes = []
    for call in range(1, 101):
        centre.add(rows, torch.tensor([101.0]).double())
        changes += [call] * centre.update(settling=True)
    assert changes == [1, 3, 7, 15, 31, 63]


def fit_forty_summaries(method, **options):
    """Returns the posterior, with its error and its sd, both in exact sds."""
    covariance = autoregressive(40, 0.8)
    factor, observed = torch.linalg.cholesky(covariance).float(), 3 + sample(covariance)
    weights = torch.linalg.solve(covariance, torch.ones(40).double())
    precision = weights.sum() + 0.01
    posterior = torchvbsl.fit(
        lambda theta: theta + torch.randn(len(theta), 40) @ factor.T,
        Normal(0.0, 10.0),
        observed,
        method=method,
        likelihood=PlugIn(**options),
        seed=0,
        progress=False,
    )
    error = (posterior.mean - weights @ observed / precision) * precision.sqrt()
    return posterior, abs(float(error)), float(posterior.stddev * precision.sqrt())


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [torchvbsl.VBSL(simulations_per_draw=30), torchvbsl.BSLMCMC(simulations_per_draw=30, iterations=300)],
)
@pytest.mark.filterwarnings("ignore::torchvbsl.InferenceWarning")
def test_whitening_makes_fewer_simulations_than_summaries_enough(method):
    posterior, error, sd = fit_forty_summaries(method, shrinkage="warton", whitening=True)
    assert error < 0.25
    assert sd == pytest.approx(1, abs=0.15)
    assert posterior.details["penalty"] > 0.7
    assert not any("discards" in sentence for sentence in posterior.warnings)


@pytest.mark.slow
def test_shrinking_real_correlations_without_whitening_warns():
    with pytest.warns(torchvbsl.InferenceWarning, match="discards real correlations"):
        _, _, sd = fit_forty_summaries(torchvbsl.VBSL(simulations_per_draw=30), shrinkage="warton", penalty=1)
    assert sd < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"whitening": True}, "whitening does nothing without shrinkage"),
        ({"penalty": 0.5}, "penalty does nothing without shrinkage"),
        ({"shrinkage": "ridge"}, "warton, graphical_lasso"),
        ({"shrinkage": "warton", "penalty": 0}, "above 0 and at most 1"),
        ({"shrinkage": "warton", "penalty": 1.5}, "above 0 and at most 1"),
        ({"shrinkage": "warton", "penalty": "auto"}, "None to choose it"),
        ({"rank_correlation": "yes"}, "True or False"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        PlugIn(**options)


def test_the_options_are_keys_of_the_command_line():
    options = {"shrinkage": "warton", "penalty": 1, "whitening": True}
    assert instantiate(PlugIn, options) == PlugIn(**options)

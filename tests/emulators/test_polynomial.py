import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal

from tests.emulators.rows import draws, rows_of
from torchvbsl.emulators import Polynomial
from torchvbsl.emulators.polynomial.ranks import NormalScores
from torchvbsl.emulators.polynomial.shrinkage import Shrinkage
from torchvbsl.gradients.base import standard_normal

POINTS = standard_normal(256, 2, True, torch.Generator().manual_seed(1))
OBSERVED = torch.tensor([0.3, -0.2, 0.8]).double()


def truth(theta):
    """A curved mean, a changing variance and a changing correlation."""
    a, b = theta.T
    covariance = torch.eye(3).double().repeat(len(theta), 1, 1)
    covariance[:, 0, 0] = (0.3 * a).exp()
    covariance[:, 1, 2] = covariance[:, 2, 1] = 0.6 * (0.3 * b).tanh()
    return MultivariateNormal(torch.stack([a + 0.1 * b.square(), b, 0.1 * a * b], 1), covariance)


def fitted(unconstrained, summaries, observed=OBSERVED):
    return Polynomial().fit(rows_of(unconstrained, summaries, observed))


def test_it_recovers_the_exact_log_likelihood():
    unconstrained = draws(60_000, 0)
    emulator = fitted(unconstrained, truth(unconstrained).sample())
    assert (emulator.log_likelihood(POINTS) - truth(POINTS).log_prob(OBSERVED)).square().mean().sqrt() < 0.06
    assert not emulator.lacks_fit


@pytest.mark.parametrize("lost", [math.nan, 1e6])
def test_failures_and_wild_rows_become_a_factor_of_the_likelihood(lost):
    unconstrained = draws(60_000, 2)
    valid = torch.rand(len(unconstrained)) < (unconstrained[:, 0] + 4).sigmoid()
    emulator = fitted(unconstrained, truth(unconstrained).sample().where(valid[:, None], lost))
    points = POINTS - torch.tensor([1.5, 0.0])
    exact = truth(points).log_prob(OBSERVED) + (points[:, 0] + 4).sigmoid().log()
    assert (emulator.log_likelihood(points) - exact).abs().median() < 0.04


@pytest.mark.parametrize(
    "noise",
    [lambda x, e: e.exp(), lambda x, e: e.sign() + e / 3, lambda x, e: e + (8 * x[:, :1]).sin()],
    ids=["skewed", "two regimes", "rippled"],
)
def test_it_doubts_itself_where_it_is_wrong(noise):
    unconstrained = draws(3000, 6)
    assert fitted(
        unconstrained, unconstrained + noise(unconstrained, torch.randn_like(unconstrained)), OBSERVED[:2]
    ).lacks_fit


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.lists(st.floats(-8, 8), min_size=3, max_size=3), st.floats(-100, 100))
def test_the_summaries_units_change_only_the_constant(exponents, shift):
    unconstrained, units = draws(1500, 3), 10 ** torch.tensor(exponents).double()
    summaries = truth(unconstrained).sample()
    plain, scaled = (
        fitted(unconstrained, summaries),
        fitted(unconstrained, (summaries + shift) * units, (OBSERVED + shift) * units),
    )
    assert torch.allclose(
        plain.log_likelihood(POINTS), scaled.log_likelihood(POINTS) + units.log().sum(), atol=1e-3
    )


def test_shrinkage_keeps_a_lone_effect_and_drops_the_noise_around_it():
    torch.manual_seed(0)
    ratio = torch.randn(41, 5).double().square().mean(1)
    ratio[7] = 50
    factor = Shrinkage(ratio, 5, torch.tensor([0] + [1] * 40)).factor
    assert factor.nonzero().flatten().tolist() == [0, 7] and factor[7] > 0.99


def test_normal_scores_tame_outliers_and_keep_a_far_observation_outside():
    torch.manual_seed(0)
    summaries = torch.stack([torch.randn(999).mul(5).exp(), torch.randn(999)], 1).double()
    scores, observed = map(NormalScores(summaries), (summaries, torch.tensor([1.0, 12.0]).double()))
    assert (scores.std(0) - 1).abs().max() < 0.01
    assert abs(observed[0]) < 0.15 and observed[1] > scores.max() + 1


@pytest.mark.parametrize("seed", range(4))
def test_rows_with_loud_noise_do_not_drown_the_mean_where_it_is_quiet(seed):
    """Unweighted, the error of a mean would be about 0.3 everywhere."""
    unconstrained, quiet = draws(3000, seed), POINTS[POINTS[:, 0] < 0]
    summaries = (
        unconstrained[:, 1:]
        + (1.2 * unconstrained[:, :1]).exp() * torch.randn(len(unconstrained), 3).double()
    )
    errors = (
        fitted(unconstrained, summaries).module.regression.predict(quiet.repeat(1, 2)).mean - quiet[:, 1:]
    )
    assert errors.square().mean().sqrt() < 0.05

"""Each kind of summary that a Gaussian gets wrong, against its exact likelihood."""

import math

import pytest
import torch
from torch.distributions import Categorical, LogNormal, MixtureSameFamily, Normal, Poisson, StudentT

from tests.emulators.rows import draws, moment_gaps, rows_of
from torchvbsl.emulators import Neural
from torchvbsl.emulators.neural import LearnedSummaries
from torchvbsl.emulators.neural.networks import Autoregressive, Networks, for_members
from torchvbsl.emulators.neural.screening import informative
from torchvbsl.emulators.neural.training import Folds, Schedule, train


def two_regimes(theta):
    locs = torch.stack([theta, 6 - theta / 2], -1)
    return MixtureSameFamily(Categorical(torch.ones_like(locs)), Normal(locs, 0.5))


KINDS = {
    "skewed": (lambda theta: LogNormal(theta, 0.8), [0.4, 2.0], 0.0),
    "heavy tails": (lambda theta: StudentT(1.5, theta, 0.4), [0.5, -0.5], 0.0),
    "two regimes": (two_regimes, [0.5, 6.2], 0.0),
    "small counts": (lambda theta: Poisson(theta.exp()), [0.0, 2.0], 1.0),
    "only the variance": (lambda theta: Normal(0.0, theta.exp()), [0.3, -2.0], 0.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_density_gives_the_exact_posterior(kind):
    model, observed, resolution = KINDS[kind]
    unconstrained = draws(3000, 0)
    rows = rows_of(unconstrained, model(unconstrained).sample(), observed, resolution)
    mean_gap, sd_gap = moment_gaps(Neural().fit(rows), lambda t: model(t).log_prob(rows.observed).sum(1))
    assert mean_gap < 0.2 and sd_gap < 0.12


@pytest.mark.slow
def test_the_density_is_in_the_summaries_own_units():
    unconstrained = draws(2000, 1)
    rows = rows_of(unconstrained, LogNormal(unconstrained + 5, 0.8).sample(), [100.0, 200.0])
    points = draws(200, 2, sd=0.5)
    gaps = Neural().fit(rows).log_likelihood(points) - LogNormal(points + 5, 0.8).log_prob(rows.observed).sum(
        1
    )
    assert gaps.median().abs() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("settings", [Neural(), LearnedSummaries()])
def test_an_atom_and_failures_are_factors_of_the_likelihood(settings):
    unconstrained = draws(3000, 3)
    summaries = (unconstrained[:, :1] + torch.randn(3000, 1)).relu()
    summaries[torch.rand(3000) > (2 * unconstrained[:, 1]).sigmoid()] = math.nan
    emulator = settings.fit(rows_of(unconstrained, summaries, [0.0]))
    gaps = moment_gaps(emulator, lambda t: torch.special.log_ndtr(-t[:, 0]) + (2 * t[:, 1]).sigmoid().log())
    assert gaps[0] < 0.2 and gaps[1] < 0.12


@pytest.mark.slow
def test_learned_summaries_read_a_long_series():
    def scaled(theta):
        return Normal(0.05 * theta[:, :1], (0.04 * theta[:, 1:]).exp())

    unconstrained = draws(2000, 4)
    observed = torch.randn(800).double()
    rows = rows_of(unconstrained, scaled(unconstrained).sample((800,))[..., 0].T, observed, shape=(800,))
    mean_gap, sd_gap = moment_gaps(
        LearnedSummaries(convolves=True).fit(rows), lambda t: scaled(t).log_prob(observed).sum(1)
    )
    assert mean_gap < 0.3 and sd_gap < 0.2


@pytest.mark.slow
def test_learned_summaries_read_a_long_regression():
    """Averages over time say nothing here, since neighbours have opposite signs."""
    design = 0.15 * torch.tensor([[1.0, -1.0, 1.0, -1.0], [1.0, 1.0, -1.0, -1.0]]).double().repeat(1, 160)
    unconstrained, observed = draws(5000, 4), torch.randn(640).double() + design[0] / 2
    rows = rows_of(unconstrained, Normal(unconstrained @ design, 1.0).sample(), observed, shape=(640,))
    mean_gap, sd_gap = moment_gaps(
        LearnedSummaries().fit(rows), lambda t: Normal(t @ design, 1.0).log_prob(observed).sum(1)
    )
    assert mean_gap < 0.3 and sd_gap < 0.2


def test_screening_keeps_what_informs_alone_or_through_shared_noise():
    unconstrained = draws(3000, 5)
    summaries = torch.randn(3000, 40).double()
    summaries[:, 3] += unconstrained[:, 0] + 2 * summaries[:, 30]
    summaries[:, 17] *= unconstrained[:, 1].exp()
    assert informative(rows_of(unconstrained, summaries, torch.zeros(40)), 64).tolist() == [3, 17, 30]


def test_an_output_sees_only_the_summaries_before_it_even_after_training():
    generator, point, inputs = torch.Generator().manual_seed(0), torch.randn(7), torch.randn(100, 7)
    network = Autoregressive(2, 5, 12, generator)
    folds = Folds.of_rows(torch.ones(100, dtype=torch.bool))
    train(
        network, lambda i: network(inputs[i].mT).sum(1), folds, Schedule(5, 16, 0.1), generator, lambda: None
    )
    seen = torch.autograd.functional.jacobian(lambda x: network(for_members(x[None]))[0, :, 0], point) != 0
    assert torch.equal(seen[:, 2:], torch.ones(5, 5).tril(-1).bool().repeat(2, 1))


def test_the_members_differ():
    outputs = Networks(2, 1, 8, torch.Generator().manual_seed(0))(for_members(torch.ones(1, 2)))
    assert len(outputs.unique()) == len(outputs)

"""What every direct synthetic likelihood must bear: failures, stuck summaries, counts, units and resuming."""

import copy
import math
from dataclasses import dataclass, field

import pytest
import torch
from scipy import stats

from torchvbsl.likelihoods import PlugIn, RobustMean, RobustVariance, Semiparametric, Unbiased
from torchvbsl.run.run import Run

EVERY_KIND = pytest.mark.parametrize(
    "settings",
    [
        Unbiased(),
        PlugIn(),
        PlugIn(rank_correlation=True),
        PlugIn(shrinkage="warton", whitening=True),
        PlugIn(shrinkage="graphical_lasso"),
        Semiparametric(),
        Semiparametric(shrinkage="warton", whitening=True),
        RobustMean(),
        RobustVariance(shrinkage="warton", whitening=True),
    ],
    ids=repr,
)
OBSERVED = torch.tensor([0.3, -0.5, 1.0], dtype=torch.float64)


@dataclass
class Source:
    simulate: object
    observed: torch.Tensor = OBSERVED
    resolution: torch.Tensor = 0 * OBSERVED
    labels: tuple = ("a", "b", "c")
    run: Run = field(default_factory=lambda: Run(0))


def noise(unconstrained):
    return torch.randn(len(unconstrained), 3, dtype=torch.float64).cumsum(1)


def estimates(settings, source, unconstrained, size=100):
    """The second call's, so that whitening is in use."""
    torch.manual_seed(0)
    likelihood = settings.build(source, size)
    likelihood(unconstrained.double())
    return likelihood(unconstrained.double()), likelihood


@EVERY_KIND
def test_the_chance_of_a_valid_simulation_is_a_factor(settings):
    def failing(unconstrained):
        return noise(unconstrained).where(torch.rand(len(unconstrained), 1) < unconstrained, math.nan)

    chances = torch.tensor([1.0, 0.4, 0.02, 0.0]).repeat_interleave(40)[:, None]
    values, likelihood = estimates(settings, Source(failing), chances, 300)
    always, often, seldom, never = values.view(4, 40)
    assert float(often.mean() - always.mean()) == pytest.approx(math.log(0.4), abs=0.2)
    assert float(seldom.median() - always.mean()) == pytest.approx(math.log(0.02), abs=0.8)
    assert never.isneginf().all()
    assert any("too few simulations were valid" in sentence for sentence in likelihood.concerns())


@EVERY_KIND
def test_a_batch_that_fails_entirely_leaves_the_next_one_sound(settings):
    likelihood = settings.build(Source(lambda unconstrained: noise(unconstrained) / unconstrained), 50)
    assert likelihood(torch.zeros(8, 1).double()).isneginf().all()
    assert likelihood(torch.ones(8, 1).double()).isfinite().all()
    assert likelihood(torch.ones(1, 1).double()).isfinite().all()


@EVERY_KIND
def test_a_summary_that_is_stuck_away_from_the_data_repels(settings):
    def sticking(unconstrained):
        summaries = noise(unconstrained)
        summaries[:, 2] = summaries[:, 2].where(unconstrained[:, 0] > 0, 4.0)
        return summaries

    values, _ = estimates(settings, Source(sticking), torch.tensor([[0.0]] * 10 + [[1.0]] * 30))
    assert values.isfinite().all()
    assert values[:10].max() < values[10:].min()


@EVERY_KIND
def test_units_change_only_the_jacobian(settings):
    units, unconstrained = torch.tensor([1e-8, 1.0, 1e8], dtype=torch.float64), torch.zeros(10, 1)
    scaled, _ = estimates(
        settings, Source(lambda unconstrained: units * noise(unconstrained), units * OBSERVED), unconstrained
    )
    torch.testing.assert_close(
        scaled, estimates(settings, Source(noise), unconstrained)[0], atol=1e-5, rtol=0
    )


@EVERY_KIND
def test_a_restored_likelihood_goes_on_exactly(settings):
    unconstrained = torch.zeros(6, 1).double()
    _, first = estimates(settings, Source(noise), unconstrained)
    second = settings.build(Source(noise), 100)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert (first.residuals is None) == (second.residuals is None)
    results = []
    for likelihood in (first, second):
        torch.manual_seed(1)
        results.append(([likelihood(unconstrained).tolist() for _ in range(4)], likelihood.details()))
    assert results[0] == results[1]


def test_semiparametric_counts_get_about_their_probability():
    counts = torch.tensor([1.0, 3.0, 6.0], dtype=torch.float64)
    source = Source(
        lambda unconstrained: torch.poisson(unconstrained.expand(-1, 3)), counts, torch.ones(3).double()
    )
    values, likelihood = estimates(Semiparametric(), source, torch.full((40, 1), 3.0), 500)
    assert float(values.mean()) == pytest.approx(stats.poisson(3).logpmf(counts).sum(), abs=0.2)
    assert likelihood.residuals is None


def test_residuals_are_standardised_at_each_draw_and_gathered_over_calls():
    torch.manual_seed(0)
    likelihood = Unbiased().build(
        Source(lambda unconstrained: unconstrained * (noise(unconstrained) + 2) + OBSERVED), 100
    )
    for scale in torch.logspace(-3, 3, 30):
        likelihood(scale.double().view(1, 1))
    assert likelihood.residuals.shape == (2000, 3)
    assert likelihood.residuals.std(0).tolist() == pytest.approx([1, 1, 1], abs=0.02)
    assert likelihood.observed_residual.tolist() == pytest.approx([-2, -(2**0.5), -2 / 3**0.5], abs=0.12)


@pytest.mark.parametrize("settings", [Semiparametric(), PlugIn(rank_correlation=True)], ids=repr)
@pytest.mark.parametrize(("spread", "fires"), [(0.02, True), (0.3, False)])
def test_a_correlation_too_tight_for_ranks_is_reported(settings, spread, fires):
    def tied(unconstrained):
        return torch.randn(len(unconstrained), 1).double() + spread * noise(unconstrained)

    _, likelihood = estimates(settings, Source(tied), torch.zeros(100, 1))
    assert any("than their ranks can show" in sentence for sentence in likelihood.concerns()) == fires

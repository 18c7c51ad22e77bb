"""`amortize` and `fit_many`'s shared estimator, against conjugate posteriors and quadrature."""

import math

import pandas as pd
import pytest
import torch
from torch.distributions import Beta, Gamma, MultivariateNormal, Normal, Poisson, Uniform

import torchvbsl
from tests.fake_gpu import FakeGPU
from tests.small_problems import (
    EXACT_SD,
    NOISE,
    OBSERVED,
    PRIOR,
    Counting,
    assert_accurate,
    by_quadrature,
    noisy,
    warned,
)
from torchvbsl.api.amortized.stored_prior import StoredPrior
from torchvbsl.priors.prior import Prior

pytestmark = pytest.mark.filterwarnings("ignore::torchvbsl.InferenceWarning")
QUIET = {"seed": 0, "progress": False, "chunk_size": 4096}
SHRINKAGE = 1 / (1 + NOISE**2)


def labelled(theta):
    values = noisy(theta)
    return {"height": values[:, 0] / 2, "weight": values[:, 1] / 2}


def doubled(data):
    return torch.stack([2 * data["height"], 2 * data["weight"]], 1)


@pytest.mark.slow
def test_a_saved_estimator_reads_labels_and_grades_each_data_set(tmp_path):
    simulator, example = Counting(labelled), {"height": 0.1, "weight": 0.2}
    trained = torchvbsl.amortize(simulator, PRIOR, example, summary=doubled, max_simulations=3000, **QUIET)
    assert trained.num_simulations <= simulator.rows == 3000
    trained.save(tmp_path / "estimator.pt")
    estimator = torchvbsl.load(tmp_path / "estimator.pt")
    data = [{"weight": -0.5, "height": 0.3}, pd.Series({"weight": 0.4, "height": -0.6})]
    first, second = estimator.posteriors(data, summary=doubled)
    assert_accurate(first, SHRINKAGE * torch.tensor([0.6, -1.0]), EXACT_SD)
    assert_accurate(second, SHRINKAGE * torch.tensor([-1.2, 0.8]), EXACT_SD)
    assert torch.equal(first.reference_draws, trained.posterior(data[0]).reference_draws)
    assert first.grade in ("converged", "good") and first.num_simulations == 0
    exact = Normal(0.0, SHRINKAGE**-0.5).log_prob(torch.tensor([0.6, -1.0])).sum()
    assert first.log_evidence == pytest.approx(float(exact), abs=0.15)
    narrower = first.with_prior({"a": Normal(0.0, 0.5), "b": Normal(0.0, 0.5)})
    assert_accurate(narrower, torch.tensor([0.3, -0.5]), torch.full((2,), 8**-0.5))

    with pytest.warns(torchvbsl.InferenceWarning, match="unlike the estimator's simulations"):
        assert estimator.posterior({"height": 5.0, "weight": 0.0}, doubled).grade == "none"
    for observed, summary, words in [
        (example, None, "Pass the summary"),
        (example, lambda data: doubled(data) + 1, "not the one"),
        ({"height": 0.1}, doubled, "do not match the estimator's example"),
        ({"height": 0.1, "weight": math.nan}, doubled, "other gaps"),
    ]:
        with pytest.raises(ValueError, match=words):
            estimator.posterior(observed, summary)


@pytest.mark.slow
def test_counts_under_a_bounded_prior_and_data_off_the_models_surface():
    def simulator(theta):
        return torch.poisson(theta.expand(-1, 3))

    estimator = torchvbsl.amortize(simulator, Uniform(1.0, 60.0), [3, 4, 5], max_simulations=4000, **QUIET)
    grid = torch.linspace(1, 60, 4000)[:, None]
    for counts in torch.tensor([[9.0, 12, 7], [58, 66, 61]]):
        assert_accurate(
            estimator.posterior(counts), *by_quadrature(grid, Poisson(grid).log_prob(counts).sum(1))
        )
    assert estimator.posterior([2, 55, 3]).grade == "none"


@pytest.mark.slow
def test_an_emulator_that_breaks_down_leaves_the_field_to_the_others(monkeypatch):
    monkeypatch.setattr(
        torchvbsl.emulators.Polynomial, "train", lambda *_: torch.linalg.cholesky(-torch.eye(2))
    )
    estimator = torchvbsl.amortize(noisy, PRIOR, OBSERVED, max_simulations=1000, **QUIET)
    assert "polynomial" not in estimator.details["weights"]
    assert ((estimator.posterior(OBSERVED).mean - SHRINKAGE * OBSERVED) / EXACT_SD).abs().max() < 0.5


@pytest.mark.slow
def test_any_number_of_trials():
    def simulator(theta, dose):
        return theta[:, 0] * dose + torch.randn_like(dose)

    doses = torch.linspace(-2, 2, 21)
    estimator = torchvbsl.amortize(
        simulator, Normal(0.0, 1.0), doses / 2, trials=True, conditions=doses, max_simulations=20_000, **QUIET
    )
    torch.manual_seed(0)
    errors = []
    for count in (3, 80):
        x = 4 * torch.rand(count) - 2
        y, precision = 0.7 * x + torch.randn(count), 1 + x @ x
        posterior = estimator.posterior(y, conditions=x)
        assert_accurate(posterior, x @ y / precision, precision**-0.5)
        errors.append(float(posterior.mc_error))
    assert errors[1] > 1.5 * errors[0] and posterior.predict(simulator, 5).shape == (5, 80)
    assert warned(estimator.posterior(3 * y, conditions=3 * x), "conditions lie beyond")

    settings = {"checks": ["posterior_predictive"], "seed": 0, "progress": False}
    assert torchvbsl.diagnose(posterior, simulator, Normal(0.0, 1.0), y, **settings).passed
    assert not torchvbsl.diagnose(posterior, simulator, Normal(0.0, 1.0), y + 1, **settings).passed


@pytest.mark.parametrize(
    ("prior", "most"),
    [
        ({"a": Beta(0.5, 3.0), "b": Gamma(2.0, 1.0), "c": Uniform(-1.0, 4.0)}, 1e-3),
        (MultivariateNormal(torch.ones(3), torch.eye(3) + 2), 1e-3),
        ({"a": Normal(0.0, 1.0), "b": lambda a: Normal(a.square() / 2, 1.0)}, 0.2),
    ],
)
def test_a_stored_prior_has_the_priors_density_or_says_how_far_off_it_is(prior, most):
    exact = Prior(prior)
    stored, points = StoredPrior.decode(StoredPrior.of(exact).encode()), exact.sample(1000, 5)
    gap = float((stored.log_prob(points) - exact.log_prob(points)).square().mean().sqrt())
    assert gap < most and gap < 2 * stored.error + 1e-3


@pytest.mark.slow
def test_an_estimator_trains_on_a_gpu_with_stated_noise():
    with FakeGPU():
        settings = {"noise": NOISE, "device": "cuda", "max_simulations": 600, **QUIET}
        estimator = torchvbsl.amortize(lambda theta: theta + 0, PRIOR, OBSERVED, **settings)
    assert ((estimator.posterior(OBSERVED).mean - SHRINKAGE * OBSERVED) / EXACT_SD).abs().max() < 0.5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"method": "vbsl"}, "default method"),
        ({"prior": Poisson(3.0)}, "discrete"),
        ({"max_simulations": 50}, "at least"),
    ],
)
def test_what_cannot_be_amortized_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        torchvbsl.amortize(**{"simulator": noisy, "prior": PRIOR, "example": OBSERVED} | QUIET | changes)


@pytest.mark.slow
def test_many_data_sets_share_one_estimator_and_the_odd_ones_get_their_own_fit():
    torch.manual_seed(0)
    simulator, data_sets = Counting(), [*(0.8 * torch.randn(28, 2)), torch.tensor([5.5, 0.0]), torch.zeros(3)]
    posteriors = torchvbsl.fit_many(simulator, PRIOR, data_sets, **QUIET)
    for posterior, data in zip(posteriors[:-1], data_sets, strict=False):
        assert_accurate(posterior, SHRINKAGE * data, EXACT_SD)
    assert (
        sum("amortized" in one.details for one in posteriors) >= 20
        and "amortized" not in posteriors[-2].details
    )
    assert posteriors[-1].details["error"] == "ValueError"
    paid = sum(one.num_simulations for one in posteriors)
    assert (
        paid == pytest.approx(simulator.rows, abs=10)
        and paid < 0.4 * len(data_sets) * posteriors[0].num_simulations
    )

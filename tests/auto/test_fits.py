import json
from pathlib import Path

import pytest
import torch
from torch.distributions import Normal, Uniform

import torchvbsl
from tests import small_problems
from tests.exact_models import MODELS
from tests.small_problems import warned
from torchvbsl.auto.check import HeldOutCheck
from torchvbsl.models import GAndK, Stable, exchange_rate_returns
from torchvbsl.variational.trainer import TrainerSettings

pytestmark = pytest.mark.slow

REFERENCES = json.loads((Path(__file__).parents[2] / "benchmarks" / "references.json").read_text())
ORDINARY = [
    *(
        "bounded",
        "positive",
        "variance_only",
        "correlation_only",
        "narrow",
        "needle",
        "far_out",
        "heavy_priors",
    ),
    *(
        "growth",
        "saturating",
        "one_unused",
        "sum_only",
        "small_sample",
        "flaky",
        "cliff",
        "rippled",
        "frequency",
    ),
]


@pytest.mark.parametrize("name", ORDINARY)
def test_accurate_from_the_prior_with_nothing_tuned(name):
    posterior = MODELS[name].fit(seed=0)
    assert posterior.converged and posterior.num_simulations < 50_000
    assert MODELS[name].accurate(posterior), MODELS[name].errors(posterior)
    assert posterior.mc_error.max() <= 0.07


def test_a_posterior_nine_prior_sds_out_is_reached_on_every_seed():
    for seed in range(1, 5):
        assert MODELS["far_out"].accurate(MODELS["far_out"].fit(seed=seed, max_simulations=5000))


@pytest.mark.parametrize(
    ("name", "build", "budget"),
    [
        ("g_and_k_1", lambda: GAndK().build(), 3_000),
        ("g_and_k_3", lambda: GAndK().build(exchange_rate_returns(["USD", "JPY", "EUR"])), 25_000),
        ("stable", lambda: Stable().build(), 5_000),
    ],
)
def test_the_bundled_data_match_their_references(name, build, budget):
    posterior = torchvbsl.fit(**vars(build()), max_simulations=budget, seed=0, progress=False)
    reference = REFERENCES[name]["parameters"]
    assert posterior.converged and posterior.names == list(reference)
    mean, sd = torch.tensor([[row["mean"], row["sd"]] for row in reference.values()]).T
    small_problems.assert_accurate(posterior, mean, sd)


@pytest.mark.parametrize("name", ["cut", "banana", "kinked"])
def test_any_shape_is_followed_without_a_warning(name):
    posterior = MODELS[name].fit(seed=0)
    assert posterior.converged and not posterior.warnings
    assert MODELS[name].accurate(posterior), MODELS[name].errors(posterior)


def test_a_chosen_family_is_kept():
    assert MODELS["bounded"].fit(seed=0, family="cholesky").details["family"] == "cholesky"


def test_a_family_that_cannot_take_the_shape_is_not_called_converged():
    """Its advice is followed in `test_any_shape_is_followed_without_a_warning`."""
    posterior = MODELS["banana"].fit(seed=1, family="natural", likelihood="pooled")
    assert not posterior.converged and warned(posterior, "is off in", "Leave the family")


def test_an_emulator_that_fresh_rows_refute_never_converges(monkeypatch):
    monkeypatch.setattr(HeldOutCheck, "passes", lambda *_, **__: False)
    posterior = small_problems.fit(max_simulations=20_000)
    assert not posterior.converged and posterior.num_simulations <= 20_000


def test_the_reported_error_matches_the_spread_over_seeds():
    model = MODELS["saturating"]
    fits = [model.fit(seed=seed) for seed in range(12)]
    means = torch.stack([fit.mean for fit in fits]) / model.posterior[1]
    reported = torch.stack([fit.mc_error for fit in fits]).mean(0)
    assert ((means.std(0) / reported).log().abs() < 0.7).all(), (means.std(0), reported)


def test_a_smaller_tolerance_buys_a_smaller_error():
    posterior = small_problems.fit(method=torchvbsl.Auto(tolerance=0.01))
    assert posterior.converged and posterior.mc_error.max() <= 0.01
    assert ((posterior.mean - small_problems.EXACT_MEAN) / small_problems.EXACT_SD).abs().max() < 0.035


@pytest.mark.parametrize("budget", [8, 30, 100, 300])
def test_a_budget_is_a_ceiling_and_too_small_a_one_is_admitted(budget):
    simulator = small_problems.Counting()
    posterior = small_problems.fit(simulator, max_simulations=budget)
    assert simulator.rows == posterior.num_simulations <= budget
    assert not posterior.converged and warned(posterior, "max_simulations")


def test_data_far_from_the_model_end_the_fit_early_and_are_named():
    def simulator(theta):
        return torch.cat([small_problems.noisy(theta), torch.randn(len(theta), 1)], 1)

    observed = torch.tensor([0.4, -0.3, 25.0])
    posterior = small_problems.fit(simulator, observed=observed)
    assert not posterior.converged and posterior.num_simulations < 50_000
    assert warned(posterior, "cannot reproduce", "summary 2") and warned(posterior, "robust_variance")
    advised = small_problems.fit(simulator, observed=observed, likelihood="robust_variance")
    assert ((advised.mean - small_problems.EXACT_MEAN) / small_problems.EXACT_SD).abs().max() < 0.3


@pytest.mark.parametrize("rows", [200, 100_000])
def test_a_prior_that_saturates_is_not_taken_for_a_second_mode(rows):
    def simulator(theta):
        mean, sd = theta.T
        noise = torch.randn(2, len(theta)) / rows**0.5
        return torch.stack([mean + sd * noise[0], sd.log() + noise[1] / 2**0.5], 1)

    prior = {"mean": Normal(0.0, 5.0), "sd": Uniform(0.1, 10.0)}
    for seed in range(4):
        assert small_problems.fit(simulator, prior, [1.0, 0.69], seed=seed, chunk_size=None).converged


def test_a_resume_follows_the_way_through_a_contest(tmp_path):
    model = MODELS["stepped"]
    settings = {"prior": model.prior, "observed": model.observed, "method": torchvbsl.Auto(0.1)}
    whole = small_problems.fit(model.simulator, **settings)
    for share in (0.2, 0.7):
        simulator = small_problems.Counting(model.simulator, share * whole.num_simulations, lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            small_problems.fit(simulator, run_dir=tmp_path, resume=True, **settings)
    resumed = small_problems.fit(model.simulator, run_dir=tmp_path, resume=True, **settings)
    assert resumed.details["emulator"] == "neural"
    small_problems.assert_identical(resumed, whole)


def test_an_optimizer_that_swings_and_never_arrives_wastes_few_simulations():
    class Swinging(torch.optim.SGD):
        def step(self):
            (loc,) = (p for p in self.param_groups[0]["params"] if p.ndim == 1)
            loc.data.neg_()

    posterior = small_problems.fit(
        optimizer=lambda params: Swinging(params, lr=1.0),
        start={"a": (0.35, 0.2), "b": (0.0, 0.2)},
        trainer=TrainerSettings(max_steps=200),
    )
    assert not posterior.converged and posterior.num_simulations < 6_000

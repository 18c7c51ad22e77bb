"""Whole fits on summaries that are far from Gaussian, and the choice of emulator."""

import math
from dataclasses import dataclass

import pytest
import torch
from torch.distributions import Normal, Uniform

import torchvbsl
from tests import small_problems
from tests.small_problems import assert_accurate, by_quadrature
from torchvbsl import Auto
from torchvbsl.emulators import Emulator, EmulatorSettings

PRIOR = {"x": Normal(0.0, 1.0)}
GRID = torch.linspace(-5, 5, 4001).double()


def with_outliers(share):
    return lambda theta: (theta + 0.1 * torch.randn_like(theta)).where(torch.rand_like(theta) >= share, 1e6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_wild_rows_change_nothing_and_cost_little(seed):
    clean, wild = (small_problems.fit(with_outliers(s), PRIOR, [0.5], seed=seed) for s in (0.0, 0.002))
    assert wild.converged and not wild.warnings and wild.num_simulations <= 3 * clean.num_simulations
    assert_accurate(wild, 0.5 / 1.01, 0.1 / math.sqrt(1.01))


@pytest.mark.slow
def test_two_levels_of_noise_get_the_neural_emulator_and_their_peak(tmp_path):
    def simulator(theta):
        return theta + torch.where(torch.rand_like(theta) < 0.5, 1.0, 0.1) * torch.randn_like(theta)

    posterior = small_problems.fit(simulator, PRIOR, [0.5])
    likelihood = sum(Normal(GRID, sd).log_prob(torch.tensor(0.5)).exp() for sd in (1.0, 0.1))
    exact = (likelihood.log() - GRID.square() / 2).softmax(0)
    assert posterior.converged and not posterior.warnings and posterior.details["emulator"] == "neural"
    assert (posterior.log_prob(GRID[:, None]).softmax(0) - exact).abs().sum() / 2 < 0.07
    diagnosis = torchvbsl.diagnose(posterior, simulator, PRIOR, [0.5], seed=0, progress=False)
    assert diagnosis.passed and "importance" not in diagnosis


@pytest.mark.slow
def test_many_independent_values_need_no_summary():
    def simulator(theta):
        return theta + 8 * torch.randn(len(theta), 700)

    observed = 0.5 + 8 * torch.randn(700, generator=torch.Generator().manual_seed(0))
    posterior = small_problems.fit(simulator, PRIOR, observed, max_simulations=4000)
    log_joint = Normal(GRID[:, None], 8.0).log_prob(observed).sum(1) - GRID.square() / 2
    assert posterior.details["emulator"] in ("readings", "sample")
    assert_accurate(posterior, *by_quadrature(GRID, log_joint))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "emulator", "learned"),
    [
        (Auto(), "polynomial", False),
        (Auto(0.15, emulator="neural", learn_summaries=False), "neural", False),
        (Auto(0.15, learn_summaries=True), "neural", True),
        (Auto(0.15, emulator="polynomial", learn_summaries=True), "polynomial", True),
    ],
)
def test_the_choice_can_be_forced_and_is_reported(method, emulator, learned):
    posterior = small_problems.fit(method=method)
    assert (posterior.details["emulator"], posterior.details["learned_summaries"]) == (emulator, learned)
    assert ((posterior.mean - small_problems.EXACT_MEAN) / small_problems.EXACT_SD).abs().max() < 0.35


@dataclass
class Shifted(EmulatorSettings):
    offset: float = 0.0

    def fit(self, rows):
        emulator = Known(rows)
        emulator.offset = self.offset
        return emulator


class Known(Emulator):
    def log_prob(self, unconstrained, summaries):
        return Normal(unconstrained + self.offset, small_problems.NOISE).log_prob(summaries).sum(-1)


def test_an_emulator_of_ones_own_is_used_and_checked():
    right = small_problems.fit(method=Auto(emulator=Shifted()))
    assert right.converged and right.details["emulator"] == "Shifted"
    assert_accurate(right)
    wrong = small_problems.fit(method=Auto(emulator=Shifted(0.2)), max_simulations=4000)
    assert not wrong.converged and wrong.details["rejected_checks"] > 0


def test_a_fit_with_no_room_for_more_rows_gives_advice_that_works(monkeypatch):
    monkeypatch.setattr("torchvbsl.auto.batches._MOST_ROWS", 2000)
    full = small_problems.fit(with_outliers(0.0), PRIOR, [0.5], method=Auto(tolerance=0.01))
    assert not full.converged and "A larger budget cannot help" in full.warnings[0]
    looser = Auto(tolerance=2 * float(full.mc_error.max()))
    assert small_problems.fit(with_outliers(0.0), PRIOR, [0.5], method=looser).converged


def test_max_time_ends_a_networks_training():
    """By a clock that the emulator's own polling advances, so that no real time is measured."""
    ticks = iter(range(10**9))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchvbsl.run.budget.time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
        posterior = small_problems.fit(method=Auto(emulator="neural"), max_time=400)
    assert small_problems.warned(posterior, "max_time") and not posterior.converged
    assert 400 < next(ticks) < 410


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"emulator": "forest"}, ValueError, "polynomial"),
        ({"emulator": 3}, TypeError, "EmulatorSettings"),
        ({"learn_summaries": "yes"}, TypeError, "True, False or None"),
    ],
)
def test_bad_settings_are_refused(settings, error, words):
    with pytest.raises(error, match=words):
        Auto(**settings)


def test_an_emulator_with_a_direct_likelihood_is_refused():
    with pytest.raises(ValueError, match="no emulator"):
        small_problems.fit(method=Auto(emulator="neural"), likelihood="unbiased")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "vbsl"])
def test_no_draw_falls_where_the_prior_is_zero(method, tmp_path):
    parts = Uniform(torch.tensor([-2.0, 0.2]), torch.tensor([-0.2, 2.0]), validate_args=False)
    prior = {
        "x": torch.distributions.MixtureSameFamily(torch.distributions.Categorical(torch.ones(2)), parts)
    }
    posterior = small_problems.fit(prior=prior, observed=[0.3], method=method, max_simulations=20_000)
    posterior.save(tmp_path / "posterior.pt")
    for fitted in (posterior, torchvbsl.load(tmp_path / "posterior.pt")):
        density = fitted.log_prob(GRID[:, None]).exp()
        assert fitted.sample((50_000,)).abs().min() >= 0.2 and not density[GRID.abs() < 0.19].any()
        assert density.sum() * (GRID[1] - GRID[0]) == pytest.approx(1, abs=0.01)
    if method == "auto":
        allowed = GRID[(GRID.abs() > 0.2) & (GRID.abs() < 2)]
        assert_accurate(posterior, *by_quadrature(allowed, -2 * (allowed - 0.3).square()))

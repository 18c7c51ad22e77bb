"""`diagnose` answers from the fit's own simulations before it pays for more."""

from functools import cache

import pytest
import torch

import torchvbsl
from tests.small_problems import OBSERVED, PRIOR, Counting, fit, noisy
from torchvbsl.emulators import Emulator, EmulatorSettings
from torchvbsl.posterior.figures.plots import png

fitted = cache(fit)


def diagnose(posterior, simulator=noisy, observed=OBSERVED, **settings):
    return torchvbsl.diagnose(posterior, simulator, PRIOR, observed, seed=0, progress=False, **settings)


@pytest.mark.slow
def test_a_saved_fit_is_checked_for_a_fraction_of_its_cost(tmp_path):
    fitted().save(tmp_path / "posterior.pt")
    simulator = Counting()
    report = diagnose(torchvbsl.load(tmp_path), simulator)
    assert report.passed and {"held_out", "importance", "prior_predictive"} < set(report)
    assert simulator.rows == report.num_simulations <= fitted().num_simulations / 4
    assert all(png(check.plot()) for check in report.values())


@pytest.mark.parametrize("budget", [0, 10, 60])
def test_any_budget_is_kept_and_the_free_checks_still_run(budget):
    simulator = Counting()
    report = diagnose(fitted(max_simulations=500), simulator, max_simulations=budget)
    assert simulator.rows <= budget
    assert all(
        report[name].passed for name in ("normality", "posterior_predictive", "held_out", "importance")
    )


def test_other_data_or_summaries_are_not_judged_by_the_fits_rows():
    checks = {"checks": ["posterior_predictive"]}
    assert diagnose(fitted(), **checks).num_simulations == 0
    assert not diagnose(fitted(), observed=OBSERVED + 9, **checks).passed
    assert diagnose(fitted(), summary=lambda data: data.exp(), **checks).num_simulations > 0


def test_held_out_rows_expose_an_emulator_that_is_too_sure():
    class TooSure(Emulator):
        def log_prob(self, unconstrained, summaries):
            return -0.5 * ((summaries - unconstrained) / 0.25).square().sum(-1)

    class Settings(EmulatorSettings):
        def fit(self, rows):
            return TooSure(rows)

    posterior = fit(method=torchvbsl.Auto(emulator=Settings(), learn_summaries=False), max_simulations=1500)
    check = diagnose(posterior, max_simulations=0)["held_out"]
    assert check.passed is False and min(check.figures["sd_ratio"].values()) > 1.2
    assert posterior.grade in ("none", "rough") and torch.all(posterior.mc_error_sd > 0.15)

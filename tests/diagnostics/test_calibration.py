import io
import math

import pytest
import torch
from torch.distributions import Normal

from torchvbsl import VBSL
from torchvbsl.api.diagnostics import diagnose
from torchvbsl.api.diagnostics.calibration import Calibration, judge_calibration
from torchvbsl.likelihoods import PlugIn


def judged(bias=0.0, spread=1.0, seed=0):
    """For posteriors whose mean is `bias` sds too high, and whose errors are `spread` of their sds."""
    z = torch.randn(200, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    z[:, 1] = spread * z[:, 1] - bias
    return judge_calibration(Calibration(torch.special.ndtr(z), ["a", "b"]))


@pytest.mark.parametrize(
    ("bias", "spread", "fault"),
    [(0.7, 1, "too high"), (-0.7, 1, "too low"), (0, 1.5, "too narrow"), (0, 0.6, "too wide")],
)
def test_each_fault_is_named(bias, spread, fault):
    check = judged(bias, spread)
    assert check.passed is False
    assert f"posterior of b is {fault}" in check.sentence


def test_calibrated_ranks_seldom_fire():
    assert sum(not judged(seed=seed).passed for seed in range(100)) <= 3


def calibrate(simulator, observed, **settings):
    prior = Normal(0.0, 1.0)
    return diagnose(
        None, simulator, prior, observed, checks=[], calibration=24, seed=0, progress=False, **settings
    )


@pytest.mark.slow
def test_sound_fits_pass_within_the_budget_although_some_data_sets_fail():
    rows = []

    def simulator(theta):
        rows.append(len(theta))
        return (theta + 0.3 * torch.randn(len(theta), 2)).where(torch.rand(len(theta), 1) < 0.8, math.nan)

    report = calibrate(simulator, [0.0, 0.0], max_simulations=40_000)
    assert report.passed
    assert 12 <= report["calibration"].figures["fits"] < 24
    assert sum(rows) == report.num_simulations <= 40_000
    report["calibration"].plot().savefig(io.BytesIO(), dpi=30)


@pytest.mark.slow
def test_fits_that_ignore_a_correlation_are_too_narrow():

    def simulator(theta):
        return theta + 0.5 * torch.randn(len(theta), 1) + 0.1 * torch.randn(len(theta), 10)

    settings = {
        "method": VBSL(draws=32, simulations_per_draw=20, iterations=25),
        "likelihood": PlugIn(shrinkage="warton", penalty=1),
    }
    assert "too narrow" in calibrate(simulator, [0.0] * 10, fit_settings=settings).warnings[0]

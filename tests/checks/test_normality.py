import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchvbsl.checks import measure_normality, normality_warning

LABELS = [f"s{index}" for index in range(200)]


def sample(distribution, rows=4000, columns=1, seed=0):
    values = distribution.rvs((rows, columns), random_state=np.random.default_rng(seed))
    return torch.from_numpy((values - distribution.mean()) / distribution.std())


@pytest.mark.parametrize(
    "distribution", [stats.lognorm(0.5), stats.expon(), stats.t(3), stats.poisson(0.5), stats.beta(0.3, 0.3)]
)
def test_fires_on_the_summary_at_fault(distribution):
    residuals = torch.cat([sample(stats.norm(), columns=2, seed=1), sample(distribution)], 1)
    sentence = normality_warning(residuals, torch.zeros(3), LABELS)
    assert "since s2 is far" in sentence
    assert "method='auto'" in sentence


@pytest.mark.parametrize("distribution", [stats.norm(), stats.gamma(16), stats.t(10), stats.poisson(3)])
def test_mild_departures_stay_quiet_however_many_rows(distribution):
    assert normality_warning(sample(distribution, 200_000), torch.tensor([0.5]), LABELS) is None


@pytest.mark.parametrize(("rows", "columns"), [(50, 1), (50, 200), (300, 20)])
def test_few_rows_raise_few_false_alarms(rows, columns):
    cases = (sample(stats.norm(), rows + 1, columns, seed) for seed in range(100))
    assert sum(normality_warning(case[1:], case[0], LABELS) is not None for case in cases) <= 1


def test_a_mild_skew_fires_when_the_observation_is_in_its_tail():
    residuals = sample(stats.gamma(9), 50_000)
    assert normality_warning(residuals, torch.tensor([0.0]), LABELS) is None
    assert normality_warning(residuals, torch.tensor([-2.2]), LABELS) is not None


def test_figures_match_scipy_and_the_exact_distance():
    residuals = sample(stats.uniform(), 50_000)
    found = measure_normality(1e8 * residuals + 3)
    assert float(found.skewness) == pytest.approx(stats.skew(residuals[:, 0].numpy()))
    assert float(found.excess_kurtosis) == pytest.approx(stats.kurtosis(residuals[:, 0].numpy()))
    assert float(found.distance) == pytest.approx(math.sqrt(2 - 2 * math.sqrt(3 / math.pi)), abs=0.005)


def test_too_few_valid_rows_give_no_verdict():
    residuals = sample(stats.expon())
    residuals[20:] = math.nan
    assert normality_warning(residuals, None, LABELS) is None
    assert normality_warning(None, None, LABELS) is None


def test_skew_that_hides_between_the_summaries_fires():
    shared, skewed = sample(stats.norm(), 50_000, seed=1), sample(stats.gamma(4), 50_000)
    residuals = torch.cat([shared, shared + 0.2 * skewed], 1)
    observed = torch.tensor([0.0, 0.2 * 2], dtype=torch.float64)
    found = measure_normality(residuals, observed)
    assert found.distance.max() < 0.03
    # A skewness of 1, at 2 sds, in one direction of two.
    assert found.pull == pytest.approx((2**2 - 1) / 2 / math.sqrt(2), rel=0.1)
    assert "jointly far from Gaussian" in normality_warning(residuals, observed, LABELS)

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from torchvbsl.models import Influenza


def test_the_kernel_and_the_torch_form_agree(summaries_at, assert_same_distribution):
    assert_same_distribution(
        *(summaries_at(Influenza(kernel=k).build(), [1.9, 0.5], 4000) for k in (True, False))
    )


@pytest.mark.parametrize("kernel", [True, False])
def test_without_infection_the_first_case_recovers_at_its_rate(kernel, summaries_at):
    counts = summaries_at(Influenza(kernel=kernel).build(), [1e-12, 0.3], 20_000)
    np.testing.assert_allclose(counts.mean(0), np.exp(-0.3 * np.arange(1, 15)), atol=0.025)


def test_a_large_outbreak_peaks_where_the_equations_do(summaries_at):
    def slopes(_, state):
        return [-3 * state[0] * state[1], 3 * state[0] * state[1] - 0.5 * state[1]]

    peak = solve_ivp(slopes, (0, 14), [1, 1e-4], max_step=0.05).y[1].max()
    counts = summaries_at(Influenza(population=10_000).build(), [3.0, 0.5], 100).max(1)
    assert math.isclose(np.median(counts[counts > 100]) / 10_000, peak, rel_tol=0.08)


def test_data_that_are_no_counts_are_refused():
    with pytest.raises(ValueError, match=r"row 2 holds 2\.5"):
        Influenza().build({"cases": np.array([1.0, 2.5, 3.0])})

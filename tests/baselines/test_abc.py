import numpy as np
import pytest
import torch

from torchvbsl import ABC
from torchvbsl.baselines.adjustment import epanechnikov, regress
from torchvbsl.baselines.nearest import Nearest

FEW_CALLS = {"chunk_size": 10_000}


def test_the_regression_is_weighted_least_squares():
    torch.manual_seed(0)
    features, targets = torch.randn(50, 3).double() + 1, torch.randn(50, 2).double()
    weights = epanechnikov(features.norm(dim=1))
    design = np.column_stack([np.ones(50), features]) * weights.sqrt().numpy()[:, None]
    expected = np.linalg.lstsq(design, (targets * weights.sqrt()[:, None]).numpy())[0]
    np.testing.assert_allclose(regress(targets, features, weights).at_observed, expected[0])
    assert epanechnikov(torch.tensor([0.0, 1.0, 2.0])).tolist() == [1.0, 0.75, 0.0]


def test_batches_keep_the_nearest_of_all_and_nothing_more():
    torch.manual_seed(0)
    summaries, index = torch.randn(5000, 2).double(), torch.arange(5000.0).double()[:, None]
    summaries[::7] = torch.nan
    nearest = Nearest(40, 1, torch.zeros(2).double())
    for rows in torch.arange(5000).split(500):
        nearest.add(index[rows], summaries[rows], torch.zeros(500).double())
        assert len(nearest.unconstrained) == 40
    expected = (summaries / nearest.scale).norm(dim=1).argsort()[:40]
    assert nearest.accepted(40).unconstrained.flatten().long().tolist() == expected.tolist()


def test_plain_rejection_keeps_two_modes(known):
    problem = known("two_modes")
    posterior = problem.fit(ABC(100_000, 1000, rounds=1), **FEW_CALLS)
    assert problem.matches(posterior)
    assert (posterior.details["accepted"], posterior.details["rounds"]) == (1000, 1)
    assert (posterior.reference_draws.abs() < 0.5).sum() == 0


@pytest.mark.parametrize(
    ("problem", "method"), [("spread_only", ABC(100_000)), ("narrow", ABC(30_000, rounds=1))]
)
def test_too_wide_a_tolerance_is_not_called_converged(known, problem, method):
    problem = known(problem)
    posterior = problem.fit(method, **FEW_CALLS)
    assert not problem.matches(posterior)
    assert not posterior.converged
    assert "tolerance is too wide" in posterior.warnings[1]


def test_a_start_is_a_proposal_and_not_a_prior(known):
    problem = known("linear")
    start = {"theta_0": (0.3, 0.3), "theta_1": (0.3, 0.3)}
    assert problem.matches(problem.fit(ABC(200_000), start=start, **FEW_CALLS))

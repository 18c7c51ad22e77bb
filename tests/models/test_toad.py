import numpy as np
import pytest
import torch
from scipy import stats

from torchvbsl.models import Toad


def as_data(positions):
    return {f"toad_{i}": column for i, column in enumerate(positions.T)}


@pytest.fixture(scope="module")
def with_gaps():
    positions = Toad(kernel=False).build().observed.numpy()[:30, :25]
    return np.where(np.random.default_rng(0).random(positions.shape) < 0.3, np.nan, positions)


def test_observed_summaries(with_gaps):
    positions = with_gaps.copy()
    positions[:2, 0] = 0.0, 10.0  # exactly 10 m is no return
    expected = []
    for lag in (1, 2, 4, 8):
        distance = abs(positions[lag:] - positions[:-lag])
        far, near = distance[distance >= 10], distance[distance < 10]
        gaps = np.diff(np.quantile(far, np.linspace(0, 1, 11)))
        expected += [len(near) / (len(near) + len(far)), np.median(far), *np.log(gaps)]
    np.testing.assert_allclose(Toad().build(as_data(positions)).observed, expected)


def test_walk_follows_the_rules():
    theta = torch.tensor([[2.0, 3.0, 0.6]], dtype=torch.float64).repeat(200, 1)
    first, second, third = Toad(kernel=False).build().simulator(theta)[:, :3].transpose(0, 1).flatten(1)
    moved = second != 0
    assert (first == 0).all()
    assert stats.kstest(second[moved], stats.norm(0, 3 * np.sqrt(2)).cdf).pvalue > 1e-4
    for event, chance in ((moved, 0.4), (third[moved] == 0, 0.3), ((third == second)[moved], 0.3)):
        assert stats.binomtest(int(event.sum()), len(event), chance).pvalue > 1e-4


def test_simulations_have_the_gaps_of_the_data(with_gaps):
    simulated = Toad(kernel=False).build(as_data(with_gaps)).simulator(torch.tensor([[1.7, 35.0, 0.6]]))
    np.testing.assert_array_equal(simulated[0].isnan(), np.isnan(with_gaps))


@pytest.mark.slow
def test_kernel_matches_the_torch_simulator_at_full_size(summaries_at, assert_same_distribution):
    fused, plain = (Toad(kernel=kernel).build() for kernel in (True, False))
    theta = [1.7, 35.0, 0.6]
    assert_same_distribution(summaries_at(fused, theta, 3000), summaries_at(plain, theta, 500))


@pytest.mark.slow
@pytest.mark.parametrize("theta", [[1.7, 35.0, 0.6], [1.0, 100.0, 0.0], [2.0, 20.0, 0.9], [1.05, 0.3, 0.5]])
def test_kernel_matches_it_with_gaps_and_fails_as_often(
    theta, with_gaps, summaries_at, assert_same_distribution
):
    fused, plain = (Toad(kernel=kernel).build(as_data(with_gaps)) for kernel in (True, False))
    pair = summaries_at(fused, theta, 6000), summaries_at(plain, theta, 1500)
    assert_same_distribution(*(np.nan_to_num(summaries, nan=-200, neginf=-100) for summaries in pair))


def test_toads_that_never_go_far_have_no_deciles(summaries_at):
    summaries = summaries_at(Toad().build(), [2.0, 1e-6, 0.5], 2).reshape(2, 4, 12)
    assert (summaries[..., 0] == 1).all() and np.isnan(summaries[..., 1:]).all()


def test_unsuitable_positions_are_refused(with_gaps):
    with pytest.raises(ValueError, match="0 displacements of 10 m or more"):
        Toad().build(as_data(with_gaps / 1000))
    with pytest.raises(ValueError, match="unrounded"):
        Toad().build(as_data(with_gaps.round(-2)))

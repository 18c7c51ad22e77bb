"""Starting points, extreme members, devices and bad input."""

import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

from torchvbsl.families import CholeskyGaussian, DiagonalGaussian, NaturalGaussian

each_family = pytest.mark.parametrize("family", [CholeskyGaussian, NaturalGaussian, DiagonalGaussian])
full_families = pytest.mark.parametrize("family", [CholeskyGaussian, NaturalGaussian])


@each_family
def test_starts_at_the_standard_normal_in_the_dtype_of_its_start(family):
    assert_close(family(3)().mean, torch.zeros(3))
    assert_close(family(3)().stddev, torch.ones(3))
    loc = torch.tensor([1.0, 2.0], dtype=torch.float64)
    assert_close(family(2, loc)().mean, loc)
    assert_close(family(2, [1, 2])().mean, loc.float())
    assert_close(family(2, loc, dtype=torch.float32)().stddev, torch.ones(2))


@full_families
def test_holds_scales_over_sixteen_decades_with_strong_correlations(family):
    sds = torch.logspace(-8, 8, 5, dtype=torch.float64)
    correlation = torch.full((5, 5), 1 - 1e-6, dtype=torch.float64).fill_diagonal_(1)
    scale_tril = sds[:, None] * torch.linalg.cholesky(correlation)
    q = family(5, 3 * sds, scale_tril)
    assert abs(kl_divergence(q(), MultivariateNormal(3 * sds, scale_tril=scale_tril))) < 1e-9
    scale = q.moments()[1] / sds[:, None]
    assert_close(scale @ scale.T, correlation, rtol=1e-8, atol=0)


def test_diagonal_family_takes_marginal_sds():
    q = DiagonalGaussian(2, scale=0.5)
    assert_close(q().stddev, torch.tensor([0.5, 0.5]))
    q.reset(torch.zeros(2), torch.tensor([[1e-8, 0.0], [3e8, 4e8]]))
    assert_close(q().stddev, torch.tensor([1e-8, 5e8]), rtol=1e-6, atol=0)
    with pytest.raises(ValueError, match="positive"):
        DiagonalGaussian(2, scale=torch.tensor([1.0, -1.0]))


@each_family
def test_a_distribution_already_returned_does_not_follow_the_parameters(family):
    q = family(2)
    before, parameters = q(), list(q.parameters())
    q.reset(torch.ones(2), 2 * torch.eye(2))
    assert_close(before.mean, torch.zeros(2))
    assert_close(before.stddev, torch.ones(2))
    assert all(old is new for old, new in zip(parameters, q.parameters(), strict=True))


def test_the_upper_triangle_of_the_factor_is_ignored():
    q = CholeskyGaussian(2)
    q.precision_tril.data[0, 1] = 5.0
    assert_close(q().covariance_matrix, torch.eye(2))
    assert_close(q.moments()[1], torch.eye(2))
    assert q.natural_gradient([torch.ones(2), torch.ones(2, 2)])[1][0, 1] == 0


@pytest.mark.slow
@each_family
@pytest.mark.parametrize("stock", [torch.optim.Adadelta, lambda p: torch.optim.Adam(p, 0.03)])
def test_stock_optimizers_train_it(family, stock):
    q = family(2)
    optimizer = stock(q.parameters())
    loc, sds = torch.tensor([0.3, -0.2]), torch.tensor([0.7, 1.2])
    for _ in range(300):
        optimizer.zero_grad()
        current = q()
        (0.5 * (((current.mean - loc) ** 2 + current.variance) / sds**2).sum() - current.entropy()).backward()
        optimizer.step()
    assert_close(q().mean, loc, atol=0.05, rtol=0)
    assert_close(q().stddev, sds, atol=0.05, rtol=0)


def test_an_indefinite_precision_is_named():
    q = NaturalGaussian(2)
    q.quadratic.data[0, 1] = 3.0
    assert not q.is_valid(list(q.parameters()))
    with pytest.raises(ValueError, match="use CholeskyGaussian"):
        q()


@each_family
def test_validity(family):
    q = family(2)
    first, second = q.parameters()
    assert q.is_valid([first, second])
    assert q.is_valid([first + 3e38, second])  # finite, though its sum is not
    assert not q.is_valid([first, 0 * second])
    assert not q.is_valid([first + torch.nan, second])
    assert not q.is_valid([first, second + torch.inf])


@each_family
@pytest.mark.parametrize(
    ("loc", "scale_tril", "message"),
    [
        (torch.zeros(3), torch.eye(2), r"loc must have shape \[2\]"),
        (torch.zeros(2), torch.eye(3), r"scale_tril must have shape \[2, 2\]"),
        (torch.tensor([0, torch.nan]), torch.eye(2), "loc must be finite"),
        (torch.ones(2), torch.tensor([[2.0, 1.0], [1.0, 2.0]]), "lower triangular"),
        (torch.ones(2), torch.zeros(2, 2), "no zero"),
        (torch.ones(2), 1e-60 * torch.eye(2, dtype=torch.float64), "float64"),
    ],
)
def test_a_bad_start_is_refused_and_changes_nothing(family, loc, scale_tril, message):
    q = family(2)
    with pytest.raises(ValueError, match=message):
        q.reset(loc, scale_tril)
    assert_close(q.state_dict(), family(2).state_dict())


@each_family
def test_bad_settings_are_refused(family):
    with pytest.raises(ValueError, match="at least 1"):
        family(0)
    with pytest.raises(TypeError, match="integer"):
        family(2.0)
    with pytest.raises(TypeError, match="float32"):
        family(2, dtype=torch.float16)


@each_family
def test_every_result_is_on_the_device_of_the_parameters(family):
    q = family(3, device="meta")
    theta = q().rsample((4,))
    gradient = torch.autograd.grad(q().log_prob(theta).sum() + q().entropy(), list(q.parameters()))
    direction = q.stretch_shift(q.natural_gradient(gradient), torch.tensor(2.0, device="meta"))
    results = [theta, q().stddev, *q.moments(), q.fisher_coordinates(direction), *q.moved(direction, 0.1)]
    assert all(result.is_meta for result in results)

"""Each family's closed forms against a dense Fisher matrix and torch's own KL."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

from torchvbsl.families import CholeskyGaussian, DiagonalGaussian, NaturalGaussian

each_family = pytest.mark.parametrize("family", [CholeskyGaussian, NaturalGaussian, DiagonalGaussian])


def member(family, dim=3, seed=0):
    torch.manual_seed(seed)
    q = family(dim, dtype=torch.float64)
    q.reset(torch.randn(dim), 0.5 * torch.randn(dim, dim).tril(-1) + (0.5 + torch.rand(dim)).diag())
    if family is not NaturalGaussian:
        list(q.parameters())[1].data[..., 0] *= -1  # the sign of a column is free
    return q


def dense(q, flat):
    """The member at these parameter values, from the definitions alone."""
    first, second = flat[: q.dim], flat[q.dim :]
    if isinstance(q, DiagonalGaussian):
        return MultivariateNormal(first, second.pow(-2).diag())
    matrix = second.reshape(q.dim, q.dim)
    if isinstance(q, CholeskyGaussian):
        return MultivariateNormal(first, (matrix.tril() @ matrix.tril().T).inverse())
    covariance = (-matrix - matrix.T).inverse()
    return MultivariateNormal(covariance @ first, covariance)


def flatten(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def dense_fisher(q):
    here = flatten(q.parameters())
    return torch.autograd.functional.hessian(lambda x: kl_divergence(dense(q, here), dense(q, x)), here)


def some_gradient(q):
    theta = torch.randn(5, q.dim, dtype=torch.float64)
    return list(torch.autograd.grad(q().log_prob(theta).mean(), list(q.parameters())))


@each_family
@pytest.mark.parametrize("dim", [1, 2, 4])
def test_natural_gradient_and_its_length_match_the_dense_fisher_matrix(family, dim):
    q = member(family, dim)
    gradient, fisher = some_gradient(q), dense_fisher(q)
    expected = torch.linalg.pinv(fisher, rtol=1e-12) @ flatten(gradient)
    direction = q.natural_gradient(gradient)
    assert_close(flatten(direction), expected)
    assert_close(q.fisher_coordinates(direction).square().sum(), expected @ fisher @ expected)


@each_family
@pytest.mark.parametrize("frozen", [0, 1])
def test_a_frozen_parameter_restricts_the_fisher_matrix(family, frozen):
    q = member(family)
    gradient = some_gradient(q)
    unconstrained = flatten([torch.full_like(g, index != frozen) for index, g in enumerate(gradient)]).bool()
    expected = torch.zeros(len(unconstrained), dtype=torch.float64)
    expected[unconstrained] = (
        torch.linalg.pinv(dense_fisher(q)[unconstrained][:, unconstrained], rtol=1e-12)
        @ flatten(gradient)[unconstrained]
    )
    gradient[frozen] = None
    assert_close(flatten(q.partial_natural_gradient(gradient)), expected)


@each_family
@settings(derandomize=True, deadline=None, max_examples=20)
@given(dim=st.integers(1, 5), seed=st.integers(0, 10**6), length=st.floats(0.01, 0.7))
def test_step_divergence_is_the_exact_kl(family, dim, seed, length):
    q = member(family, dim, seed)
    direction = q.natural_gradient(some_gradient(q))
    size = length / q.fisher_coordinates(direction).norm().item()
    exact = kl_divergence(dense(q, flatten(q.moved(direction, size))), dense(q, flatten(q.parameters())))
    assert q.step_divergence(direction)(size) == pytest.approx(exact.item(), rel=1e-6)


@each_family
def test_step_divergence_keeps_its_digits_for_tiny_steps(family):
    q = member(family)
    direction = q.natural_gradient(some_gradient(q))
    second_order = 0.5e-18 * q.fisher_coordinates(direction).square().sum().item()
    assert q.step_divergence(direction)(1e-9) / second_order == pytest.approx(1, rel=1e-5)


@each_family
def test_step_divergence_is_infinite_beyond_zero_precision(family):
    q = member(family)
    first, second = (parameter.detach() for parameter in q.parameters())
    divergence = q.step_divergence([torch.zeros_like(first), -second])
    assert math.isfinite(divergence(0.99))
    assert divergence(1.01) == math.inf


@each_family
def test_first_coordinates_are_the_shift_in_the_z_of_moments(family):
    q = member(family)
    direction = q.natural_gradient(some_gradient(q))
    loc, scale = q.moments()
    shift = (dense(q, flatten(q.moved(direction, 1e-8))).mean - loc) / 1e-8
    coordinates = q.fisher_coordinates(direction)
    scale = scale.diag() if scale.ndim == 1 else scale
    assert_close(scale @ coordinates[:3], shift, rtol=1e-4, atol=1e-5)
    stretched = q.fisher_coordinates(q.stretch_shift(direction, torch.tensor(7.0)))
    assert_close(stretched, torch.cat([7 * coordinates[:3], coordinates[3:]]))


@each_family
def test_distribution_and_its_gradients_match_the_definition(family):
    q = member(family)
    flat = flatten(q.parameters()).requires_grad_()
    theta = torch.randn(2, 4, 3, dtype=torch.float64)
    for quantity in (
        lambda d: d.log_prob(theta),
        lambda d: d.entropy(),
        lambda d: d.mean * d.variance,
    ):
        actual, expected = quantity(q()), quantity(dense(q, flat))
        assert_close(actual, expected)
        gradient = torch.autograd.grad(actual.sum(), list(q.parameters()), materialize_grads=True)
        assert_close(flatten(gradient), torch.autograd.grad(expected.sum(), flat)[0])


@each_family
def test_draws_have_the_right_moments(family):
    q = member(family)
    truth = dense(q, flatten(q.parameters()))
    z = torch.linalg.solve(truth.scale_tril, (q().rsample((40_000,)) - truth.mean).T)
    # The standard errors are 0.005 and at most 0.007.
    assert z.mean(1).abs().max() < 0.02
    assert (z.cov() - torch.eye(3)).abs().max() < 0.03


@pytest.mark.parametrize("family", [CholeskyGaussian, NaturalGaussian])
def test_the_distribution_is_a_whole_multivariate_normal(family):
    q = member(family)
    actual, truth = q(), dense(q, flatten(q.parameters()))
    assert isinstance(actual, MultivariateNormal)
    for name in ("scale_tril", "covariance_matrix", "precision_matrix", "stddev", "mode"):
        assert_close(getattr(actual, name), getattr(truth, name))
    assert abs(kl_divergence(actual, truth)) + abs(kl_divergence(truth, actual)) < 1e-10
    assert actual.sample().shape == (3,)
    assert actual.sample((0,)).shape == (0, 3)
    assert actual.expand((5,)).rsample((2,)).shape == (2, 5, 3)
    assert "loc" in repr(actual)
    with pytest.raises(ValueError, match="shape"):
        actual.log_prob(torch.zeros(4, 1))

import inspect
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd.functional import jacobian

from torchvbsl.priors.transforms import (
    TRANSFORMS,
    BoundsTransform,
    SphericalCorrelationTransform,
    TriangleTransform,
)

TRIANGLE = TriangleTransform(torch.tensor([[1.0, 2.0], [-3.0, 0.5], [4.0, -1.0]], dtype=torch.float64))
fractions = st.floats(0.1, 0.9)


def assert_bijection(transform, x):
    y = transform(x)
    torch.testing.assert_close(transform.inv(y), x)
    expected = jacobian(transform, x).slogdet().logabsdet
    torch.testing.assert_close(transform.log_abs_det_jacobian(x, y), expected)
    batch = x.expand(2, 3, -1)
    torch.testing.assert_close(transform.inv(transform(batch)), batch)
    torch.testing.assert_close(transform.log_abs_det_jacobian(batch, transform(batch)), expected.expand(2, 3))


@given(st.integers(2, 5), st.lists(fractions, min_size=10, max_size=10))
@settings(derandomize=True, deadline=None, max_examples=40)
def test_spherical_inverse_and_jacobian(size, values):
    angles = math.pi * torch.tensor(values[: math.comb(size, 2)], dtype=torch.float64)
    assert_bijection(SphericalCorrelationTransform(size), angles)


@given(fractions, fractions)
@settings(derandomize=True, deadline=None, max_examples=40)
def test_triangle_inverse_and_jacobian(first, second):
    assert_bijection(TRIANGLE, torch.tensor([first, second], dtype=torch.float64))


def test_three_correlations_follow_the_spherical_law_of_cosines():
    a, b, c = angles = torch.tensor([0.4, 2.0, 1.1], dtype=torch.float64)
    expected = torch.stack([a.cos(), b.cos(), a.cos() * b.cos() + a.sin() * b.sin() * c.cos()])
    torch.testing.assert_close(SphericalCorrelationTransform(3)(angles), expected)


def test_the_squares_corners_go_to_the_vertices_and_back():
    corners = torch.tensor([[0.5, 0.0], [0.0, 1.0], [1.0, 1.0]], dtype=torch.float64)
    torch.testing.assert_close(TRIANGLE(corners), TRIANGLE.vertices)
    torch.testing.assert_close(TRIANGLE.inv(TRIANGLE.vertices), corners)


def test_points_outside_the_range_have_no_inverse():
    assert SphericalCorrelationTransform(3).inv(torch.tensor([0.9, 0.9, -0.9])).isnan().all()
    beyond_sides = TRIANGLE.vertices.sum(0) - 2 * TRIANGLE.vertices
    beyond_vertices = 2 * TRIANGLE.vertices - TRIANGLE.vertices.mean(0)
    assert TRIANGLE.inv(torch.cat([beyond_sides, beyond_vertices])).isnan().all()


def test_transforms_can_be_rebuilt_from_their_attributes():
    examples = [(SphericalCorrelationTransform(3), torch.rand(3)), (TRIANGLE, torch.rand(2))]
    assert {type(transform) for transform, _ in examples} == set(TRANSFORMS) - {BoundsTransform}
    for transform, x in examples:
        arguments = {name: getattr(transform, name) for name in inspect.signature(type(transform)).parameters}
        assert torch.equal(type(transform)(**arguments)(x), transform(x))


def test_wrong_sizes_are_refused():
    with pytest.raises(ValueError, match="3 variables have 3 correlations"):
        SphericalCorrelationTransform(3)(torch.ones(1))
    with pytest.raises(ValueError, match="at least 2"):
        SphericalCorrelationTransform(1)
    with pytest.raises(ValueError, match=r"\[3, 2\]"):
        TriangleTransform(torch.ones(2, 3))

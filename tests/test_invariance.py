"""Rescaling, shifting or permuting the summaries or the parameters leaves the posterior as it was."""

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

from tests.small_problems import EVERY_METHOD, fit

DESIGN = torch.tensor([[1.0, 0.5], [0.0, 1.0], [1.0, -1.0]], dtype=torch.float64)
OBSERVED = torch.tensor([0.6, -0.2, 0.9], dtype=torch.float64)
COVARIANCE = torch.linalg.inv(torch.eye(2) + DESIGN.T @ DESIGN / 0.25)
MEAN, SD = COVARIANCE @ DESIGN.T @ OBSERVED / 0.25, COVARIANCE.diagonal().sqrt()


def simulate(theta):
    return theta @ DESIGN.T.to(theta) + 0.5 * torch.randn(len(theta), 3, dtype=theta.dtype)


@st.composite
def changes(draw, size):
    """New units from 1e-8 to 1e8, a shift of up to 1,000 of those, and a new order."""

    def vector(values):
        return torch.tensor(draw(st.lists(st.sampled_from(values), min_size=size, max_size=size)))

    return vector([1e-8, 1e8, 3e-3, 7e4]), vector([1e3, -40.0, 0.0]), draw(st.permutations(range(size)))


@pytest.mark.slow
@pytest.mark.parametrize("method", EVERY_METHOD)
@settings(derandomize=True, deadline=None, max_examples=3, phases=[Phase.generate])
@given(changes(3), changes(2), st.sampled_from([torch.float32, torch.float64]))
def test_units_origins_and_order_do_not_matter(method, of_summaries, of_parameters, dtype):
    (unit, origin, order), (scale, shift, columns) = of_summaries, of_parameters
    unit, origin, scale, shift = (values.to(dtype) for values in (unit, origin, scale, shift))

    def simulator(theta):
        return simulate((theta / scale - shift)[:, columns])

    prior = Normal(shift * scale, scale)
    posterior = fit(
        simulator, prior, OBSERVED, summary=lambda x: ((x + origin) * unit)[:, order], method=method
    )
    draws = (posterior.reference_draws / scale - shift)[:, columns]
    assert ((draws.mean(0) - MEAN) / SD).abs().max() < 0.25
    assert (draws.std(0) / SD - 1).abs().max() < 0.15

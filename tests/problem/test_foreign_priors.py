"""Priors that are not torch's own, against the moments that scipy or a closed form gives."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, constraints

import torchvbsl
from tests.fake_gpu import FakeGPU
from torchvbsl.priors.prior import Prior

POINTS = np.random.default_rng(0).normal(2.0, 0.5, 50)


class Ramp:
    """The density 2x on (0, 1), without its constant."""

    def __init__(self, support):
        self.support = support

    def sample(self, shape):
        return torch.rand(shape).sqrt()

    def log_prob(self, x):
        return x.log()


PRIORS = {
    "degrees": (
        lambda: stats.vonmises(4, scale=180 / math.pi),
        0.0,
        stats.vonmises_line(4).std() * 180 / math.pi,
    ),
    "binomial": (lambda: stats.Binomial(n=10, p=0.3), 3.0, 2.1**0.5),
    "made": (lambda: stats.make_distribution(stats.poisson)(mu=4.0), 4.0, 2.0),
    "histogram": (lambda: stats.rv_histogram(([1, 1], [0.0, 1.0, 2.0])), 1.0, 3**-0.5),
    "values": (lambda: stats.rv_discrete(values=([1, 5], [0.5, 0.5])), 3.0, 2.0),
    "kernel": (
        lambda: stats.gaussian_kde(POINTS, 0.5),
        POINTS.mean(),
        (POINTS.var() * (1 + 0.25 * 50 / 49)) ** 0.5,
    ),
    "constraint": (lambda: Ramp(constraints.unit_interval), 2 / 3, 18**-0.5),
    "ends": (lambda: Ramp((0, 1)), 2 / 3, 18**-0.5),
}


@pytest.mark.parametrize("name", PRIORS)
def test_draws_and_density_have_the_known_moments(name):
    if name in ("binomial", "made") and not hasattr(stats, "Binomial"):
        pytest.skip("This scipy has no discrete distributions of the newer kind.")
    make, mean, sd = PRIORS[name]
    prior = Prior({"a": make()})
    grid = torch.linspace(-12, 12, 20_001, dtype=torch.float64)[:, None]
    for points, weights in [
        (prior.sample(20_000, 0), torch.ones(20_000)),
        (grid, prior.log_prob(grid).exp()),
    ]:
        theta, weights = prior.map.to_parameters(points)[:, 0], (weights / weights.sum()).double()
        assert float(weights @ theta) == pytest.approx(mean, abs=0.03 * sd)
        assert float(weights @ (theta - mean).square()) ** 0.5 == pytest.approx(sd, rel=0.03)


def test_a_large_value_gets_float64_or_a_warning_before_any_simulation():
    assert Prior({"a": stats.norm(1.2e9, 50), "b": Normal(0.0, 1.0)}).map.dtype == torch.float64
    assert Prior({"a": stats.norm(12, 5), "b": Normal(0.0, 1.0)}).map.dtype == torch.float32
    with pytest.warns(UserWarning, match="float32 .* a\\."), pytest.raises(ZeroDivisionError):
        torchvbsl.fit(lambda theta: 1 / 0, {"a": Normal(1.2e9, 50.0)}, [0.0], progress=False)


def test_a_scipy_prior_may_depend_on_a_name_on_a_gpu():
    with FakeGPU():
        prior = Prior({"a": Normal(0.0, 1.0), "b": lambda a: stats.norm(a, 0.1)}, "cuda")
        theta = prior.map.to_parameters(prior.sample(2000, 0)).cpu()
    assert float((theta[:, 1] - theta[:, 0]).std()) == pytest.approx(0.1, rel=0.1)

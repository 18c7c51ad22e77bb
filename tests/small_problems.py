"""A cheap problem with a known posterior, for the tests of faults, workers and resuming."""

import math
import warnings

import torch
from torch.distributions import Normal

import torchvbsl
from torchvbsl.parts import METHODS

PRIOR = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}
NOISE = 0.5
OBSERVED = torch.tensor([0.4, -0.3])
EXACT_MEAN = OBSERVED / (1 + NOISE**2)
EXACT_SD = torch.full((2,), NOISE / math.sqrt(1 + NOISE**2))
EVERY_METHOD = [name for name in METHODS if name != "vbsl_paper"]  # a choice of parts for vbsl


def noisy(theta):
    return theta + NOISE * torch.randn_like(theta)


def fit(simulator=noisy, prior=PRIOR, observed=OBSERVED, **settings):
    """Quiet, seeded, and in few chunks unless told otherwise. The warnings stay in the posterior."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
        defaults = {"seed": 0, "progress": False, "chunk_size": 4096}
        return torchvbsl.fit(simulator, prior, observed, **defaults | settings)


def assert_accurate(posterior, mean=EXACT_MEAN, sd=EXACT_SD):
    """Every mean within 0.25 sd, and every sd within 15%."""
    assert ((posterior.mean - mean) / sd).abs().max() < 0.25, (posterior.mean, mean, sd)
    assert (posterior.stddev / sd - 1).abs().max() < 0.15, (posterior.stddev, sd)


def assert_identical(one, other):
    assert torch.equal(one.reference_draws, other.reference_draws)
    assert (one.num_simulations, one.converged) == (other.num_simulations, other.converged)


def warned(posterior, *words):
    return any(all(word in sentence for word in words) for sentence in posterior.warnings)


def by_quadrature(grid, log_density):
    weights = log_density.softmax(0)
    mean = weights @ grid
    return mean, (weights @ (grid - mean).square()).sqrt()


class Counting:
    """Counts rows, and calls `action` once, in the call that takes the count past `after`."""

    def __init__(self, simulator=noisy, after=math.inf, action=None):
        self.simulator, self.after, self.action, self.rows = simulator, after, action, 0

    def __call__(self, theta):
        self.rows += len(theta)
        if self.rows - len(theta) <= self.after < self.rows:
            self.action()
        return self.simulator(theta)

"""The batched path makes no tensor on a device of its own choosing."""

import math

import torch
from torch import distributions as dist

from tests.small_problems import OBSERVED, noisy
from torchvbsl.likelihoods import Unbiased
from torchvbsl.priors.prior import Prior
from torchvbsl.priors.start import resolve_start
from torchvbsl.problem.experiment import Experiment
from torchvbsl.run.run import Run
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.workers import Workers

PRIOR = {"a": dist.Uniform(-2.0, 2.0), "b": dist.Gamma(2.0, 2.0)}


def estimates():
    def summary(x):
        x = x.masked_fill(x > 2, math.nan)
        return torch.cat([x, x.sum(1, keepdim=True), x.round(), 0 * x], 1)

    prior, run = Prior(PRIOR), Run(0)
    start = resolve_start({"a": (0.3, 0.5)}, prior)
    source = Experiment(Job(noisy, summary), OBSERVED, prior, run, Workers())
    source.prepare(start.sample)
    unconstrained = start.sample(8, run.generator())
    return prior.log_prob(unconstrained) + Unbiased().build(source, 30)(unconstrained)


def test_from_prior_to_likelihood_everything_follows_the_priors_device():
    """With `meta` as the default device, a tensor that ignores the device of its inputs raises."""
    expected = estimates()
    with torch.device("meta"):
        assert torch.equal(estimates(), expected)

"""`vbsl_paper` against the paper's own formulas, written out for one parameter."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

from tests.small_problems import assert_accurate, fit
from torchvbsl import VBSLPaper
from torchvbsl.likelihoods import Likelihood


class Recorded(Likelihood):
    """An exact log-likelihood, which notes each batch's draws."""

    def __init__(self):
        self.draws = []

    def __call__(self, theta, q=None):
        self.draws.append((theta[:, 0].numpy(), q.loc.item(), q.precision_tril.item()))
        return -2 * (theta[:, 0] - 1) ** 2


def test_every_step_is_algorithm_1_with_the_cholesky_form_and_the_capped_rate():
    likelihood, warm_up = Recorded(), 5
    prior = {"a": Normal(torch.tensor(0.0).double(), 1.0)}
    fit(prior=prior, observed=torch.zeros(1), method=VBSLPaper(20, iterations=14), likelihood=likelihood)
    mu, c, control, early = 0.0, 1.0, None, []
    for theta, *found in likelihood.draws:
        assert found == pytest.approx([mu, c], abs=1e-9)
        h = -(theta**2 + np.log(2 * np.pi)) / 2 - 2 * (theta - 1) ** 2
        log_q = np.log(c) - (np.log(2 * np.pi) + (c * (theta - mu)) ** 2) / 2
        scores = np.stack([c**2 * (theta - mu), 1 / c - c * (theta - mu) ** 2])
        earlier, control = control, np.array([np.cov(h * s, s)[0, 1] / s.var(ddof=1) for s in scores])
        if earlier is None:
            continue
        natural = ((h - log_q - earlier[:, None]) * scores).mean(1) / np.array([c**2, 2 / c**2])
        if len(early) < warm_up:
            early.append(natural)
            mean, power, alpha = np.mean(early, 0), np.mean([n @ n for n in early]), 1 / warm_up
            continue
        mean, power = (1 - alpha) * mean + alpha * natural, (1 - alpha) * power + alpha * natural @ natural
        rate = min(mean @ mean / power, (1 / power) ** 0.5)
        mu, c = np.array([mu, c]) + rate * natural
        alpha = 1 / ((1 - rate) / alpha + 1)
    assert mu > 0.3


def test_it_reaches_the_posterior_by_name():
    posterior = fit(method="vbsl_paper")
    assert posterior.method == "vbsl_paper" and posterior.converged
    assert_accurate(posterior)

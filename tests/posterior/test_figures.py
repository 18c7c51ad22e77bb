"""Figures and tables for a paper, against what is known of the posterior that they show."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from torch.distributions import Normal

from tests.small_problems import NOISE, PRIOR, fit, noisy
from torchvbsl import Posterior, load
from torchvbsl.posterior.approximations import Draws
from torchvbsl.posterior.figures.densities import smooth_density


def of_draws(draws, names):
    return Posterior(Draws(torch.as_tensor(draws)[None], list(names)), converged=True)


def normal(count, size):
    return np.random.default_rng(0).normal(size=(count, size))


def test_densities_are_smooth_and_keep_modes_and_bounds():
    z = normal(10_000, 1)[:, 0]
    two = 0.1 * z + np.where(np.arange(10_000) % 2, 3, -3)
    cases = [
        (z, stats.norm.pdf, 0.03),
        (np.abs(z), stats.halfnorm.pdf, 0.06),  # Three Monte Carlo errors, at the bound.
        (two, lambda x: stats.norm(3, 0.1).pdf(np.abs(x)) / 2, 0.25),
    ]
    for draws, exact, error in cases:
        (points,), density = smooth_density(draws)
        assert np.abs(density - exact(points)).max() < error


def test_truth_prior_and_others_are_drawn_where_they_lie():
    posterior, other = of_draws(0.3 * normal(8000, 2), "ab"), pd.DataFrame(normal(8000, 1) + 2, columns=["b"])
    figure = posterior.plot(truth={"b": -1.5}, prior=PRIOR, others={"MCMC $": other})
    _, theirs, prior, truth = figure.axes[-1].lines
    assert truth.get_xdata()[0] == -1.5 > figure.axes[-1].get_xlim()[0]
    assert theirs.get_xdata()[theirs.get_ydata().argmax()] == pytest.approx(2, abs=0.3)
    assert prior.get_ydata().max() == pytest.approx(stats.norm.pdf(0), rel=0.05)
    assert [t.get_text() for t in figure.legends[0].texts] == ["posterior", "MCMC $", "prior", "true value"]
    with pytest.raises(ValueError, match="truth names 'c'"):
        posterior.plot(truth={"c": 1.0})


def test_log_axes_many_pairs_and_the_callers_axes():
    draws = normal(4000, 9)
    draws[:, 0] = np.exp(3 * draws[:, 0])
    posterior = of_draws(draws, "abcdefghi")
    figure = posterior.plot()
    assert len(figure.axes) == 45 and figure.get_size_inches().max() < 8
    assert [axes.get_xscale() for axes in figure.axes[:3]] == ["log", "log", "linear"]
    for shape, count in [((2, 2), 2), ((1, 2), 2)]:
        own = Figure()
        assert posterior.plot(["a", "b"], axes=own.subplots(*shape), log=False) is own
        assert sum(len(axes.lines) for axes in own.axes) == count


def test_sensitivities_match_the_linear_model(tmp_path):
    def simulator(theta):
        return noisy(torch.stack([-theta[:, 0], theta[:, 1] / 4, 0 * theta[:, 0]], 1))

    posterior = fit(simulator, observed=torch.zeros(3), summary_names=["x", "y", "z"])
    posterior.save(tmp_path / "saved.pt")
    exact = [[-((1 + NOISE**2) ** -0.5), 0], [0, (1 + (4 * NOISE) ** 2) ** -0.5], [0, 0]]
    kept = load(tmp_path / "saved.pt").sensitivity()
    assert list(kept.index) == ["x", "y", "z"] and list(kept.columns) == ["a", "b"]
    np.testing.assert_allclose(kept, np.abs(exact), atol=0.13)
    torch.manual_seed(0)
    np.testing.assert_allclose(posterior.sensitivity(simulator, signed=True, count=8000), exact, atol=0.08)


def test_predictions_of_an_image_and_of_summaries():
    def photograph(theta):
        return theta[:, :, None] + torch.randn(len(theta), 32, 32)

    def summary(images):
        return torch.stack([images.mean((1, 2)), images.std((1, 2))], 1)

    torch.manual_seed(0)
    posterior, image = of_draws(Normal(1.0, 0.1).sample((1000, 1)), "a"), 1 + 2 * torch.randn(32, 32)
    observed, *_, mean, _ = (
        axes.images[0].get_array() for axes in posterior.plot_predictive(photograph, image).axes
    )
    assert np.array_equal(observed, image) and np.abs(mean - 1).max() < 0.4
    panels = posterior.plot_predictive(photograph, image, summary=summary, summary_names=["mean", "sd"]).axes
    assert [axes.get_xlabel() for axes in panels] == ["mean", "sd"]
    assert panels[1].lines[0].get_xdata()[0] == pytest.approx(image.std())
    assert panels[1].get_title("right") == "100% lie below"

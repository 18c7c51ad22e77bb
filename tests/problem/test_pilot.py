"""What the pilot finds in faulty models, and that it finds nothing in sound ones."""

import math
import random

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.random import default_rng
from torch import distributions as dist

from tests.small_problems import OBSERVED, PRIOR, noisy
from torchvbsl import per_draw
from torchvbsl.data.arrays import as_numbers
from torchvbsl.models import MODELS
from torchvbsl.priors.prior import Prior
from torchvbsl.priors.start import resolve_start
from torchvbsl.problem import grids
from torchvbsl.problem.experiment import Experiment
from torchvbsl.problem.limits import MAX_SUMMARIES
from torchvbsl.run.run import Run
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.workers import Workers


def piloted(simulator, prior=PRIOR, observed=OBSERVED, summary=None, seed=0, chunk_size=1000):
    prior, data = Prior(prior), as_numbers(observed, "observed")
    experiment = Experiment(Job(simulator, summary), data, prior, Run(seed), Workers(), chunk_size)
    experiment.prepare(resolve_start(None, prior).sample)
    return experiment


def sample(theta):
    return theta[:, :1] + theta[:, 1:].abs() * torch.randn(len(theta), 40, dtype=theta.dtype)


def observed_from(simulator, dtype=torch.float32):
    torch.manual_seed(1)
    return simulator(torch.full((2, 2), 0.7, dtype=dtype))[0]


EXTRAS = {
    "constant": lambda x: x[:, 0] * 0 + 0.1,
    "constant but for rounding": lambda x: x.tanh().softmax(1).sum(1),
    "copy": lambda x: x.mean(1),
    "copy by another route": lambda x: (x[:, :20].mean(1) + x[:, 20:].mean(1)) * 3,
    "mix": lambda x: 0.3 * x.mean(1) - 2 * x.std(1) + 5,
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("units", [(1, 1, 1), (1e-8, 1e8, 1e-8), (1e8, 1e-8, 1e8)])
@pytest.mark.parametrize("extra", EXTRAS)
def test_a_needless_summary_is_left_out_by_name(extra, units, dtype):
    def summary(x):
        return torch.stack([x.mean(1), x.std(1), EXTRAS[extra](x)], 1) * torch.tensor(units, dtype=dtype)

    prior = dist.Cauchy(torch.zeros(2, dtype=dtype), 10.0)
    experiment = piloted(sample, prior, observed_from(sample, dtype), summary)
    (warning,) = experiment.run.warnings
    assert experiment.kept == [0, 1] and "summary 2" in warning and extra.split()[0] in warning


def test_counts_with_a_fixed_total_lose_their_last():
    def histogram(theta):
        return dist.Multinomial(100, logits=torch.cat([theta, 0 * theta], 1).tanh()).sample()

    assert piloted(histogram, observed=observed_from(histogram)).kept == [0, 1, 2]


def autoregression(theta):
    series = [torch.randn(len(theta))]
    for _ in range(7):
        series.append(theta[:, 0] * series[-1] + torch.randn(len(theta)))
    return torch.stack(series, 1)


SOUND = {
    "neighbouring quantiles": lambda theta: sample(theta).sort(1).values[:, 16:24],
    "powers": lambda theta: torch.stack([(sample(theta) ** k).mean(1) for k in range(1, 5)], 1),
    "explosive series": autoregression,
    "rare counts": lambda theta: torch.poisson(theta[:, :1].abs().clamp_max(1e6).expand(-1, 6) * 0.05),
    "saturating chances": lambda theta: (torch.rand(len(theta), 4) < theta[:, :1].sigmoid()).float(),
}
WIDE = {
    "ordinary": dist.Normal(torch.zeros(2), 2.0),
    "vague": dist.Normal(torch.zeros(2), torch.tensor([1e4, 3.0])),
    "Cauchy": dist.Cauchy(torch.zeros(2), 10.0),
    "log-normal": dist.LogNormal(torch.zeros(2), 4.0),
}


@pytest.mark.parametrize("prior", WIDE)
@pytest.mark.parametrize("model", SOUND)
def test_sound_models_raise_no_alarm(model, prior):
    for seed in range(3):
        assert not piloted(SOUND[model], WIDE[prior], observed_from(SOUND[model]), seed=seed).run.warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if name != "lynx_hare"])  # which has no pilot
def test_built_in_models_raise_no_alarm(name):
    model = MODELS[name]().build()
    assert not piloted(model.simulator, model.prior, model.observed, model.summary).run.warnings


def drawing(noise, live=0.0):
    return lambda theta: theta + torch.as_tensor(noise(tuple(theta.shape))) + live * torch.randn_like(theta)


GLOBAL = {
    "torch": lambda shape: torch.manual_seed(0) and torch.randn(shape),
    "NumPy": lambda shape: np.random.seed(0) or np.random.normal(size=shape),
    "random": lambda shape: random.seed(0) or random.gauss(0, 1),
}


def legacy(shape):
    rng = np.random.RandomState(0)
    return rng.normal(size=shape)


PRIVATE = {
    "default_rng": lambda shape: default_rng(0).normal(size=shape),
    "bit generator": lambda shape: np.random.Generator(np.random.Philox(7)).normal(size=shape),
    "torch": lambda shape: torch.randn(shape, generator=torch.Generator().manual_seed(3)),
    "random": lambda shape: random.Random(5).gauss(0, 1),
    "RandomState": legacy,
}


def row_by_row(noise, live):
    return per_draw(lambda theta, rng: theta + np.asarray(noise(theta.shape)) + live * rng.normal(size=2))


@pytest.mark.parametrize("form", [drawing, row_by_row])
@pytest.mark.parametrize("library", GLOBAL)
def test_reseeding_a_global_generator_is_refused_even_beside_live_noise(library, form):
    with pytest.raises(ValueError, match=f"reseeds the global generator of {library}"):
        piloted(form(GLOBAL[library], 1.0))


@pytest.mark.parametrize("form", [drawing, row_by_row])
@pytest.mark.parametrize("kind", PRIVATE)
def test_a_private_fixed_seed_is_refused_or_beside_live_noise_warned_of(kind, form):
    with pytest.raises(ValueError, match=r"no noise.*reseeds.*test_pilot.py, line"):
        piloted(form(PRIVATE[kind], 0.0))
    (warning,) = piloted(form(PRIVATE[kind], 1.0)).run.warnings
    assert "same seed in every call (test_pilot.py, line" in warning


@pytest.mark.parametrize(
    "noise",
    [
        lambda shape: default_rng(np.random.randint(2**31)).normal(size=shape),
        lambda shape: default_rng().normal(size=shape),
        lambda shape: torch.manual_seed(int(torch.randint(2**31, ()))) and torch.randn(shape),
        lambda shape, rng=default_rng(0): rng.normal(size=shape),  # noqa: B008
    ],
)
def test_fresh_seeds_raise_no_alarm(noise):
    assert not piloted(drawing(noise)).run.warnings


@pytest.mark.parametrize(
    ("simulator", "named"),
    [
        (lambda theta: 2 * theta, "summary 0, summary 1"),
        (lambda theta: (theta > 0).float(), "summary 0, summary 1"),
        (lambda theta: torch.stack([noisy(theta)[:, 0], theta[:, 1]], 1), "summary 1"),
        (lambda theta: torch.stack([noisy(theta)[:, 0], (99 * theta[:, 1]).round()], 1), "summary 1"),
        (lambda theta: theta + torch.randn(len(theta), 1), "summary 1"),
    ],
)
def test_a_summary_without_noise_is_refused_by_name(simulator, named):
    with pytest.raises(ValueError, match=f"no noise in {named}:"):
        piloted(simulator)


@pytest.mark.parametrize(
    "observed",
    [
        [0.5, -1],
        (0.5, -1.0),
        np.array([[0.5, -1]]),
        pd.Series([0.5, -1], index=["x", "y"]),
        pd.DataFrame({"x": [0.5], "y": [-1]}),
        pd.DataFrame({"x": pd.array([0.5, -1], dtype="Float64")}),
        torch.tensor([0.5, -1], requires_grad=True),
        np.array([-1, 0.5], dtype=">f8")[::-1],
    ],
)
def test_the_observation_may_come_in_any_container(observed):
    assert piloted(noisy, observed=observed, summary=lambda x: 2 * x).observed.tolist() == [1, -2]


def test_a_summary_may_be_written_for_numpy():
    assert piloted(noisy, summary=lambda x: np.mean(x, axis=1)).observed == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": [math.nan, math.nan]}, "NaN or infinite values for summary 0, summary 1"),
        ({"observed": [0.0, 0.0], "summary": lambda x: x.abs().log()}, "infinite values for summary 0"),
        ({"observed": [1.0, 2.0, 3.0]}, r"shape \(3,\).*shape \(2,\)"),
        ({"observed": torch.zeros(MAX_SUMMARIES + 1)}, "limit is 5,000"),
        ({"summary": lambda x: x.mean()}, "one row of summaries for each"),
        ({"summary": lambda x: x - x.mean(0)}, "each row alone"),
        ({"summary": lambda x: x / x.std()}, "each row alone"),
        ({"simulator": lambda theta: theta * math.nan}, "All .* pilot simulations gave NaN"),
    ],
)
def test_a_mismatched_problem_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        piloted(**{"simulator": noisy} | arguments)


@pytest.mark.parametrize("chunk_size", [1, None])
def test_the_shape_is_found_although_nearly_every_draw_fails(chunk_size):
    outcomes = []

    def rarely(theta, rng):
        outcomes.append(rng.normal(theta[:1]) if rng.random() < 0.1 else None)
        return outcomes[-1]

    experiment = piloted(per_draw(rarely), observed=0.3, chunk_size=chunk_size)
    assert experiment.row_shape == (1,) and experiment.run.budget.spent == len(outcomes)
    assert experiment.failures == sum(outcome is None for outcome in outcomes)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (0.25, 1e3)])
def test_a_grid_is_found_in_any_units_and_only_where_there_is_one(scale, shift, dtype):
    torch.manual_seed(0)
    values = torch.stack([torch.poisson(torch.full((60,), 4.0)), torch.randn(60)], 1).to(dtype)
    values = (values * scale + shift).double()
    assert grids.resolution(values[1:], values[0]).tolist() == pytest.approx([scale, 0], rel=1e-4, abs=0)


def test_a_grid_that_proves_too_coarse_is_refined():
    spacing, observed = torch.ones(3).double(), torch.ones(3).double()
    steps = torch.arange(40.0).double().remainder(9)
    grids.refine_(
        spacing, torch.stack([steps, steps / 20, torch.linspace(0, 1, 40).double().exp()], 1), observed
    )
    assert spacing.tolist() == pytest.approx([1, 0.05, 0])

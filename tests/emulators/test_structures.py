"""Each structure of raw data, against its exact likelihood."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Bernoulli, LogNormal, Normal, Poisson, StudentT
from torch.nn.functional import pad

from tests.emulators.rows import draws, moment_gaps, rows_of
from torchvbsl.emulators import IndependentValues, Neighbourhoods, Readings
from torchvbsl.emulators.lattice import arranged
from torchvbsl.emulators.readings.mean import trust_in_rows
from torchvbsl.emulators.readings.noise import NormalNoise
from torchvbsl.emulators.structures.neighbours import Neighbours

DESIGN = torch.stack([torch.ones(120), torch.arange(120.0).square().sin()]).double() / 4
TRUTH = torch.tensor([[0.4, -0.3]]).double()


def gaps_of(settings, simulate, log_likelihood, count, resolution=0.0):
    unconstrained = draws(count, 0)
    data, observed = simulate(unconstrained), simulate(TRUTH)[0]
    with torch.no_grad():
        emulator = settings.fit(rows_of(unconstrained, data, observed, resolution, observed.shape))
        return emulator, *moment_gaps(emulator, lambda theta: log_likelihood(theta, observed))


def gaps_of_independent(settings, given, count, resolution=0.0):
    return gaps_of(
        settings, lambda t: given(t).sample(), lambda t, x: given(t).log_prob(x).sum(1), count, resolution
    )


READINGS = {
    "normal": (lambda t: Normal(t @ DESIGN, 1.0), 0.0),
    "normal, whose noise moves": (lambda t: Normal(t[:, :1] * DESIGN[1], (t[:, 1:] / 6).exp()), 0.0),
    "log-normal": (lambda t: LogNormal(t @ DESIGN, 1.0), 0.0),
    "counts": (lambda t: Poisson((t @ DESIGN).exp()), 1.0),
    "zeros and ones": (lambda t: Bernoulli(logits=2 * t @ DESIGN), 1.0),
}


@pytest.mark.parametrize("kind", READINGS)
def test_readings_give_the_exact_posterior(kind):
    emulator, mean_gap, sd_gap = gaps_of_independent(Readings(), READINGS[kind][0], 4000, READINGS[kind][1])
    assert mean_gap < 0.25 and sd_gap < 0.1 and not emulator.lacks_fit


@pytest.mark.parametrize(
    "noise",
    [
        lambda n: torch.randn(n, 120) + torch.randn(n, 1),
        lambda n: torch.randn(n, 120) * torch.randn(n, 1).exp(),
        lambda n: StudentT(3.0).sample((n, 120)),
    ],
    ids=["a shared level", "a shared scale", "heavy tails"],
)
def test_readings_doubt_noise_that_they_do_not_describe(noise):
    unconstrained = draws(1500, 0)
    data = unconstrained @ DESIGN + noise(1500)
    assert Readings().fit(rows_of(unconstrained, data, data[0], shape=(120,))).lacks_fit


@pytest.mark.parametrize("gap", [0.0, 1e-161, 1e-155, 1e-99, 1e-20])
def test_rows_that_a_trend_fits_almost_exactly_are_trusted_fully(gap):
    counts = torch.zeros(50, 14, dtype=torch.float64)
    counts[:10] = 100.0
    trust = trust_in_rows(
        counts, torch.full_like(counts, gap), torch.ones(50, dtype=torch.bool), NormalNoise()
    )
    assert (trust[10:] == 1).all() and (trust[:10] < 1e-6).all()


@pytest.mark.slow
def test_a_heavy_tailed_sample_gives_the_exact_posterior():
    def given(theta):
        return StudentT(2.0, theta[:, :1].expand(-1, 100) / 3, (theta[:, 1:] / 3).exp())

    _, mean_gap, sd_gap = gaps_of_independent(IndependentValues(), given, 1500)
    assert mean_gap < 0.3 and sd_gap < 0.15


@pytest.mark.parametrize(
    ("values", "is_sample"),
    [
        (lambda noise, theta: theta + noise, True),
        (lambda noise, theta: torch.poisson(theta.exp().expand_as(noise)), True),
        (lambda noise, theta: theta + noise + 0.3 * noise.roll(1, 1), False),
        (lambda noise, theta: theta * torch.linspace(-0.3, 0.3, 100) + noise, False),
        (lambda noise, theta: theta + noise.sort(1).values, False),
    ],
    ids=["normal", "counts", "dependent", "a trend", "sorted"],
)
def test_only_values_in_no_order_are_a_sample(values, is_sample):
    unconstrained = draws(400, 0)
    data = values(torch.randn(400, 100).double(), unconstrained[:, :1])
    assert IndependentValues().suits(rows_of(unconstrained, data, data[0], shape=(100,))) == is_sample


def volatile(theta, before):
    return Normal(
        before * (theta[:, :1, None] / 4).tanh(),
        (0.5 + (theta[:, 1:, None] / 3 - 1).sigmoid() * before**2).sqrt(),
    )


def counted(theta, before):
    return Poisson((theta[:, :1, None] / 4).exp() + (theta[:, 1:, None] / 3).sigmoid() * before)


def driven(theta, before):
    return Normal(
        torch.stack([before[..., 0] / 2 + theta[:, :1] / 4, theta[:, 1:] / 4 * before[..., 0]], -1), 1.0
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "channels", "resolution"), [(volatile, 1, 0.0), (counted, 1, 1.0), (driven, 2, 0.0)]
)
def test_a_series_gives_the_exact_posterior(step, channels, resolution):
    def simulate(theta):
        values = [theta.new_zeros(len(theta), 1, channels)]
        for _ in range(60):
            values.append(step(theta, values[-1]).sample())
        return torch.cat(values[1:], 1)

    def log_likelihood(theta, observed):
        return step(theta, pad(observed, (0, 0, 1, -1))[None]).log_prob(observed).sum((1, 2))

    _, mean_gap, sd_gap = gaps_of(Neighbourhoods(), simulate, log_likelihood, 2000, resolution)
    assert mean_gap < 0.3 and sd_gap < 0.15


@pytest.mark.slow
def test_an_image_gives_the_exact_posterior():
    def simulate(theta):
        image = (theta[:, 1:, None] / 8).exp() * torch.randn(len(theta), 10, 10)
        for row in range(1, 10):
            image[:, row] += theta[:, :1] / 8 * image[:, row - 1]
        return image

    def log_likelihood(theta, observed):
        mean = theta[:, :1, None] / 8 * pad(observed, (0, 0, 1, -1))
        return Normal(mean, (theta[:, 1:, None] / 8).exp()).log_prob(observed).sum((1, 2))

    _, mean_gap, sd_gap = gaps_of(Neighbourhoods(), simulate, log_likelihood, 1500)
    assert mean_gap < 0.3 and sd_gap < 0.15


@given(st.integers(1, 6), st.integers(2, 14), st.integers(1, 3), st.integers(0, 10**6))
def test_a_factor_sees_nothing_from_its_own_position_on(height, width, channels, seed):
    """Otherwise the product would be no density, and the posterior too narrow."""
    generator, count = torch.Generator().manual_seed(seed), height * width
    places = torch.arange(count * channels).view(height, width, channels)
    structure = Neighbours(places, torch.zeros(count, 0), 1.0)
    y, position = torch.randn(2, count, channels, generator=generator), seed % count
    y[1, :position] = y[0, :position]
    for features in structure.context(y, torch.arange(2), torch.full((2,), position)):
        torch.testing.assert_close(features[0], features[1], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((50,), (1, 50, 1)),
        ((50, 3), (1, 50, 3)),
        ((3, 50), (1, 50, 3)),
        ((1, 20, 30), (20, 30, 1)),
        ((3, 20, 30), (20, 30, 3)),
    ],
)
def test_a_short_axis_holds_the_channels(shape, expected):
    assert arranged(torch.arange(math.prod(shape)).view(shape)).shape == expected

"""Whole fits to raw data with no summary, from the prior, against exact posteriors."""

import pandas as pd
import pytest
import torch
from torch import nn
from torch.distributions import Normal, Uniform
from torch.nn.functional import pad

from tests import small_problems
from tests.small_problems import assert_accurate, assert_identical, by_quadrature
from torchvbsl import Auto
from torchvbsl.emulators import EmulatorSettings, Neural, Readings

pytestmark = pytest.mark.slow

GRID = torch.linspace(-1, 1, 4001).double()


def autoregression(theta, length=60):
    values = [torch.zeros(len(theta), dtype=theta.dtype)]
    for _ in range(length):
        values.append(theta[:, 0] * values[-1] + torch.randn(len(theta)))
    return torch.stack(values[1:], 1)


def observed_series(length=60):
    torch.manual_seed(0)
    series = autoregression(torch.tensor([[0.5]]), length)[0]
    return series, Normal(GRID[:, None] * pad(series, (1, -1)), 1.0).log_prob(series).sum(1)


def test_a_series_that_explodes_over_most_of_its_prior_is_ordinary():
    series, log_likelihood = observed_series(150)
    posterior = small_problems.fit(
        lambda t: autoregression(t, 150), {"slope": Normal(0.0, 3.0)}, series, max_simulations=2000
    )
    assert posterior.details["emulator"] == "series"
    assert_accurate(posterior, *by_quadrature(GRID, log_likelihood - GRID.square() / 18))


def test_a_short_series_converges_within_ten_thousand_and_has_its_evidence():
    series, log_likelihood = observed_series(30)
    posterior = small_problems.fit(
        lambda t: autoregression(t, 30), {"slope": Uniform(-1.0, 1.0)}, series, max_simulations=10_000
    )
    assert posterior.converged and not posterior.warnings
    assert_accurate(posterior, *by_quadrature(GRID, log_likelihood))
    assert posterior.pending_evidence is not None
    assert posterior.log_evidence == pytest.approx(float(log_likelihood.exp().mean().log()), abs=0.5)


def test_a_resumed_fit_of_a_series_ends_where_an_unbroken_one_does(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    problem = {
        "prior": {"slope": Uniform(-1.0, 1.0)},
        "observed": observed_series()[0],
        "max_simulations": 900,
    }
    problem["method"] = Auto(emulator="series")
    whole = small_problems.fit(autoregression, **problem)
    stopping = small_problems.Counting(autoregression, 500, interrupt)
    assert small_problems.fit(stopping, **problem, run_dir=tmp_path).num_simulations < 900
    assert_identical(whole, small_problems.fit(stopping, **problem, run_dir=tmp_path, resume=True))


class Watching(EmulatorSettings):
    """Keeps the rows that it is given."""

    def fit(self, rows):
        self.rows = rows
        return Neural().fit(rows)


@pytest.mark.parametrize("form", ["tensor", "table", "dict"])
def test_a_gap_and_a_constant_entry_leave_the_channels_apart(form):
    def values(theta):
        data = theta[:, :, None] + torch.randn(len(theta), 12, 2) + torch.tensor([0.0, 100.0])
        data[:, 0, 0] = 7.0
        return data

    def named(data):
        return {"low": data[..., 0], "high": data[..., 1]}

    observed, watching = values(torch.zeros(1, 1))[0], Watching()
    observed[5, 1] = torch.nan
    written = {"tensor": observed, "table": pd.DataFrame(named(observed.numpy())), "dict": named(observed)}[
        form
    ]
    simulator = values if form == "tensor" else lambda theta: named(values(theta))
    method = Auto(emulator=watching, learn_summaries=False)
    small_problems.fit(simulator, {"x": Normal(0.0, 1.0)}, written, method=method, max_simulations=700)
    places, expected = watching.rows.places, observed.double()
    expected[0, 0] = torch.nan
    torch.testing.assert_close(
        watching.rows.observed[places].where(places >= 0, torch.nan), expected, equal_nan=True
    )


SPOT = (
    Normal(0.0, 1.5)
    .log_prob(torch.cartesian_prod(*[torch.arange(12.0) - 5] * 2))
    .sum(1)
    .exp()
    .view(1, 12, 12)
    * 20
)


def spotted(theta):
    return theta[:, :, None, None] * SPOT + torch.randn(len(theta), 1, 12, 12)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(1, 4, 3, 2), nn.SiLU(), nn.Dropout(0.02), nn.Flatten(), nn.Linear(100, 4))


def test_a_users_network_is_trained_as_a_copy():
    own = network()
    observed = spotted(torch.tensor([[0.3]]))[0]
    posterior = small_problems.fit(
        spotted, {"x": Normal(0.0, 1.0)}, observed, method=Auto(embedding=own), max_simulations=8000
    )
    grid = 2 * GRID
    log_joint = (
        Normal(grid[:, None] * SPOT.flatten(), 1.0).log_prob(observed.flatten()).sum(1) - grid.square() / 2
    )
    mean, sd = by_quadrature(grid, log_joint)
    assert posterior.details["learned_summaries"]
    assert ((posterior.mean - mean) / sd).abs() < 0.5 and 0.85 < posterior.stddev / sd < 1.25
    torch.testing.assert_close(own.state_dict(), network().state_dict())


def test_a_network_passed_as_the_summary_is_not_silently_left_untrained():
    posterior = small_problems.fit(
        spotted,
        {"x": Normal(0.0, 1.0)},
        spotted(torch.zeros(1, 1))[0],
        summary=network().eval(),
        max_simulations=300,
    )
    assert any("embedding=network" in sentence for sentence in posterior.warnings)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"embedding": lambda x: x}, TypeError, "torch.nn.Module"),
        ({"embedding": nn.Flatten(), "learn_summaries": False}, ValueError, "Leave out the embedding"),
        ({"embedding": nn.Flatten(), "emulator": "series"}, ValueError, "reads the data themselves"),
        ({"embedding": nn.Identity()}, ValueError, r"must map \(2, 1, 12, 12\) to \[2, F\]"),
    ],
)
def test_an_embedding_that_cannot_work_is_refused(settings, error, words):
    with pytest.raises(error, match=words):
        small_problems.fit(
            spotted, {"x": Normal(0.0, 1.0)}, spotted(torch.zeros(1, 1))[0], method=Auto(**settings)
        )


def outbreak(theta):
    """Fourteen daily counts, which are all zero unless the outbreak takes off, with chance θ."""
    return torch.bernoulli(theta) * torch.poisson(torch.full((len(theta), 14), 30.0))


def fit_to_an_outbreak_that_never_began():
    posterior = small_problems.fit(
        outbreak, {"chance": Uniform(0.0, 1.0)}, torch.zeros(14), max_simulations=4000
    )
    chances = (GRID[1:-1] + 1) / 2
    assert_accurate(posterior, *by_quadrature(chances, (1 - chances).log()))


def test_counts_that_are_all_zero_give_the_exact_posterior():
    fit_to_an_outbreak_that_never_began()


def test_a_rival_emulator_that_breaks_down_does_not_end_the_fit(monkeypatch):
    tries = []

    def break_down(*_):
        tries.append(None)
        torch.linalg.cholesky(-torch.eye(2))

    monkeypatch.setattr(Readings, "train", break_down)
    fit_to_an_outbreak_that_never_began()
    assert tries

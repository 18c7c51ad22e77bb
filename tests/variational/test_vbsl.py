import math

import pytest
import torch

import torchvbsl
from tests import small_problems
from tests.exact_models import MODELS
from torchvbsl.models import NormalLocation


@pytest.mark.parametrize(("n", "bound_over_n"), [(4, -1.120118), (8, -1.056265)])
@pytest.mark.parametrize("family", ["cholesky", "natural"])
def test_normal_location_reaches_the_exact_posterior_and_bound(n, bound_over_n, family):
    model = NormalLocation(n=n).build()
    method = torchvbsl.VBSL(tolerance=0.015)
    posterior = torchvbsl.fit(**vars(model), method=method, family=family, seed=0, progress=False)
    assert posterior.converged and not posterior.warnings
    assert abs(posterior.mean) < 0.06 / math.sqrt(n + 1)
    assert float(posterior.stddev) == pytest.approx(1 / math.sqrt(n + 1), rel=0.045)
    assert posterior.details["lower_bound"] / n == pytest.approx(bound_over_n, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["bounded", "positive", "variance_only", "correlation_only", "narrow", "far_out", "saturating"]
)
def test_accurate_from_the_prior_with_nothing_tuned(name):
    posterior = MODELS[name].fit(method="vbsl", seed=0, chunk_size=10_000)
    assert posterior.converged
    assert MODELS[name].accurate(posterior), MODELS[name].errors(posterior)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"optimizer": "adadelta"},
        {"optimizer": "natural", "family": "natural"},
        {"optimizer": "trust_region"},
        {"optimizer": lambda q: torch.optim.Adam(q.parameters(), lr=0.05)},
        {"optimizer": torchvbsl.optim.AdaptiveNaturalGradient, "family": torchvbsl.families.DiagonalGaussian},
        {"gradient": "least_squares"},
        {"gradient": torchvbsl.gradients.ScoreFunction(quasi_random=True)},
        {"likelihood": "plug_in"},
        {"likelihood": "pooled"},
    ],
    ids=lambda parts: "-".join(v if isinstance(v, str) else f"own {k}" for k, v in parts.items()),
)
def test_each_part_can_be_swapped_alone(parts):
    posterior = small_problems.fit(method="vbsl", **parts)
    assert posterior.converged
    small_problems.assert_accurate(posterior)


@pytest.mark.slow
def test_the_reported_error_matches_the_spread_over_seeds():
    method = torchvbsl.VBSL(draws=16, simulations_per_draw=12, iterations=60)
    fits = [small_problems.fit(method=method, seed=seed) for seed in range(12)]
    errors = torch.stack([(fit.mean - small_problems.EXACT_MEAN) / small_problems.EXACT_SD for fit in fits])
    reported = torch.stack([fit.mc_error for fit in fits])
    assert 0.6 < (errors / reported).square().mean().sqrt() < 1.6


def test_a_stalled_optimizer_is_not_called_converged():
    crawl = lambda q: torch.optim.SGD(q.parameters(), lr=1e-5)  # noqa: E731
    posterior = small_problems.fit(method="vbsl", optimizer=crawl, max_simulations=100_000)
    assert not posterior.converged
    assert small_problems.warned(posterior, "max_simulations", '"none"', "not yet settled")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "magic"}, ValueError, "auto, vbsl"),
        ({"likelihood": "magic"}, ValueError, "unbiased, plug_in"),
        ({"optimizer": 3}, TypeError, "a name"),
        ({"optimizer": "adadelta", "family": "natural"}, ValueError, "cholesky"),
        ({"family": torchvbsl.families.CholeskyGaussian(3)}, ValueError, "3 dimensions"),
        ({"optimizer": torch.optim.SGD([torch.zeros(1, requires_grad=True)])}, ValueError, "does not hold"),
        ({"method": torchvbsl.VBSL(draws=2)}, ValueError, "smallest setting that works is 4"),
        ({"seed": 1.5}, TypeError, "seed"),
        ({"max_time": 0}, ValueError, "max_time"),
    ],
)
def test_what_makes_no_sense_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        small_problems.fit(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "fires"), [("cut", True), ("banana", True), ("variance_only", False)])
def test_a_posterior_that_a_gaussian_misfits_is_warned_of(name, fires):
    posterior = MODELS[name].fit(method="vbsl", seed=0, chunk_size=10_000)
    assert small_problems.warned(posterior, "wrong shape") == fires

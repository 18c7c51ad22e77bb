"""Bad input and faults, through `fit` and for every method. The pilot's finer cases are in problem/."""

import logging
import math
import random
import signal
import warnings

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchvbsl
from tests.small_problems import (
    EVERY_METHOD,
    NOISE,
    OBSERVED,
    PRIOR,
    Counting,
    assert_accurate,
    assert_identical,
    by_quadrature,
    fit,
    noisy,
    warned,
)
from torchvbsl.variational.trainer import TrainerSettings

every_method = pytest.mark.parametrize("method", EVERY_METHOD)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
GRID = torch.linspace(-5, 5, 2001)
STANDARD = dist.Normal(0.0, 1.0)


@every_method
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": [0.0, math.inf], "summary_names": ["level", "slope"]}, r"summary 1 \(slope\)"),
        ({"observed": torch.zeros(7)}, r"\(7,\).*\(2,\)"),
        ({"prior": {"count": dist.OneHotCategorical(torch.ones(2))}}, "'count' is discrete"),
    ],
)
def test_bad_input_is_refused_at_once_and_leaves_no_files(method, arguments, message, tmp_path):
    simulator = Counting()
    with pytest.raises(ValueError, match=message):
        fit(simulator, method=method, run_dir=tmp_path / "run", **arguments)
    assert simulator.rows <= 4 and not (tmp_path / "run").exists()


def test_too_few_simulations_a_draw_are_refused_with_the_smallest_setting():
    with pytest.raises(ValueError, match="smallest setting that works is 5"):
        fit(method=torchvbsl.VBSL(simulations_per_draw=4))
    assert fit(method=torchvbsl.VBSL(simulations_per_draw=5, iterations=2)).mean.isfinite().all()


def test_a_trainer_on_several_devices_points_to_workers():
    with pytest.raises(ValueError, match="workers"):
        fit(trainer=TrainerSettings(devices=2))


@pytest.mark.slow
@every_method
def test_constant_and_mixed_summaries_are_left_out_and_the_posterior_is_right(method):
    def summary(x):
        return torch.stack([0 * x[:, 0] + 7, x[:, 0], x[:, 1], 3 * x[:, 0] - x[:, 1]], 1)

    posterior = fit(summary=summary, method=method, summary_names=["seven", "x", "y", "blend"])
    assert warned(posterior, "constant", "seven") and warned(posterior, "linear mix", "blend")
    assert_accurate(posterior)


def test_a_count_that_passed_for_constant_still_informs_the_posterior():
    def rate(theta):
        return (4 * (theta - 5)).exp()

    def simulator(theta):
        return torch.cat([noisy(theta), torch.poisson(rate(theta).clamp_max(99))], 1)

    prior, grid = dist.Normal(0.0, 3.0), GRID + 5
    posterior = fit(simulator, prior, [5.0, 0], method="vbsl", start={"theta": (1.0, 0.5)})
    ignoring = prior.log_prob(grid) + dist.Normal(grid, NOISE).log_prob(torch.tensor(5.0))
    mean, sd = by_quadrature(grid, ignoring - rate(grid))
    assert (by_quadrature(grid, ignoring)[0] - mean) / sd > 0.8
    assert warned(posterior, "Left out as constant") and not warned(posterior, "simulations failed")
    assert_accurate(posterior, mean, sd)


@pytest.mark.slow
@every_method
def test_a_count_stuck_at_zero_over_half_of_the_prior_does_not_stop_the_fit(method):
    def rate(theta):
        return 200 * theta.clamp_min(0)

    posterior = fit(lambda theta: torch.poisson(rate(theta)), STANDARD, [150], method=method)
    exact = STANDARD.log_prob(GRID) + dist.Poisson(rate(GRID)).log_prob(torch.tensor(150.0))
    assert_accurate(posterior, *by_quadrature(GRID, exact))


@pytest.mark.slow
@every_method
def test_a_continuous_summary_stuck_over_part_of_the_prior_does_not_stop_the_fit(method):
    def saturating(theta):
        return noisy(theta).where(theta[:, :1] > -0.3, -3.0)

    observed = torch.tensor([2.0, -0.3])
    assert_accurate(fit(saturating, observed=observed, method=method), observed / (1 + NOISE**2))


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("best_chance", [1.0, 0.1])
def test_the_chance_of_a_valid_result_is_a_factor_of_the_likelihood(method, best_chance):
    failures = []

    def chance(theta):
        return best_chance * torch.sigmoid(-3 * theta)

    def flaky(theta):
        failed = torch.rand_like(theta) > chance(theta)
        failures.append(int(failed.sum()))
        return noisy(theta).masked_fill(failed, math.nan if len(failures) % 2 else math.inf)

    posterior = fit(flaky, STANDARD, [0.5], method=method)
    ignoring = STANDARD.log_prob(GRID) + dist.Normal(GRID, NOISE).log_prob(torch.tensor(0.5))
    mean, sd = by_quadrature(GRID, ignoring + chance(GRID).log())
    assert (by_quadrature(GRID, ignoring)[0] - mean) / sd > 0.8
    assert_accurate(posterior, mean, sd)
    assert warned(posterior, f"{sum(failures)} of {posterior.num_simulations} simulations failed")


@pytest.mark.slow
@every_method
def test_the_simulator_is_never_called_where_the_prior_is_zero(method):
    pieces = dist.Uniform(torch.tensor([-3.0, 0.0]), torch.tensor([-1.0, 3.0]))
    prior = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), pieces)

    def strict(theta):
        assert ((theta.abs() < 3) & ((theta < -1) | (theta >= 0))).all()
        return theta + 0.1 * torch.randn_like(theta)

    assert_accurate(fit(strict, prior, [1.0], method=method), 1.0, 0.1)


@pytest.mark.slow
@every_method
def test_a_vague_gamma_prior_on_a_precision_gives_the_conjugate_posterior(method):
    def mean_square(precision):
        return (dist.Chi2(200.0).sample(precision.shape) / 200 / precision).log()

    exact = dist.Gamma(0.001 + 100, 0.001 + 100 * 0.25)
    posterior = fit(mean_square, dist.Gamma(0.001, 0.001), [math.log(0.25)], method=method)
    assert_accurate(posterior, exact.mean, exact.stddev)


def test_the_users_error_comes_with_its_traceback_and_theta():
    def fragile(theta):
        if (theta[:, 0] > 1).any():
            raise FloatingPointError("overflow in the solver")
        return noisy(theta)

    with pytest.raises(FloatingPointError, match="overflow in the solver") as caught:
        fit(fragile)
    (note,) = caught.value.__notes__
    assert float(note.split("theta = [")[1].split(",")[0]) > 1 and caught.traceback[-1].name == "fragile"


@every_method
@pytest.mark.parametrize("simulator", [lambda t: t, lambda t: torch.manual_seed(0) and noisy(t)])
def test_a_simulator_without_fresh_noise_is_refused(method, simulator):
    with pytest.raises(ValueError, match="reseeds"):
        fit(simulator, method=method)


@pytest.mark.slow
@every_method
def test_data_that_the_model_cannot_reproduce_name_the_summary_at_fault(method):
    def simulator(theta):
        return torch.cat([noisy(theta), torch.randn_like(theta)], 1)

    posterior = fit(simulator, STANDARD, [0.3, 7.0], method=method, summary_names=["level", "spread"])
    assert warned(posterior, "cannot reproduce", "spread") and not warned(posterior, "level")


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("budget", [8, 40, 150])
def test_a_small_budget_is_kept_and_gives_the_best_posterior_so_far(method, budget):
    simulator = Counting()
    with pytest.warns(torchvbsl.InferenceWarning) as issued:
        posterior = torchvbsl.fit(
            simulator, PRIOR, OBSERVED, method=method, max_simulations=budget, seed=0, progress=False
        )
    assert simulator.rows == posterior.num_simulations <= budget and not posterior.converged
    assert [str(warning.message) for warning in issued] == posterior.warnings
    assert posterior.sample((3,)).isfinite().all()


@every_method
def test_max_time_ends_the_fit(method, monkeypatch):
    simulator = Counting()
    monkeypatch.setattr("torchvbsl.run.budget.Budget.elapsed", property(lambda _: simulator.rows))
    posterior = fit(simulator, method=method, max_time=100, chunk_size=10)
    assert 100 < simulator.rows <= 110 and not posterior.converged and warned(posterior, "max_time")


def global_state():
    loggers = {name: logging.getLogger(name).level for name in ("", "lightning.pytorch", "lightning.fabric")}
    return (
        (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()),
        (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), np.geterr()),
        (loggers, list(logging.getLogger().handlers), list(warnings.filters)),
        (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)),
    )


@pytest.mark.slow
@every_method
def test_the_callers_state_is_left_alone_and_does_not_matter(method):
    def simulator(theta):
        return noisy(theta) + 0.01 * (np.random.normal() + random.random())

    first = fit(simulator, method=method, max_simulations=1000)
    torch.manual_seed(9), np.random.seed(9), random.seed(9)
    with torch.no_grad():
        before = global_state()
        second = fit(simulator, method=method, max_simulations=1000)
        with pytest.raises(ZeroDivisionError):
            fit(Counting(after=100, action=lambda: 1 / 0), method=method)
        assert global_state() == before
    assert_identical(first, second)


def test_a_posterior_can_start_the_next_fit():
    rough = fit(max_simulations=1000)
    untouched = fit(start=rough, max_simulations=8)
    assert_accurate(untouched, rough.mean, rough.stddev)


@needs_cuda
@every_method
def test_cuda_gives_the_exact_posterior_and_keeps_its_generator(method):
    def on_cuda(theta):
        assert theta.is_cuda
        return noisy(theta)

    before = torch.cuda.get_rng_state()
    assert_accurate(fit(on_cuda, method=method, device="cuda"))
    assert torch.equal(torch.cuda.get_rng_state(), before)

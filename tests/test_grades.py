"""The grades against simulated errors, and the verdict of every method."""

import json
import math
import time

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import HalfNormal, MultivariateNormal, Uniform

import torchvbsl
from tests.small_problems import EVERY_METHOD, NOISE, OBSERVED, PRIOR, Counting, fit, noisy, warned
from torchvbsl.run.grades import GRADES, PROMISES, grade_of, overshoot
from torchvbsl.simulation.stores.folders import Memory


@pytest.mark.parametrize("grade", PROMISES)
@pytest.mark.parametrize("dim", [1, 4, 20])
def test_the_largest_normal_errors_that_earn_a_grade_keep_its_promise_nearly_always(grade, dim):
    error = torch.tensor([1.0, 0.6]).repeat_interleave(dim) / 10
    error = error / overshoot(error, grade)
    draws = error * torch.randn(20_000, 2 * dim, generator=torch.Generator().manual_seed(0))
    shifts, log_ratios = draws.abs().chunk(2, 1)
    kept = (shifts <= PROMISES[grade].median) & (log_ratios <= math.log(PROMISES[grade].width))
    assert PROMISES[grade].chance - 0.01 < kept.all(1).double().mean() < 0.999


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.floats(0, 2), min_size=1, max_size=6), st.floats(1, 5), st.sampled_from(GRADES))
def test_larger_errors_or_a_ceiling_never_raise_the_grade(values, factor, ceiling):
    error = torch.tensor(values * 2)
    assert GRADES.index(grade_of(factor * error)) <= GRADES.index(grade_of(error))
    assert grade_of(error, ceiling) == min(grade_of(error), ceiling, key=GRADES.index)


def test_an_unknown_error_earns_no_grade():
    assert grade_of(None) == grade_of(torch.tensor([0.01, math.nan])) == "none"


@pytest.mark.slow
@pytest.mark.parametrize("method", EVERY_METHOD)
def test_every_method_states_its_verdict_in_the_result_and_its_files(method, tmp_path):
    posterior = fit(method=torchvbsl.ABC(60_000) if method == "abc" else method, run_dir=tmp_path)
    assert posterior.converged and (posterior.grade, posterior.simulations_needed) == ("converged", 0)
    assert posterior.mc_error_sd.shape == (2,) and 0 < posterior.mc_error_sd.max() < 0.06
    summary, loaded = json.loads((tmp_path / "summary.json").read_text()), torchvbsl.load(tmp_path)
    assert (summary["grade"], summary["simulations_needed"]) == ("converged", 0) and "'converged'" in repr(
        loaded
    )
    assert torch.equal(loaded.mc_error_sd, posterior.mc_error_sd)
    assert posterior.history[-1]["verdict/grade"] == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["auto", torchvbsl.VBSL(20, 20, 0.03), torchvbsl.BSLMCMC(simulations_per_draw=20, population=32)],
    ids=["auto", "vbsl", "bsl_mcmc"],
)
def test_the_simulations_needed_are_about_what_it_then_takes(method, tmp_path):
    budget = fit(method=method).num_simulations // 2
    short = fit(method=method, max_simulations=budget, run_dir=tmp_path)
    assert not short.converged and short.grade != "none"
    assert warned(short, f'"{short.grade}"', f"{short.simulations_needed:,} more", "Raise max_simulations")
    took = fit(method=method, run_dir=tmp_path, resume=True).num_simulations - short.num_simulations
    assert 1 / 3 < took / short.simulations_needed < 3


@pytest.mark.parametrize("method", ["auto", "vbsl"])
def test_a_fit_that_ends_before_its_first_step_is_the_prior_and_says_so(method):
    posterior = fit(prior={"a": HalfNormal(0.4), "b": Uniform(0.0, 1.0)}, method=method, max_simulations=12)
    assert posterior.grade == "none" and posterior.simulations_needed is None
    assert warned(posterior, "it is the prior")
    mean, sd = [0.4 * math.sqrt(2 / math.pi), 0.5], [0.4 * math.sqrt(1 - 2 / math.pi), 12**-0.5]
    assert posterior.mean.tolist() == pytest.approx(mean, rel=0.03)
    assert posterior.stddev.tolist() == pytest.approx(sd, rel=0.04)


def test_a_diagonal_family_on_a_correlated_posterior_promises_nothing_that_it_breaks():
    noise = MultivariateNormal(torch.zeros(2), NOISE**2 * torch.tensor([[1.0, 0.9], [0.9, 1.0]]))
    for method in ("auto", "vbsl"):
        posterior = fit(lambda theta: theta + noise.sample((len(theta),)), method=method, family="diagonal")
        exact = (noise.precision_matrix + torch.eye(2)).inverse().diagonal().sqrt()
        assert (exact / posterior.stddev).min() > 1.5
        assert not posterior.converged and posterior.grade in ("none", "rough") and posterior.warnings


@pytest.mark.slow
def test_the_advice_names_the_limit_that_was_met():
    store = torchvbsl.Simulations()
    fit(simulations=store, max_simulations=200)
    assert warned(fit(None, simulations=store), "Simulate at more points")
    timed = fit(None, simulations=store, max_time=1e-6)
    assert warned(timed, "Raise max_time") and not warned(timed, "Simulate at more points")
    assert warned(fit(method=torchvbsl.Auto(0.01, rounds=1)), "Allow more rounds")


@pytest.fixture
def clock(monkeypatch):
    """A clock that only the test moves."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


@pytest.mark.slow
def test_rows_of_a_batch_that_time_cut_short_reach_the_posterior_and_a_resume_is_exact(clock, tmp_path):
    def slow(theta):
        clock[0] += len(theta)
        return noisy(theta)

    simulator, settings = Counting(slow), {"chunk_size": 10, "run_dir": tmp_path, "resume": True}
    posterior = fit(simulator, max_time=500, **settings)
    assert 450 < simulator.rows <= 500 and warned(posterior, "max_time") and posterior.grade != "none"
    assert posterior.history[-1]["pool/size"] == simulator.rows - 4  # the first four only show the shapes
    assert torch.equal(fit(simulator, **settings).reference_draws, fit(chunk_size=10).reference_draws)


def test_max_time_ends_the_reading_of_a_store(clock, monkeypatch):
    store, opened = torchvbsl.Simulations(), set()
    for theta in torch.randn(30, 1, 2):
        store.add(theta, noisy(theta), list(PRIOR))
    reading = Memory.open

    def slow(folder, name):
        clock[0] += name not in opened
        opened.add(name)
        return reading(folder, name)

    monkeypatch.setattr(Memory, "open", slow)
    assert warned(fit(simulations=store, max_time=5), "max_time", "it is the prior") and len(opened) == 6


def test_the_bar_and_tensorboard_show_the_verdict_while_it_runs(clock, tmp_path, capsys):
    def slow(theta):
        clock[0] += 1
        return noisy(theta)

    torchvbsl.fit(slow, PRIOR, OBSERVED, seed=0, run_dir=tmp_path)
    shown = capsys.readouterr().err
    assert all(
        words in shown for words in ("grade none", "grade good", "(target 0.07)", " left", "simulating")
    )
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()
    assert {f"verdict/{key}" for key in ("grade", "error", "target", "seconds_left")} <= set(tags["scalars"])
    assert "verdict/phase/text_summary" in tags["tensors"]


def test_the_bar_moves_while_an_emulator_trains(clock, capsys):
    class Slow(torchvbsl.emulators.Polynomial):
        def fit(self, rows):
            for _ in range(4):
                clock[0] += 1
                rows.poll()
            return super().fit(rows)

    fit(method=torchvbsl.Auto(emulator=Slow()), progress=True)
    shown = capsys.readouterr().err
    assert all(f"training {frame}" in shown for frame in "|/-\\")


def test_the_summary_has_any_interval_and_the_contraction():
    table = fit().summary(interval=0.5)
    assert (table.q75 - table.q25).tolist() == pytest.approx((1.349 * table.sd).tolist(), rel=0.02)
    assert table.contraction.tolist() == pytest.approx([1 / (1 + NOISE**2)] * 2, abs=0.04)
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit(max_simulations=12).summary(interval=90)

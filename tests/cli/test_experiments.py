"""The paper's experiments, and what they need of a sweep."""

import csv
import json
import math
from pathlib import Path

import pytest
import torch

import torchvbsl
from torchvbsl.cli.config import open_hydra
from torchvbsl.cli.exact import exact_answers
from torchvbsl.cli.start import read_start
from torchvbsl.cli.sweep.plan import compose_sweep, plan_jobs, predecessor
from torchvbsl.models import NormalLocation, Stable
from torchvbsl.posterior.approximations import Draws

CHAINED = """# @package _global_
defaults:
  - override /model: normal_location
  - override /method: vbsl
figures_by: case
cases:
  first: [method.iterations=12, "start={theta: [3, 0.1]}"]
  second: [method.iterations=1, after=first]
"""


def planned(*arguments):
    with open_hydra() as compose:
        jobs = plan_jobs(compose, compose_sweep(compose, list(arguments)), list(arguments))
        return jobs, [compose(job.overrides) for job in jobs]


def test_the_papers_size_is_one_override_away():
    _, (config,) = planned("experiment=cell", "case=mcmc", "full_size=true")
    method = config.method
    assert method.chains * method.iterations * method.simulations_per_draw == 250_000_000


@pytest.mark.slow
def test_three_currencies_start_from_two_with_the_same_optimizer():
    jobs, configs = planned("experiment=g_and_k_optimizers", "full_size=true")
    assert [predecessor(job, configs[job.number].after, jobs).number for job in jobs[4:6]] == [2, 3]
    assert configs[5].method.simulations_per_draw == 500
    with pytest.raises(ValueError, match="needs an earlier job"):
        predecessor(jobs[0], "two", jobs)


def test_start_a_is_mccullochs_estimate():
    _, (config,) = planned("experiment=stable_learning_rates", "case=start_a", "optimizer=natural")
    alpha, beta, gamma, delta = Stable("mcculloch").build().observed
    estimate = [1.1 + 0.9 * alpha.sigmoid(), 2 * beta.sigmoid() - 1, gamma.exp(), delta]
    assert [mean for mean, _ in config.start.values()] == pytest.approx(list(map(float, estimate)), abs=1e-4)


@pytest.mark.parametrize(
    ("n", "tolerance", "bounds"),
    [(4, 0.1282, (-1.120118, -1.181017, -1.231017)), (8, 0.1139, (-1.056265, -1.110493, -1.135493))],
)
def test_the_exact_bounds_are_the_papers(n, tolerance, bounds):
    plain = {"lower_bound": 0.0}
    kernel = plain | {"likelihood": "abc_kernel", "abc_tolerance": tolerance, "abc_tolerance_units": "own"}
    jobs = [(torchvbsl.VBSL(), plain), *((torchvbsl.VBIL(target_variance=v), kernel) for v in (0.1, 0.5))]
    answers = [exact_answers(NormalLocation(n), torch.zeros(n), *job) for job in jobs]
    assert [answer["lower_bound"] / n for answer in answers] == pytest.approx(bounds, abs=1e-6)
    exact, widened = (row["theta"][1] for row in answers[1]["densities"].values())
    assert (exact, (widened / exact) ** 2) == pytest.approx((1 / math.sqrt(n + 1), 1.1), rel=1e-3)


def test_a_start_joins_an_earlier_posterior_to_given_parameters(tmp_path):
    draws = torch.randn(5000, 2, generator=torch.Generator().manual_seed(0)).cumsum(1)
    torchvbsl.Posterior(Draws(draws[None], ["a", "b"]), True).save(tmp_path / "posterior.pt")
    start = read_start({"c": [5, 0.1]}, tmp_path)
    assert start.names == ["a", "b", "c"]
    assert torch.equal(start.reference_draws[:, :2], draws.double())
    assert (start.mean[2], start.stddev[2]) == pytest.approx((5, 0.1), rel=1e-3)


@pytest.mark.slow
def test_a_case_runs_after_another_and_has_its_own_figures(command):
    Path("experiment").mkdir()
    Path("experiment/chained.yaml").write_text(CHAINED)
    assert command("--config-dir", ".", "-m", "experiment=chained", "seed=0", "run_dir=out").status == 0
    with Path("out/sweep.csv").open() as file:
        first, second = csv.DictReader(file)
    # The adaptive rate does not move in its first iteration.
    assert float(second["mean/theta"]) == pytest.approx(float(first["mean/theta"]), abs=1e-3)
    assert float(first["exact_lower_bound"]) == pytest.approx(-4 * 1.120118)
    assert json.loads(Path("out/1_second/summary.json").read_text())["iterations"] == 1
    assert Path("out/curves_first.png").exists() and Path("out/marginals_second.png").exists()
    assert "names a case of a sweep" in command("model=normal_location", "after=first").err


def test_a_value_that_replaces_a_cases_own_shows_in_its_label_and_column():
    (job,), _ = planned("experiment=normal_location", "case=vbsl_8", "model.n=4")
    assert job.label == "vbsl_8 model.n=4" and job.swept["model.n"] == 4


def test_the_papers_method_records_the_printed_rule(command):
    ran = command("model=normal_location", "method=vbsl_paper", "method.iterations=2", "run_dir=out")
    assert ran.status == 0
    assert json.loads(Path("out/summary.json").read_text())["optimizer"] == "adaptive_as_printed"
